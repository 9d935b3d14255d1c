"""When a fill may use the network. Unless someone asked for it, it keeps to the off-peak window
and yields to downloads."""

import asyncio
import time

from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.suppliers.rounds.supplier import Rounds
from cachedaemon.host.settings.off_peak import Schedule

_POLL_SECONDS = 0.2


class WindowClosed(Exception):
    pass


class Window:
    def __init__(self, schedule: Schedule, wants: Wants, rounds: Rounds) -> None:
        self.schedule = schedule
        self.demands = 0
        """How many `fill` commands are waiting."""
        self._wants, self._rounds = wants, rounds

    def check(self) -> None:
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
