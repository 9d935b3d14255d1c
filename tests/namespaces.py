"""Running a module where it may make networks and mount disks without touching the machine's."""

import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.testbed.network import isolated


def run_isolated(module, *arguments, as_root=False):
    """`as_root` does without a user namespace, in which no disk image can be mounted."""

    def wrapped(command):
        return ["-nm" if as_root and word == "-rnm" else word for word in isolated(command)]

    if subprocess.run(wrapped(["true"]), capture_output=True).returncode:
        pytest.skip(f"needs {'root' if as_root else 'user namespaces'} and iproute2")
    result = subprocess.run(
        wrapped([sys.executable, "-m", module, *map(str, arguments)]),
        cwd=Path(__file__).parent.parent,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
