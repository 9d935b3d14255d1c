"""One role of a site as a real process, driven only through the command line."""

import json
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.testbed.network import Host
from benchmarks.testbed.programs import CURRENT

COMMAND_SECONDS = 60
STOP_SECONDS = 15
# An installed program is compiled once, and so must a checkout be, or every start is slow.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


class SiteError(Exception):
    """A daemon or a command failed, took too long, or wrote a wrong file."""


@dataclass(frozen=True)
class Usage:
    peak_rss: int = 0
    """In bytes."""
    cpu_seconds: float = 0.0


class Daemon:
    """Runs `cachedaemon VERB OPTIONS` on `host`, or right here without one."""

    def __init__(
        self, name: str, verb: str, options: Sequence[str], *, folder: Path, host: Host | None
    ) -> None:
        self.name = name
        self.program = CURRENT
        self.verb = verb
        self.options = list(options)
        """A change takes effect at the next start."""
        self.host = host
        self.state = folder / "state" / name
        self.log = folder / "logs" / f"{name}.log"
        self.process: subprocess.Popen[bytes] | None = None
        """None unless it is meant to be running."""
        self._earlier_runs = Usage()

    def start(self) -> None:
        if self.process is None:
            self.process = self.spawn(self.verb, *self.options)

    def stop(self) -> None:
        """SIGTERM, and SIGKILL if that is not enough."""
        if self.process is not None:
            self._earlier_runs = self.usage()
            self.process.terminate()
            try:
                self.process.wait(STOP_SECONDS)
            except subprocess.TimeoutExpired:
                print(f"{self.name} ignored SIGTERM for {STOP_SECONDS} s", file=sys.stderr)
                self.process.kill()
                self.process.wait()
            self.process = None

    def kill(self) -> None:
        if self.process is not None:
            self._earlier_runs = self.usage()
            self.process.kill()
            self.process.wait()
            self.process = None

    def restart(self) -> None:
        """SIGKILL, and start again without waiting until it is ready."""
        self.kill()
        self.start()

    def check_alive(self) -> None:
        if self.process is not None and self.process.poll() is not None:
            raise SiteError(f"{self.name} ended by itself, with status {self.process.returncode}")

    def wait_ready(self, timeout: float = 600) -> None:
        deadline = time.monotonic() + timeout
        while True:
            self.check_alive()
            # Fails until the daemon has made its state folder.
            result = self.run("stats", "--json", check=False)
            if result.returncode == 0 and json.loads(result.stdout)["ready"]:
                return
            if time.monotonic() > deadline:
                answer = (result.stderr or result.stdout).strip()
                raise SiteError(f"{self.name} was not ready in {timeout:g} s; stats said: {answer}")
            time.sleep(0.2)

    def answers(self) -> bool:
        """Whether it takes commands, which it does before it is ready."""
        self.check_alive()
        result = self.run("stats", "--json", check=False)
        return result.returncode == 0 and json.loads(result.stdout)["running"]

    def stats(self) -> Any:
        return json.loads(self.run("stats", "--json").stdout)

    def usage(self) -> Usage:
        """Over all its runs so far."""
        earlier = self._earlier_runs
        if self.process is None or self.process.poll() is not None:
            return earlier
        proc = Path("/proc", str(self.process.pid))
        status = dict(line.split(":", 1) for line in (proc / "status").read_text().splitlines())
        peak_rss = int(status.get("VmHWM", "0 kB").split()[0]) * 1024
        user, system = (proc / "stat").read_text().rpartition(")")[2].split()[11:13]
        cpu_seconds = (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
        return Usage(max(earlier.peak_rss, peak_rss), earlier.cpu_seconds + cpu_seconds)

    def run(
        self, verb: str, *arguments: str, check: bool = True, timeout: float = COMMAND_SECONDS
    ) -> subprocess.CompletedProcess[str]:
        """Run a command against this daemon's state, and capture what it prints."""
        command, deadline = self._command(verb, arguments), time.monotonic() + timeout
        while self.process and verb != "stats" and not self.answers():
            if time.monotonic() > deadline:
                raise SiteError(f"{self.name} did not start in {timeout:g} s")
        try:
            result = subprocess.run(command, capture_output=True, text=True, timeout=timeout)
        except subprocess.TimeoutExpired:
            raise SiteError(f"`{verb}` on {self.name} took over {timeout:g} s") from None
        if check and result.returncode:
            raise SiteError(f"`{verb}` on {self.name} failed: {result.stderr.strip()}")
        return result

    def spawn(self, verb: str, *arguments: str) -> subprocess.Popen[bytes]:
        """Start a command that writes to this daemon's log. The caller must end it."""
        self.log.parent.mkdir(parents=True, exist_ok=True)
        with self.log.open("a") as log:
            print(f"$ cachedaemon {verb} {shlex.join(arguments)}", file=log, flush=True)
            command = self._command(verb, arguments)
            return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def _command(self, verb: str, arguments: Sequence[str]) -> list[str]:
        command = self.program.command(*verb.split(), "--state", self.state, *arguments)
        return self.host.command(command) if self.host else command


class Server(Daemon):
    """An origin or a relay."""

    def __init__(
        self,
        name: str,
        verb: str,
        options: Sequence[str],
        *,
        folder: Path,
        host: Host | None,
        address: str,
        parent: "Server | None" = None,
    ) -> None:
        super().__init__(name, verb, ["--listen", address, *options], folder=folder, host=host)
        self.address = address
        self.parent = parent


class Device(Daemon):
    def __init__(
        self, name: str, options: Sequence[str], *, folder: Path, host: Host | None
    ) -> None:
        self.output = folder / "output" / name
        self.output.mkdir(parents=True, exist_ok=True)
        options = ["--output", str(self.output), *options]
        super().__init__(name, "run", options, folder=folder, host=host)
