"""Coded delivery of a whole log, within a bound on work.

The log falls into stretches, between which the link would be idle even if nothing were coded. A
stretch with one device cannot be coded, so arithmetic gives its cost. The others go through the
real scheduler: the peak first, and then a random sample by size, until all are done or the budget
is spent. What is left is estimated from how well those rounds coded for each number of devices.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cachedaemon.coding.geometry import CELL_BYTES
from cachedaemon.coding.masks import Numbers
from cachedaemon_origin.planning.log import Floats
from cachedaemon_origin.planning.sharing import Service, share
from cachedaemon_origin.planning.trial import REQUEST_WORK, ROUND_WORK, Observation, Site, Trial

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


def deliver(site: Site, rate: float, intervals: Numbers, budget: float) -> Coded:
    """`intervals` numbers the period of each request, over which load is measured."""
    log, active = site.log, np.flatnonzero(site.alone)
    overlapping, simulated = np.zeros((2, len(log.times)), np.bool_)
    exact = np.zeros((2, len(log.times)))
    observations: list[Observation] = []
    if len(active):
        starts = _stretch_starts(log.times[active], site.alone[active] / rate, site.timing.gather)
        stops, devices = np.append(starts[1:], len(active)), log.devices[active]
        mixed = np.minimum.reduceat(devices, starts) < np.maximum.reduceat(devices, starts)
        overlapping[active] = np.repeat(mixed, stops - starts)
        sizes = np.add.reduceat(site.alone[active], starts)[mixed]
        starts, stops = starts[mixed], stops[mixed]
        works = sizes / CELL_BYTES + (stops - starts) * (ROUND_WORK + REQUEST_WORK)

        peak = np.bincount(intervals, site.alone).argmax()
        peak_start, peak_stop = np.searchsorted(intervals[active], (peak, peak + 1))
        in_peak = (starts < peak_stop) & (stops > peak_start)
        draws = np.random.default_rng(0).exponential(size=len(sizes)) / sizes
        left, unseen = budget, float(works.sum())
        for stretch in _turns(draws, in_peak, works, budget):
            if left <= 0:
                break
            least = budget / (2 if in_peak[stretch] else 4)
            allowed = min(left, max(least, left * works[stretch] / unseen))
            first = start = starts[stretch]
            if in_peak[stretch] and 3 * works[stretch] > allowed:
                first = max(start, peak_start)
            trial = Trial(site, active[first : stops[stretch]], allowed)
            trial.run()
            left, unseen = left - trial.work, max(unseen - works[stretch], 1)
            observations += trial.observations
            # A trial that starts in mid-stretch misses the queue, so only its rounds count.
            if first == start and trial.finished:
                simulated[list(trial.finished)] = True
                exact[:, list(trial.finished)] = np.transpose(list(trial.finished.values()))

    gather = site.timing.gather if log.device_count > 1 else 0
    service = share(log, site.alone, rate, gather, _factors(observations))
    service.link_bytes[simulated], service.waits[simulated] = exact[:, simulated]
    return Coded(service, overlapping, simulated, len(observations))


def _stretch_starts(times: Floats, seconds: Floats, gather: float) -> Numbers:
    starts, idle_at = [], -1.0
    for request, (time, needed) in enumerate(zip(times.data, seconds.data, strict=True)):
        if time > idle_at:
            starts.append(request)
            idle_at = time + gather
        idle_at += needed
    return np.array(starts)


def _turns(draws: Floats, in_peak: NDArray[np.bool_], works: Floats, budget: float) -> Numbers:
    """The peak's stretches come first, but leave about half of the budget to the others."""
    order = np.lexsort((draws, ~in_peak))
    early = in_peak[order] & (np.cumsum(works[order]) - works[order] < budget / 2)
    rest = order[~early]
    return np.concatenate((order[early], rest[np.argsort(draws[rest])]))


def _factors(observations: list[Observation]) -> list[float]:
    """Link bytes over uncoded bytes for 1, 2, ... waiting devices, up to the most observed."""
    shared = [(o.devices, o.link_bytes, o.alone_bytes) for o in observations if o.devices > 1]
    if not shared:
        return [1.0]
    devices, link_bytes, alone_bytes = np.transpose(shared)
    bands = np.unique(np.round(3 * np.log2(devices)), return_inverse=True)[1]
    weights = np.bincount(bands, alone_bytes)
    centres = np.bincount(bands, devices * alone_bytes) / weights
    factors = np.bincount(bands, link_bytes) / weights
    counts = np.arange(1, devices.max() + 1)
    curve: list[float] = np.interp(np.log(counts), np.log([1, *centres]), [1, *factors]).tolist()
    return curve
