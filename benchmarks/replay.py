"""Replay generated access logs with `cachedaemon plan --log`, and report time and memory.

Usage: python -m benchmarks.replay [--lines N] [--show] [SHAPE...]
"""

import argparse
import gzip
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import lru_cache
from multiprocessing import Process
from pathlib import Path

import numpy as np

from benchmarks.testbed.figures import at_most

_START = 1_767_225_600
_DAY = 86_400


@dataclass(frozen=True)
class Shape:
    clients: int
    files: int
    exponent: float
    median_size: float
    days: int
    suffix: str
    options: tuple[str, ...] = ()


SHAPES = {
    "evenings": Shape(60, 2000, 0.8, 20e6, 90, ".log.gz"),
    "sparse": Shape(20, 5000, 0.8, 200e3, 1000, ".csv"),
    "web": Shape(1_000_000, 5_000_000, 0.6, 8e3, 1, ".log"),
    "overloaded": Shape(5000, 6000, 0.8, 2e9, 400, ".log", ("--rate", "50Mbit")),
    "strangers": Shape(5_000_000, 5_000_000, 0.3, 1e6, 30, ".log", ("--rate", "1Mbit")),
}


@lru_cache(maxsize=1)
def _stamp(moment: int, layout: str) -> str:
    return time.strftime(layout, time.gmtime(moment))


def write_log(path: Path, shape: Shape, lines: int) -> None:
    """Requests crowd around eight in the evening."""
    chance = np.random.default_rng(0)
    times = chance.integers(shape.days, size=lines) * _DAY + chance.normal(72_000, 7200, lines)
    weights = np.arange(1, shape.files + 1) ** -shape.exponent
    files = chance.choice(shape.files, lines, p=weights / weights.sum())
    sizes = (shape.median_size * chance.lognormal(0, 0.7, shape.files)).astype(int)[files] + 1
    clients = chance.integers(shape.clients, size=lines)
    columns = (np.sort(times).astype(int) + _START, clients, files, sizes)
    with gzip.open(path, "wt", 1) if path.suffix == ".gz" else path.open("w") as log:
        if path.suffix == ".csv":
            log.write("Time;Client;Path;Bytes\n")
        for moment, client, file, size in zip(*(c.tolist() for c in columns), strict=True):
            address = f"10.{client >> 16}.{client >> 8 & 255}.{client & 255}"
            if path.suffix == ".csv":
                log.write(f"{_stamp(moment, '%d.%m.%Y %H:%M:%S')};{address};/f/{file};{size}\n")
            else:
                log.write(
                    f"{address} - - [{_stamp(moment, '%d/%b/%Y:%H:%M:%S +0000')}] "
                    f'"GET /f/{file}?t={moment} HTTP/1.1" 200 {size} "-" "Mozilla/5.0"\n'
                )


def measure(name: str, lines: int, show: bool) -> bool:
    shape = SHAPES[name]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name + shape.suffix)
        # In a process of its own, since a child's peak memory starts at its parent's.
        writer = Process(target=write_log, args=(path, shape, lines))
        writer.start()
        writer.join()
        command = [sys.executable, "-m", "cachedaemon", "plan", "--log", path, *shape.options]
        began = time.monotonic()
        child = subprocess.Popen(command, stdout=None if show else subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{name}: the replay failed")
    figures = [
        at_most("seconds", time.monotonic() - began, 120),
        at_most("CPU seconds", usage.ru_utime + usage.ru_stime, 120),
        at_most("MiB", usage.ru_maxrss / 1024, 500),
    ]
    print(f"{name}: {', '.join(map(str, figures))}", flush=True)
    return all(figure.met for figure in figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shapes", nargs="*", metavar="SHAPE", help=", ".join(SHAPES))
    parser.add_argument("--lines", type=int, default=1_000_000)
    parser.add_argument("--show", action="store_true", help="print each replay's report")
    arguments = parser.parse_args()
    if unknown := set(arguments.shapes) - set(SHAPES):
        parser.error(f"there is no shape {unknown.pop()}")
    met = [measure(name, arguments.lines, arguments.show) for name in arguments.shapes or SHAPES]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
