"""When a link should wait for devices that are about to ask. No I/O.

Whatever goes out before they have asked codes badly, so a short wait saves bytes and ends as soon.
"""

import math

_RETURN_WAIT = 0.4
"""Devices return from an outage one by one, so an idle link waits this long for the next."""
_RUSH_DEVICES, _RUSH_WAIT = 2, 0.5
"""When this many follow a first request closely, more are likely, each within this time."""
_RUSH_GAPS = 4
"""A rush is over after this many of its mean gaps."""


class Arrivals:
    def __init__(self, gather: float, max_delay: float) -> None:
        self._gather, self._max_delay = gather, max_delay
        self.asked: set[str] = set()
        """The devices that have asked since the last round was drafted."""
        self._gather_until = self._first_return = self._last_return = -math.inf
        self._first_request = self._last_request = -math.inf
        self._followers = 0

    def first_request(self, now: float) -> None:
        """On an idle link."""
        self._gather_until, self._followers = now + self._gather, 0
        self._first_request = self._last_request = now

    def further_request(self, now: float) -> None:
        """Of a device that wanted nothing until now."""
        if now < self._last_request + _RUSH_WAIT:
            self._last_request, self._followers = now, self._followers + 1

    def returned(self, now: float) -> None:
        if now > self._last_return + _RETURN_WAIT:
            self._first_return = now
        self._last_return = now

    def round_drafted(self) -> None:
        self.asked.clear()
        self._gather_until = -math.inf

    def is_rush(self, devices: int, now: float) -> bool:
        """Requests keep coming, so even a round under way should stop for them."""
        if not _RUSH_DEVICES <= self._followers < devices - 1:
            return False
        gap = (self._last_request - self._first_request) / self._followers
        quiet = min(self._gather + _RUSH_GAPS * gap, _RUSH_WAIT)
        return now < min(self._last_request + quiet, self._first_request + 0.75 * self._max_delay)

    def are_awaited(self, devices: int, now: float) -> bool:
        """Whether an idle link with this many devices should wait."""
        longest = self._first_return + self._max_delay / 2
        gathering = now < self._gather_until and len(self.asked) < devices
        return gathering or now < min(self._last_return + _RETURN_WAIT, longest)
