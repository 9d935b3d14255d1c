"""What filling may still fetch tonight. A night lasts from one local noon to the next.

A fill is charged in full before it starts, and refunded what it did not use. So no crash or
restart lets a device pass its budget.
"""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path

import msgspec

from cachedaemon.device.stats import Counters
from cachedaemon.host.storage.state_file import StateFile
from cachedaemon.host.tasks import in_thread


class _Spent(msgspec.Struct, frozen=True):
    night: str = ""
    bytes: int = 0


def night_of(now: float) -> str:
    return (datetime.fromtimestamp(now) - timedelta(hours=12)).date().isoformat()


class NightlyBudget:
    def __init__(self, state: Path, limit: int | None, counters: Counters) -> None:
        self._counters = counters
        self._file = StateFile(state / "fill-budget.json", if_damaged="counting tonight from zero")
        self._spent, self._limit = self._file.load_record(_Spent) or _Spent(), limit

    @property
    def night(self) -> str:
        return night_of(time.time())

    @property
    def fetched(self) -> int:
        """By all fills so far."""
        return self._counters.bytes_filled

    @property
    def left(self) -> int | None:
        """None if there is no limit."""
        return None if self._limit is None else max(0, self._limit - self._spent_in(self.night))

    @asynccontextmanager
    async def spending(self, most: int) -> AsyncIterator[None]:
        night, before = self.night, self._counters.bytes_filled
        try:
            await in_thread(self.charge, most, night)
            yield
        finally:
            with suppress(OSError):
                self.charge(self._counters.bytes_filled - before - most, night)

    def charge(self, size: int, night: str) -> None:
        """A negative size is a refund. Blocks."""
        if size and self._limit is not None:
            self._spent = _Spent(night, max(0, self._spent_in(night) + size))
            self._file.save_record(self._spent)

    def _spent_in(self, night: str) -> int:
        return self._spent.bytes if self._spent.night == night else 0
