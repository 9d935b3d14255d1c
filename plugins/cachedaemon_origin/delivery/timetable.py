"""When each waiting block of a link is needed, as one round is drafted. No I/O.

A reader whose bit rate nobody knows is taken to have the highest that all such readers have been
getting. So whichever of them would stall first goes first, whatever that rate really is.
"""

import math
from collections.abc import Collection, Iterator

import numpy as np
from numpy.typing import NDArray

from cachedaemon_origin.delivery.backlog import Backlog, Due, WantedBlock

BULK_SECONDS = 20.0
"""A block with no deadline ranks with one that is due in this time."""
# Until a reader has run for a second, its rate is taken to be the first of these.
_USUAL_RATE, _LEAST_RATE, _MODEST_RATE = 250e3, 40e3, 125e3
# The more such readers get above the modest rate, the less likely it is that they need it. They
# yield this many seconds for each doubling, which keeps a download from stalling a known viewer.
_DOUBT_SECONDS = 4.0
# This often, one block with no deadline goes before viewers that have this much in hand...
_BULK_TURN_SECONDS = 5.0
# ...and after this long, before any. Both are for the whole link, so its devices take turns.
_STARVED_SECONDS = 60.0
# A deadline twice as far off weighs as three more holders. Fewer stall more, and more code worse.
_LATENESS_PER_DOUBLING = 12
_FINEST_SECONDS = 0.25


class Timetable:
    def __init__(self, backlogs: Collection[Backlog], now: float) -> None:
        self._now = now
        timed = {b: [wanted for wanted in b.timed if wanted.waiting] for b in backlogs}
        self._rate = _shared_rate(timed.values(), now)
        self._seconds = {w: self._until(w.due) for ws in timed.values() for w in ws if w.due}
        if self._seconds:
            self._give_bulk_a_turn(backlogs)
        self.soonest = min(self._seconds.values(), default=math.inf)
        """In seconds from now, like all here."""

    def queue(self, backlog: Backlog, numbers: list[int]) -> Iterator[WantedBlock]:
        """The waiting blocks of these files, in the order of need."""
        if not self._seconds:
            return backlog.queue(numbers)
        return iter(sorted(backlog.queue(numbers), key=self.seconds))

    def seconds(self, wanted: WantedBlock) -> float:
        return self._seconds.get(wanted, BULK_SECONDS)

    def lateness(self, blocks: list[WantedBlock]) -> NDArray[np.uint8] | None:
        """On the cover's scale. With time in hand it is coarse, which leaves the cover freer."""
        if not self._seconds:
            return None
        seconds = np.array(list(map(self.seconds, blocks)))
        soonest = float(seconds.min())
        step = max(_FINEST_SECONDS, soonest / 2)
        seconds = max(soonest, 0) + (seconds - soonest) // step * step
        steps = _LATENESS_PER_DOUBLING * np.log2(1 + seconds)
        lateness: NDArray[np.uint8] = steps.round().clip(0, 255).astype(np.uint8)
        return lateness if lateness.min() < lateness.max() else None

    def _until(self, due: Due) -> float:
        doubt = _DOUBT_SECONDS * max(0, math.log2(self._rate / _MODEST_RATE))
        return due.time - self._now + (due.unpaced_bytes and due.unpaced_bytes / self._rate + doubt)

    def _give_bulk_a_turn(self, backlogs: Collection[Backlog]) -> None:
        fronts = {b: front for b in backlogs if (front := b.first_untimed())}
        if fronts:
            waited = self._now - max(backlog.bulk_served_at for backlog in fronts)
            longest = min(fronts, key=lambda backlog: backlog.bulk_served_at)
            if waited > _BULK_TURN_SECONDS:
                self._seconds[fronts[longest]] = _BULK_TURN_SECONDS * (waited < _STARVED_SECONDS)


def _shared_rate(devices: Collection[list[WantedBlock]], now: float) -> float:
    rates = (
        wanted.due.unpaced_bytes / (now - wanted.due.time + 1)
        for blocks in devices
        for wanted in blocks
        if wanted.due and wanted.due.unpaced_bytes and now > wanted.due.time + 1
    )
    return max(min(rates, default=_USUAL_RATE), _LEAST_RATE)
