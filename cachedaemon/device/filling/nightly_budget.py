"""What filling may still fetch tonight. A night lasts from one local noon to the next.

A fill is charged in full before it starts, and refunded what it did not use. So no crash or
restart lets a device pass its budget.
"""

import time
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import msgspec

from cachedaemon.errors import UserError
from cachedaemon.host.storage.durable import write_durably

FORMAT = 1


class _Spent(msgspec.Struct, frozen=True):
    format: int
    night: str = ""
    bytes: int = 0


def night_of(now: float) -> str:
    return (datetime.fromtimestamp(now) - timedelta(hours=12)).date().isoformat()


class NightlyBudget:
    def __init__(self, state: Path, limit: int | None) -> None:
        self._path, self._limit = state / "fill-budget.json", limit
        self._spent = _Spent(FORMAT)
        with suppress(FileNotFoundError, msgspec.DecodeError, UnicodeDecodeError):
            self._spent = msgspec.json.decode(self._path.read_bytes(), type=_Spent)
        if self._spent.format > FORMAT:
            raise UserError(f"{self._path} was written by a newer release; upgrade cachedaemon")

    @property
    def night(self) -> str:
        return night_of(time.time())

    @property
    def left(self) -> int | None:
        """None if there is no limit."""
        return None if self._limit is None else max(0, self._limit - self._spent_in(self.night))

    def charge(self, size: int, night: str) -> None:
        """A negative size is a refund. Blocks."""
        if size and self._limit is not None:
            self._spent = _Spent(FORMAT, night, max(0, self._spent_in(night) + size))
            write_durably(self._path, msgspec.json.encode(self._spent))

    def _spent_in(self, night: str) -> int:
        return self._spent.bytes if self._spent.night == night else 0
