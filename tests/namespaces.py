"""Running a module where it may make networks and mount disks without touching the machine's."""

import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.testbed.network import isolated


def run_isolated(module, *arguments):
    if subprocess.run(isolated(["true"]), capture_output=True).returncode:
        pytest.skip("needs user namespaces and iproute2")
    result = subprocess.run(
        isolated([sys.executable, "-m", module, *map(str, arguments)]),
        cwd=Path(__file__).parent.parent,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
