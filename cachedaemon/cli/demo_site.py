"""The demo's daemons: real processes on loopback, none of which outlives the demo."""

import ctypes
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import read_stats
from cachedaemon.host.admin.wire import SOCKET

PROGRAM = (sys.executable, "-m", "cachedaemon")
PATIENCE = 120.0

_STOP_PATIENCE = 5.0
_PAUSE = 0.05
_PR_SET_PDEATHSIG = 1
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# The user's other variables describe their own daemons.
_VARIABLES_KEPT = ("CACHEDAEMON_DEBUG", "CACHEDAEMON_KERNELS")


class Site:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._daemons: dict[str, subprocess.Popen[bytes]] = {}
        self._arguments: dict[str, Sequence[str]] = {}
        self._environment = {
            name: value
            for name, value in os.environ.items()
            if name in _VARIABLES_KEPT or not name.startswith(("CACHEDAEMON_", "NOTIFY_SOCKET"))
        }

    def state(self, name: str) -> Path:
        return self.folder / name

    def start(self, name: str, *arguments: str) -> None:
        libc = ctypes.CDLL(None)
        self._arguments[name] = arguments
        with (self.folder / f"{name}.log").open("wb") as log:
            self._daemons[name] = subprocess.Popen(
                [*PROGRAM, *arguments, f"--state={self.state(name)}"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env=self._environment,
                # The kernel ends the daemon even if the demo is killed outright.
                preexec_fn=lambda: libc.prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL)),
            )

    def stop_some(self, *names: str) -> None:
        _end([self._daemons.pop(name) for name in names])

    def restart(self, names: Sequence[str], *arguments: str) -> None:
        """With these arguments added to those that each has."""
        _end([self._daemons[name] for name in names])
        for name in names:
            self.start(name, *self._arguments[name], *arguments)

    def command(self, name: str, *arguments: str) -> str:
        """Run a short command on a daemon's state, and return what it prints."""
        done = subprocess.run(
            [*PROGRAM, *arguments, f"--state={self.state(name)}"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            cwd=self.folder,
            env=self._environment,
        )
        if done.returncode:
            raise UserError(f"`{' '.join(arguments)}` failed: {_last_line(done.stderr)}")
        return done.stdout.decode().strip()

    def wait_until_ready(self, name: str) -> None:
        state = self.state(name)
        self.wait(
            f"{name} to start", lambda: (state / SOCKET).exists() and read_stats(state)["ready"]
        )

    def together(self, goal: str, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        """Run jobs that wait on the daemons, all at once. Each ends when its daemon does."""
        pool = ThreadPoolExecutor(len(jobs))
        futures = [pool.submit(job) for job in jobs]
        pool.shutdown(wait=False)
        self.wait(goal, lambda: all(future.done() for future in futures))
        return [future.result() for future in futures]

    def stop(self) -> None:
        _end(list(self._daemons.values()))

    def wait(self, goal: str, reached: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not reached():
            for name, daemon in self._daemons.items():
                if daemon.poll() is not None:
                    log = (self.folder / f"{name}.log").read_bytes()
                    raise UserError(f"the demo's {name} stopped: {_last_line(log)}")
            if time.monotonic() > deadline:
                raise UserError(f"gave up waiting for {goal}; try again on a less busy machine")
            time.sleep(_PAUSE)


@contextmanager
def temporary_site() -> Iterator[Site]:
    """A site that is stopped and removed on leaving, also when a signal is the reason."""
    handlers = {n: signal.signal(n, signal.default_int_handler) for n in _STOP_SIGNALS}
    try:
        with tempfile.TemporaryDirectory(prefix="cachedaemon-demo-") as folder:
            site = Site(Path(folder).absolute())
            try:
                yield site
            finally:
                for number in _STOP_SIGNALS:
                    signal.signal(number, signal.SIG_IGN)
                site.stop()
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def _end(daemons: Sequence[subprocess.Popen[bytes]]) -> None:
    for daemon in reversed(daemons):
        daemon.terminate()
    deadline = time.monotonic() + _STOP_PATIENCE
    for daemon in daemons:
        try:
            daemon.wait(max(0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            daemon.kill()
            daemon.wait()


def _last_line(output: bytes) -> str:
    lines = output.decode(errors="replace").strip().splitlines()
    return lines[-1].removeprefix("cachedaemon: ") if lines else "it gave no reason"
