"""Coded delivery of a whole log, within a bound on work.

The log falls into stretches, between which the link would be idle even if nothing were coded. A
stretch with one device cannot be coded, so arithmetic gives its cost. The others go through the
real scheduler: the peak first, and then a random sample by size, until all are done or the budget
is spent. What is left is estimated from how well those rounds coded for each number of devices.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cachedaemon.cells.arrays import bincount, reduceat, repeat
from cachedaemon.cells.geometry import CELL_BYTES
from cachedaemon.cells.masks import Numbers
from cachedaemon_origin.planning.fair_queue import Service, serve_equally
from cachedaemon_origin.planning.logs.log import Floats
from cachedaemon_origin.planning.scheduler_trial import (
    REQUEST_WORK,
    ROUND_WORK,
    RoundCost,
    Site,
    Trial,
)

BUDGET = 40e6
"""In cells planned."""


@dataclass(frozen=True)
class Coded:
    service: Service
    overlapping: NDArray[np.bool_]
    """For each request, whether its stretch has several devices..."""
    simulated: NDArray[np.bool_]
    """...and whether the scheduler itself gave its figures."""
    rounds: int


class _Stretches:
    """The stretches that have several devices, and what the scheduler has made of them so far."""

    def __init__(self, site: Site, rate: float, intervals: Numbers) -> None:
        self._site, self._intervals = site, intervals
        self._active = active = np.flatnonzero(site.alone)
        costs, devices = site.alone[active], site.log.devices[active]
        starts = _stretch_starts(site.log.times[active], costs / rate, site.timing.gather)
        stops = np.append(starts, len(active))[1:]
        mixed = reduceat(np.minimum, devices, starts) < reduceat(np.maximum, devices, starts)
        self.overlapping, self.simulated, self._whole = np.zeros((3, len(intervals)), np.bool_)
        self.overlapping[active] = repeat(mixed, stops - starts)
        self._starts, self._stops = starts[mixed], stops[mixed]
        self._sizes = reduceat(np.add, costs, starts)[mixed]
        self._works = self._sizes / CELL_BYTES + (stops - starts)[mixed] * (
            ROUND_WORK + REQUEST_WORK
        )
        """Rough, since a round that is cut short is planned again."""
        self._tried = np.zeros(len(self._sizes), np.bool_)
        self._exact = np.zeros((2, len(intervals)))
        self.round_costs: list[RoundCost] = []

    def sample(self, budget: float) -> None:
        peak_start, in_peak = self._peak(self._site.alone)
        draws = np.random.default_rng(0).exponential(size=len(self._sizes)) / self._sizes
        left, unseen = budget, float(self._works.sum())
        for stretch in _turns(draws, in_peak, self._works, budget):
            if left <= 0:
                break
            work, first = self._works[stretch], self._starts[stretch]
            allowed = min(left, max(budget / (2 if in_peak[stretch] else 4), left * work / unseen))
            if in_peak[stretch] and 3 * work > allowed:
                first = max(first, peak_start)
            left -= self._try(stretch, first, allowed)
            unseen = max(unseen - work, 1)

    def correct(self, service: Service, budget: float) -> None:
        """Puts real figures in the place of estimates. Coding can move the peak, so follows it."""
        # The model knows nothing of rounds. Where a whole stretch was run, its error shows.
        if modelled := service.link_bytes[self._whole].sum():
            scaled = service.link_bytes * (self._exact[0, self._whole].sum() / modelled)
            service.link_bytes[self.overlapping] = np.minimum(scaled, self._site.alone)[
                self.overlapping
            ]
        while True:
            exact = self._exact[:, self.simulated]
            service.link_bytes[self.simulated], service.waits[self.simulated] = exact
            untried = self._peak(service.link_bytes)[1] & ~self._tried & (3 * self._works < budget)
            if not untried.any():
                return
            budget -= len(self._intervals) / 4
            for stretch in np.flatnonzero(untried).tolist():
                if budget > 0:
                    budget -= self._try(stretch, self._starts[stretch], budget)

    def _peak(self, link_bytes: Floats) -> tuple[int, NDArray[np.bool_]]:
        """The first request of the busiest interval, and the stretches that touch it."""
        peak = bincount(self._intervals, link_bytes).argmax()
        start, stop = np.searchsorted(self._intervals[self._active], (peak, peak + 1))
        return int(start), (self._starts < stop) & (self._stops > start)

    def _try(self, stretch: int, first: int, budget: float) -> float:
        trial = Trial(self._site, self._active[first : self._stops[stretch]], budget)
        trial.run()
        self._tried[stretch] = True
        self.round_costs += trial.round_costs
        # A trial that starts in mid-stretch misses the queue, so only its rounds count.
        if first == self._starts[stretch] and trial.finished:
            self.simulated[list(trial.finished)] = True
            self._exact[:, list(trial.finished)] = np.transpose(list(trial.finished.values()))
            self._whole[list(trial.finished)] = len(trial.finished) == self._stops[stretch] - first
        return trial.work


def deliver(site: Site, rate: float, intervals: Numbers, budget: float) -> Coded:
    """`intervals` numbers the period of each request, over which a rate is measured."""
    stretches = _Stretches(site, rate, intervals)
    stretches.sample(budget * 0.75)
    rounds = len(stretches.round_costs)
    gather = site.timing.gather if site.log.device_count > 1 else 0
    service = serve_equally(site.log, site.alone, rate, gather, _factors(stretches.round_costs))
    stretches.correct(service, budget * 0.25)
    return Coded(service, stretches.overlapping, stretches.simulated, rounds)


def _stretch_starts(times: Floats, seconds: Floats, gather: float) -> Numbers:
    starts, idle_at = [], -1.0
    for request, (time, needed) in enumerate(zip(times.data, seconds.data, strict=True)):
        if time > idle_at:
            starts.append(request)
            idle_at = time + gather
        idle_at += needed
    return np.array(starts, np.int64)


def _turns(draws: Floats, in_peak: NDArray[np.bool_], works: Floats, budget: float) -> Numbers:
    """The peak's stretches come first, but leave about half of the budget to the others."""
    order = np.lexsort((draws, ~in_peak))
    early = in_peak[order] & (np.cumsum(works[order]) - works[order] < budget / 2)
    rest = order[~early]
    return np.concatenate((order[early], rest[np.argsort(draws[rest])]))


def _factors(round_costs: list[RoundCost]) -> list[float]:
    """Link bytes over uncoded bytes for 1, 2, ... waiting devices, up to the most observed."""
    shared = [(o.devices, o.link_bytes, o.alone_bytes) for o in round_costs if o.devices > 1]
    if not shared:
        return [1.0]
    devices, link_bytes, alone_bytes = np.transpose(shared)
    bands = np.unique(np.round(3 * np.log2(devices)), return_inverse=True)[1]
    weights = bincount(bands, alone_bytes)
    centres = bincount(bands, devices * alone_bytes) / weights
    factors = bincount(bands, link_bytes) / weights
    counts = np.arange(1, devices.max() + 1)
    curve: list[float] = np.interp(np.log(counts), np.log([1, *centres]), [1, *factors]).tolist()
    return curve
