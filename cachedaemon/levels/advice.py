"""A level for each file, chosen by predicted link load.

Files fall by weight into three tiers: a head that is held whole, a middle at one level, and a tail
that is not held. An XOR is as long as its longest part, so the middle codes best at one level.
Files of equal weight are in one tier. With no head and no tail this is the even level, and with no
middle it is the most-popular cache.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachedaemon.cells.geometry import CELL_BYTES, FULL_LEVEL, MAX_SEATS
from cachedaemon.cells.masks import Numbers
from cachedaemon.levels.allotment import checked, pour
from cachedaemon.levels.prediction import Reals, cheapest_load, cover_load

# How many places are tried for each end of the middle. The load is flat near its least.
_CUTS = 64
# A taper so slight that it only makes equal files rise together.
_IN_ORDER = 1e6


@dataclass(frozen=True)
class _Tiers:
    """Counting from the hottest file, the middle is `head` up to `tail`."""

    head: int
    tail: int
    # The part of each middle file that is held.
    fraction: float


class _Catalog:
    """Files from hottest to coldest, with running sums that price any choice of tiers."""

    def __init__(
        self, weights: Reals, sizes: Numbers, together: float, coordination: float
    ) -> None:
        self._weights, self._sizes, self._together = weights, sizes, together
        self._coordination = coordination
        # A device spends longer on a larger file, so this is the chance that it is on this one.
        self._chances = weights * sizes / (weights @ sizes)
        self._cells = math.exp(self._chances @ np.log(np.maximum(sizes / CELL_BYTES, 1)))
        self._bytes = _running(sizes)
        self._traffic = _running(self._chances)

    def tiers(self, cache_size: float) -> _Tiers:
        edges = np.flatnonzero(np.diff(self._weights, prepend=np.inf, append=0))
        fitting = self._bytes[edges] <= cache_size
        if fitting.all():
            return _Tiers(len(self._sizes), len(self._sizes), 0)
        # A cut can matter for the bytes or for the traffic that it moves.
        places = self._bytes / self._bytes[-1] + self._traffic
        heads = _spread(edges[fitting], places)
        tails = _spread(edges[~fitting], np.log(np.maximum(self._bytes, 1)))
        head, tail = (each.reshape(-1, 1) for each in np.meshgrid(heads[::-1], tails))
        fraction = (cache_size - self._bytes[head]) / (self._bytes[tail] - self._bytes[head])
        fewer, more = divmod(self._together, 1)
        loads = (1 - more) * self._loads(int(fewer), head, tail, fraction)
        if more:
            loads += more * self._loads(int(fewer) + 1, head, tail, fraction)
        best = int(loads.argmin())
        return _Tiers(int(head[best, 0]), int(tail[best, 0]), float(fraction[best, 0]))

    def _loads(self, devices: int, head: Numbers, tail: Numbers, fraction: Reals) -> Reals:
        """The mean load of a round, for each row of tiers."""
        distinct = _running(1 - (1 - self._chances) ** devices)
        squares = _running(self._chances**2)
        middle = np.clip(self._traffic[tail] - self._traffic[head], 1e-12, 1)
        asking = np.arange(devices + 1.0)
        ways = np.array([float(math.comb(devices, n)) for n in range(devices + 1)])
        odds = ways * middle**asking * (1 - middle) ** (devices - asking)
        # The mean number of repeats in the middle is known. It is shared out over the numbers of
        # devices asking there as it would be among equal files that collide as often.
        collision = np.clip((squares[tail] - squares[head]) / middle**2, 1e-9, 1 - 1e-9)
        repeats = np.maximum(asking + np.expm1(asking * np.log1p(-collision)) / collision, 0)
        mean = np.maximum(devices * middle - (distinct[tail] - distinct[head]), 0)
        repeats *= mean / np.maximum((odds * repeats).sum(axis=1, keepdims=True), 1e-12)
        repeats = np.minimum(repeats, np.maximum(asking - 1, 0))
        coded = odds * cheapest_load(asking, repeats, fraction, self._cells, self._coordination)
        loads: Reals = coded.sum(axis=1) + distinct[-1] - distinct[tail[:, 0]]
        return loads

    def levels(self, tiers: _Tiers, room: int) -> Numbers:
        """What a whole level for the middle leaves over gives its hottest files one more."""
        levels, middle = np.zeros_like(self._sizes), slice(tiers.head, tiers.tail)
        levels[: tiers.head] = FULL_LEVEL
        levels[middle] = (room - levels @ self._sizes) // max(self._sizes[middle].sum(), 1)
        ceiling = levels.copy()
        ceiling[middle] += 1
        return self._pour(levels, ceiling, self._weights, room)

    def adapted(self, tiers: _Tiers, usual: Numbers, room: int) -> Numbers:
        """Levels for one cache that is larger or smaller than the others, which hold `usual`."""
        if usual @ self._sizes > room:
            # With the real planner this beats scaling the levels down, which spoils every XOR.
            return self._pour(np.zeros_like(usual), usual, self._weights, room)
        q = np.array(tiers.fraction)
        others = (self._together - 1) * self._chances[tiers.head : tiers.tail].sum()
        before, after = cover_load(
            np.array([others, others + 1]), q, self._cells, self._coordination
        )
        # More of the middle saves little, since its cells ride in packets that are sent anyway.
        gains = self._weights.copy()
        gains[: tiers.tail] *= max((after - before) / (1 - q), 1e-3)
        return self._pour(usual, np.full_like(usual, FULL_LEVEL), gains, room)

    def _pour(self, low: Numbers, high: Numbers, gains: Reals, room: int) -> Numbers:
        return pour(low, high, gains, self._sizes, room - int(low @ self._sizes), _IN_ORDER)


def advise(
    weights: ArrayLike,
    sizes: ArrayLike,
    cache_size: int,
    together: float,
    typical_cache: float | None = None,
    coordination: float = 0,
) -> NDArray[np.uint16]:
    """A level for each file, within `cache_size`. Only the ratios of the weights matter.

    `together` devices usually ask at once, and the others' caches are of `typical_cache` bytes.
    `coordination` is what `prediction.coordination_of` gives for their seeds.
    """
    weights, sizes = checked(weights, sizes)
    if math.isnan(together) or not (typical_cache is None or typical_cache >= 0):
        raise ValueError("expected a number of devices, and a typical cache that is not negative")
    room, total = max(cache_size, 0) * FULL_LEVEL, int(sizes.sum())
    if total <= cache_size or not total:
        return np.full(len(sizes), FULL_LEVEL, np.uint16)
    if not room or weights.min() == weights.max():
        return np.full(len(sizes), room // total, np.uint16)
    order = np.argsort(-weights, kind="stable")
    catalog = _Catalog(weights[order], sizes[order], min(max(together, 1), MAX_SEATS), coordination)
    typical = cache_size if typical_cache is None or together <= 1 else min(typical_cache, total)
    tiers = catalog.tiers(typical)
    usual = catalog.levels(tiers, int(typical * FULL_LEVEL))
    levels = np.empty(len(sizes), np.uint16)
    levels[order] = usual if typical == cache_size else catalog.adapted(tiers, usual, room)
    return levels


def _running(values: Reals | Numbers) -> Reals:
    """Element i is the sum of the values before i."""
    return np.concatenate([[0.0], np.cumsum(values)])


def _spread(cuts: Numbers, places: Reals) -> Numbers:
    """Some of the `cuts`, with the first and the last, evenly spaced by their `places`."""
    if len(cuts) <= _CUTS:
        return cuts
    at = places[cuts]
    return np.unique([*cuts[np.searchsorted(at, np.linspace(at[0], at[-1], _CUTS))], cuts[-1]])
