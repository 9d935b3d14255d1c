"""Files asked for on the page. They belong to the daemon, so closing the page stops nothing."""

import asyncio
from typing import Any, Literal

from msgspec import Struct

from cachedaemon.device.commands import Commands
from cachedaemon.errors import UserError
from cachedaemon.host.failures import describe

MOST_RUNNING = 64
_ENDED_KEPT = 20


class Get(Struct):
    path: str
    size: int
    done: int = 0
    state: Literal["running", "done", "failed"] = "running"
    problem: str | None = None
    """Why it failed; or, if it is done, that it lies beside a file edited here."""


class Gets:
    def __init__(self, commands: Commands) -> None:
        self.by_path: dict[str, Get] = {}
        self._commands = commands
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def start(self, path: str, size: int) -> None:
        if path in self._tasks:
            return
        if len(self._tasks) >= MOST_RUNNING:
            raise UserError(f"{MOST_RUNNING} files are on their way already; wait for one to end")
        self.by_path.pop(path, None)
        ended = [other for other in self.by_path if other not in self._tasks]
        for other in ended[:-_ENDED_KEPT]:
            del self.by_path[other]
        self.by_path[path] = get = Get(path, size)
        self._tasks[path] = task = asyncio.create_task(self._run(get))
        task.add_done_callback(lambda _: self._tasks.pop(path))

    async def drop(self, path: str) -> None:
        """Stops it if it is running, and forgets it."""
        self.by_path.pop(path, None)
        if task := self._tasks.get(path):
            task.cancel()
            await asyncio.wait([task])

    async def close(self) -> None:
        await asyncio.gather(*map(self.drop, list(self._tasks)))

    async def _run(self, get: Get) -> None:
        def progress(report: dict[str, Any]) -> None:
            get.done, get.size = report["done"], report["total"] or get.size

        try:
            result = await self._commands.get(progress, [get.path])
        except Exception as error:
            get.state, get.problem = "failed", describe(error)
        else:
            get.state = "done" if result["files"] else "failed"
            get.problem = "; ".join(result["problems"]) or None
