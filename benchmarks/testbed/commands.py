"""Commands run on many devices at once, each at its own time, within one deadline."""

import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from benchmarks.testbed.daemon import Daemon, SiteError

POLL_SECONDS = 0.02


@dataclass(frozen=True, eq=False)
class Command:
    daemon: Daemon
    verb: str
    arguments: Sequence[str] = ()
    delay: float = 0.0

    def __str__(self) -> str:
        return f"`{self.verb}` on {self.daemon.name}"


def run_together(
    commands: Sequence[Command], *, timeout: float, meanwhile: Callable[[], None]
) -> dict[Command, float]:
    """Run every command to success, and return the seconds from the common start to its end.

    `meanwhile` is called many times a second. If it kills a daemon, that daemon's commands are
    given up and left out of the result.
    """
    for command in commands:
        if command.daemon.process is None:
            raise SiteError(f"{command} needs a daemon that is running")
    started: dict[Command, subprocess.Popen[bytes]] = {}
    finished: dict[Command, float] = {}
    start = time.monotonic()
    try:
        while waiting := [c for c in commands if c.daemon.process and c not in finished]:
            if time.monotonic() - start > timeout:
                raise SiteError(f"not done in {timeout:g} s: {', '.join(map(str, waiting))}")
            for command in waiting:
                elapsed = time.monotonic() - start
                if command not in started:
                    if elapsed >= command.delay:
                        started[command] = command.daemon.spawn(command.verb, *command.arguments)
                elif (status := started[command].poll()) == 0:
                    finished[command] = elapsed
                elif status is not None:
                    raise SiteError(f"{command} ended with status {status}")
            meanwhile()
            time.sleep(POLL_SECONDS)
    finally:
        for process in started.values():
            process.kill()
            process.wait()
    return finished
