"""When each waiting block of a link is needed, as one round is drafted. No I/O.

Some readers do not say their bit rate. All of them are given the same estimate: the highest rate at
which none of them would have stalled yet. So the one with the least data in hand goes first,
whatever the real rate is.
"""

import math
from collections.abc import Collection, Iterator

import numpy as np
from numpy.typing import NDArray

from cachedaemon_origin.delivery.backlog import Backlog, Due, WantedBlock

BULK_SECONDS = 20.0
"""A block with no deadline ranks with one that is due in this time."""
# The estimate, in bytes a second, until some reader has run for a second, and its lower limit.
_USUAL_RATE, _LEAST_RATE = 250e3, 40e3
# A reader that takes data fast may be a download and no viewer. So each time the estimate doubles
# above this rate, such readers' deadlines move this much later, and known viewers go before them.
_MODEST_RATE, _DOUBT_SECONDS = 125e3, 4.0
# When no block without a deadline has crossed the link for this long, one is given a deadline this
# far off. It belongs to the device that has waited longest.
_BULK_TURN_SECONDS = 5.0
# After this long, that block is due at once.
_STARVED_SECONDS = 60.0
# The planner picks the cells that the fewest devices hold first, and counts a deadline twice as far
# off as three more holders. With a lower weight viewers stall more; with a higher, coding suffers.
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
        """The nearest deadline. All times here are in seconds from now."""

    def queue(self, backlog: Backlog, numbers: list[int]) -> Iterator[WantedBlock]:
        """The waiting blocks of these files, in the order of need."""
        if not self._seconds:
            return backlog.queue(numbers)
        return iter(sorted(backlog.queue(numbers), key=self.seconds))

    def seconds(self, wanted: WantedBlock) -> float:
        return self._seconds.get(wanted, BULK_SECONDS)

    def lateness(self, blocks: list[WantedBlock]) -> NDArray[np.uint8] | None:
        """How late each block may go, on the planner's scale; None if all are alike. Far deadlines
        are rounded coarsely, so that the planner has more equal cells to choose among."""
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
        if not due.unpaced_bytes:
            return due.time - self._now
        doubt = _DOUBT_SECONDS * max(0, math.log2(self._rate / _MODEST_RATE))
        return due.time - self._now + (due.unpaced_bytes / self._rate + doubt)

    def _give_bulk_a_turn(self, backlogs: Collection[Backlog]) -> None:
        fronts = {b: front for b in backlogs if (front := b.first_untimed())}
        if fronts:
            waited = self._now - max(backlog.bulk_served_at for backlog in fronts)
            longest = min(fronts, key=lambda backlog: backlog.bulk_served_at)
            if waited > _BULK_TURN_SECONDS:
                is_starved = waited >= _STARVED_SECONDS
                self._seconds[fronts[longest]] = 0 if is_starved else _BULK_TURN_SECONDS


def _shared_rate(devices: Collection[list[WantedBlock]], now: float) -> float:
    rates = (
        wanted.due.unpaced_bytes / (now - wanted.due.time + 1)
        for blocks in devices
        for wanted in blocks
        if wanted.due and wanted.due.unpaced_bytes and now > wanted.due.time + 1
    )
    return max(min(rates, default=_USUAL_RATE), _LEAST_RATE)
