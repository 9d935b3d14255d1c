"""Keeping the devices that fill their caches over one link together. No I/O.

A cell is sent once for all that need it, but only if they ask for it at the same time. So the
first device waits for others to come, and all wait for one that is about to ask for more.
"""

import math
from collections.abc import Iterator, Mapping

from cachedaemon.protocol.messages import Company
from cachedaemon_origin.delivery.backlog import Backlog

# The first device waits for company until none has come for a moment, and at most this long.
_QUIET_SECONDS, _GATHER_SECONDS = 1.5, 10.0
# The others wait this long for a device that is storing one stretch before it asks for the next.
_STORING_SECONDS = 5.0


class FillGroup:
    def __init__(self, backlogs: Mapping[str, Backlog]) -> None:
        self._backlogs = backlogs
        self._told: dict[Backlog, bool] = {}
        """Whether each device was last told that it has company."""
        self._first_came = self._last_came = -math.inf

    def expect(self, now: float) -> None:
        """One more device is about to join."""
        if not self._backlogs:
            self._first_came = now
        self._last_came = now

    def news(self, on_link: int, now: float) -> Iterator[tuple[str, Company]]:
        """What to tell whom. `on_link` is how many devices could fill."""
        self._told = {b: self._told[b] for b in self._backlogs.values() if b in self._told}
        gathering = now < min(self._last_came + _QUIET_SECONDS, self._first_came + _GATHER_SECONDS)
        if gathering and not self._told and len(self._backlogs) < on_link:
            return
        company = len(self._backlogs) > 1
        for device, backlog in self._backlogs.items():
            if self._told.get(backlog) != company:
                self._told[backlog], backlog.active_at = company, now
                yield device, Company(company)
            elif backlog.files:
                backlog.active_at = now

    def is_ready(self, now: float) -> bool:
        """Whether everyone who is likely to ask for the next round has done so."""
        return bool(self._told) and all(
            backlog.waiting or now >= backlog.active_at + _STORING_SECONDS for backlog in self._told
        )
