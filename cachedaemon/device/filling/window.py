"""When a fill may use the network. Unless someone asked for it, it keeps to the off-peak window
and yields to downloads."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager

from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.pauses import FILL, Pauses
from cachedaemon.device.suppliers.rounds.supplier import Rounds
from cachedaemon.host.settings.off_peak import Schedule

_POLL_SECONDS = 0.2


class WindowClosed(Exception):
    pass


class FillPaused(WindowClosed):
    pass


class Window:
    def __init__(self, schedule: Schedule, wants: Wants, rounds: Rounds, pauses: Pauses) -> None:
        self.schedule = schedule
        self.demands = 0
        """How many `fill` commands are waiting."""
        self._wants, self._rounds, self._pauses = wants, rounds, pauses
        self._is_overruled = False
        """Someone has asked for a fill since the last pause."""

    @property
    def is_paused(self) -> bool:
        return FILL in self._pauses and not (self.demands and self._is_overruled)

    def pause(self, paused: bool) -> None:
        self._pauses.note(FILL, paused)
        self._is_overruled = False

    @contextmanager
    def demanded(self) -> Iterator[None]:
        self.demands, self._is_overruled = self.demands + 1, True
        try:
            yield
        finally:
            self.demands -= 1

    def check(self) -> None:
        if self.is_paused:
            raise FillPaused
        if not self.demands and not self.schedule.is_open(time.time()):
            raise WindowClosed
        self._rounds.watch_fill(time.monotonic())

    async def wait_for_turn(self) -> None:
        """In a joint fill it is the origin that yields, since company would have to wait too."""
        self.check()
        while self._wants.is_downloading and not self.demands and not self._rounds.company:
            await asyncio.sleep(_POLL_SECONDS)
            self.check()

    async def wait_for_quiet(self) -> None:
        while self._wants.is_downloading:
            await asyncio.sleep(_POLL_SECONDS)
