"""Runs a module with the time of day moved: `python clock.py SECONDS -m MODULE ARGUMENT...`."""

import runpy
import sys
import time

if __name__ == "__main__":
    shift, real = int(sys.argv[1]) * 10**9, time.time_ns
    time.time_ns = lambda: real() + shift
    time.time = lambda: time.time_ns() / 1e9
    sys.argv = sys.argv[3:]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
