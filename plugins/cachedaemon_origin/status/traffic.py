"""The last day of traffic, second by second, in fixed memory. No I/O.

Bytes count as sent when they leave. What an ordinary cache would have needed is known only when
devices report, after a round or its repairs. Drawn as it arrives, that would be a spike beside the
traffic that it belongs to. So it is spread over the spell of delivery that earned it, in proportion
to what was sent in each second. The totals stay exact.
"""

import numpy as np
from msgspec import Struct

from cachedaemon_origin.stats import Counters

DAY = 86400
POINTS = 120
_QUIET_SECONDS = 3
"""Delivery after a pause this long starts a new spell."""
_SPELL_SECONDS = 60
"""On a link that never pauses, a spell this old ends with the next report."""
_KEPT = DAY + DAY // POINTS


class Series(Struct, frozen=True):
    """Bytes a second, oldest first. None is a time before the start, or one not yet reported on."""

    step: int
    last_step: int
    """How many seconds the newest point covers so far."""
    sent: list[float | None]
    ordinary: list[float | None]
    fill: list[float | None]


class Traffic:
    def __init__(self, counters: Counters) -> None:
        self._totals = _totals(counters)
        self._rings = np.zeros((3, _KEPT))
        self._now = 0
        self._spell_start = self._reported_until = 0
        self._sent_until = -_QUIET_SECONDS
        self._spell_ordinary = 0

    def sample(self, second: int, counters: Counters) -> None:
        """Accounts for the time up to `second`, which counts from the start."""
        if second <= self._now:
            return
        before, self._totals = self._totals, _totals(counters)
        sent, ordinary, fill = (new - old for new, old in zip(self._totals, before, strict=True))
        start, self._now = self._now, second
        places = self._places(start, second)
        self._rings[:, places] = np.array([[sent], [0], [fill]]) / len(places)
        if sent:
            paused = start - self._sent_until >= _QUIET_SECONDS
            old = start - self._spell_start >= _SPELL_SECONDS
            if paused or (old and self._reported_until == self._sent_until):
                self._spell_start = self._reported_until = start
                self._spell_ordinary = 0
            self._sent_until = second
        if ordinary:
            self._spread(ordinary)

    def series(self, span: int) -> Series:
        """`span` is a multiple of `POINTS`, up to a day."""
        step = span // POINTS
        # Points begin at multiples of the step, so that old ones keep their shape.
        end = -(-self._now // step) * step
        seconds = np.arange(end - span, end).reshape(POINTS, step)
        lived = (seconds >= 0) & (seconds < self._now)
        values = np.where(lived, self._rings[:, seconds % _KEPT], 0)
        awaited = (seconds >= self._reported_until) & (seconds < self._sent_until)
        rates = [
            [
                total / count if count else None
                for total, count in zip(totals, lived.sum(axis=1).tolist(), strict=True)
            ]
            for totals in values.sum(axis=2).tolist()
        ]
        for point in np.flatnonzero(awaited.any(axis=1) & ~values[1].any(axis=1)):
            rates[1][point] = None
        return Series(step, step - (end - self._now), *rates)

    def _spread(self, ordinary: int) -> None:
        places = self._places(self._spell_start, self._sent_until)
        weights = self._rings[0, places]
        if not weights.any():
            self._rings[1, (self._now - 1) % _KEPT] += ordinary
            return
        self._spell_ordinary += ordinary
        self._rings[1, places] = weights * (self._spell_ordinary / weights.sum())
        self._reported_until = self._sent_until

    def _places(self, start: int, end: int) -> list[int]:
        return [second % _KEPT for second in range(max(start, self._now - _KEPT), end)]


def _totals(counters: Counters) -> tuple[int, int, int]:
    sent = counters.packet_bytes + counters.https_bytes
    return sent, counters.ordinary_cache_bytes, counters.fill_bytes
