"""The registry inside a running origin, whose event loop must never wait for a lock.

Reads have a connection that does not wait: with a write-ahead log, a writer does not hold them up.
Writes take turns on a thread, with a connection of their own.
"""

import asyncio
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from cachedaemon.host.storage.database import explain
from cachedaemon.host.tasks import in_thread
from cachedaemon.host.troubles import Troubles
from cachedaemon_origin.access.registry import Account, Registry

T = TypeVar("T")

# Long enough for `invite` or `revoke` to commit. Whoever asked for a write will ask again.
WRITE_PATIENCE = 1.0


class LiveRegistry:
    def __init__(self, state: Path, troubles: Troubles) -> None:
        self.reader, self._writer = Registry(state), Registry(state)
        self._accounts = self.reader.accounts()
        self.reader.wait_for_locks(0)
        self._writer.wait_for_locks(WRITE_PATIENCE)
        self._troubles, self._turn = troubles, asyncio.Lock()

    def close(self) -> None:
        self.reader.close()
        self._writer.close()

    def accounts(self) -> list[Account]:
        """As they last were, if they cannot be read now."""
        with suppress(sqlite3.Error):
            self._accounts = self.reader.accounts()
        return self._accounts

    async def write(self, change: Callable[[Registry], T]) -> T:
        """A failure stands in `stats` until a write succeeds."""
        async with self._turn:
            try:
                result = await in_thread(change, self._writer)
            except sqlite3.Error as error:
                self._troubles.set("registry", self.complaint(error))
                raise
        self._troubles.set("registry", None)
        return result

    def complaint(self, error: sqlite3.Error) -> str:
        path = self.reader.path
        return f"no device can enrol, since {path} cannot be written: {explain(error, path)}"
