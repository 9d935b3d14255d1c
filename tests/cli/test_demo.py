import os
import random
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest


@pytest.fixture
def demo(tmp_path):
    """Starts the demo, and checks afterwards that it left no process and no file."""
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "cachedaemon", "demo", *arguments]
        environment = {**os.environ, "TMPDIR": str(scratch)}
        started.append(
            subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
        )
        return started[-1]

    yield start
    for process in started:
        with process:
            process.terminate()
    assert not list(scratch.iterdir())
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            assert bytes(scratch) not in path.read_bytes()


def test_the_demo_delivers_a_users_folder_in_fewer_bytes_than_an_ordinary_cache(demo, tmp_path):
    folder = tmp_path / "mine" / "nested"
    folder.mkdir(parents=True)
    (folder / "empty").touch()
    for number in range(4):
        (folder / f"{number}.bin").write_bytes(random.Random(number).randbytes(1_000_000))
    process = demo(folder.parent)
    output = process.communicate()[0]
    assert process.returncode == 0
    assert output.count("All 5 outputs are identical") == 3
    assert "Sharing takes" in output
    assert "Coordinating the caches saves" in output
    assert "An ordinary cache needs" in output
    first, update = (float(line.split()[-1].rstrip("%")) for line in output.splitlines()[-2:])
    assert 0 < 10 * update < first < 35


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_demo_leaves_nothing_behind(demo, tmp_path, number):
    (tmp_path / "file").write_bytes(bytes(100_000))
    process = demo(tmp_path)
    assert any(line.startswith("Off-peak") for line in process.stdout)
    process.send_signal(number)
    process.communicate()
    assert process.returncode in (0, 1)
