"""A pool: caches that serve each other. How much they hold together, and what they should hold."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachedaemon.cells.geometry import BLOCK_BYTES, BLOCK_CELLS, CELL_BYTES, FULL_LEVEL, MAX_SEATS
from cachedaemon.cells.masks import Numbers
from cachedaemon.coding.placement import holders, ranks
from cachedaemon.levels.allotment import checked, pour
from cachedaemon.levels.prediction import Reals

_SAMPLED_BLOCKS, _CURVE_BLOCKS = 256, 16
# Any device can fail, so a spare holder is always worth a little.
_MOST_PRESENCE = 0.98


class Member(NamedTuple):
    seed: int
    cache_size: int
    presence: float = 1.0
    """The chance that it is on when another asks."""


class Sample:
    """Blocks at even steps through a catalog's bytes. Its cost hardly grows with the catalog."""

    def __init__(self, sizes: Numbers, id_at: Callable[[int], bytes]) -> None:
        ends = np.cumsum(sizes, dtype=np.int64)
        total = int(ends[-1]) if len(ends) else 0
        steps = np.arange(_SAMPLED_BLOCKS if total else 0) + 0.5
        points = (steps * total / _SAMPLED_BLOCKS).astype(np.int64)
        self.places = ends.searchsorted(points, "right")
        """Of each block's content, in `sizes`."""
        self.ids = [id_at(place) for place in self.places.tolist()]
        lengths = sizes[self.places].astype(np.int64)
        self._blocks = (points - ends[self.places] + lengths) // BLOCK_BYTES
        left = (lengths - self._blocks * BLOCK_BYTES)[:, None] - np.arange(BLOCK_CELLS) * CELL_BYTES
        self._cell_bytes = left.clip(0, CELL_BYTES)

    def held(self, seeds: Sequence[int], levels: Sequence[ArrayLike]) -> float:
        """The part of the bytes that some cache holds. Each has a level for each of `ids`."""
        if not self.ids:
            return 0.0
        found, blocks = np.zeros(self._cell_bytes.shape, bool), self._blocks.tolist()
        for at in range(0, len(seeds), MAX_SEATS):
            some = slice(at, at + MAX_SEATS)
            found |= holders(seeds[some], np.array(levels[some]), self.ids, blocks) > 0
        return float(((self._cell_bytes * found).sum(1) / self._cell_bytes.sum(1)).mean())


def _held_from(member: Member, cache_size: int) -> NDArray[np.intp]:
    """For some cells, the level of a cache of this size from which the member holds each."""
    contents = [bytes([number]) * 32 for number in range(_CURVE_BLOCKS)]
    rank = ranks(member.seed, contents, [0] * _CURVE_BLOCKS).ravel() + 1.0
    levels = np.ceil(rank * (cache_size / max(member.cache_size, 1)))
    return np.asarray(levels.clip(1, FULL_LEVEL + 1), np.intp)


def miss_curve(members: Sequence[Member], cache_size: int) -> Reals:
    """For each level of a cache of this size, the part of a request that nobody nearby can give.

    The other caches are at levels in proportion to their sizes.
    """
    cells = np.arange(_CURVE_BLOCKS * BLOCK_CELLS)
    absent, asking = np.ones((len(cells), FULL_LEVEL + 2)), np.zeros((len(cells), FULL_LEVEL + 2))
    presences = np.clip([member.presence for member in members], 1e-3, _MOST_PRESENCE)
    for member, presence in zip(members, presences, strict=True):
        held_from = _held_from(member, cache_size)
        absent[cells, held_from] *= 1 - presence
        asking[cells, held_from] += presence / presences.sum()
    # A cell is missed if its holders are all off, and the one that asks is none of them.
    curve: Reals = (absent.cumprod(1) * (1 - asking.cumsum(1))).mean(0)[:-1]
    return curve


def advise_pool(
    weights: ArrayLike, sizes: ArrayLike, cache_size: int, members: Sequence[Member]
) -> NDArray[np.uint16]:
    """A level for each file, for the one of `members` that has `cache_size`."""
    weights, sizes = checked(weights, sizes)
    room, total = max(cache_size, 0) * FULL_LEVEL, int(sizes.sum())
    if total <= cache_size or not total:
        return np.full(len(sizes), FULL_LEVEL, np.uint16)
    if not room or weights.min() == weights.max():
        return np.full(len(sizes), room // total, np.uint16)
    # Sorting only irons out the sample's noise: each level saves less than the one before.
    savings = np.sort(-np.diff(miss_curve(members, cache_size)))[::-1].clip(min=1e-15)
    # A file with any gap cannot be had while the origin is away, so a pool that can hold all of
    # them does that first. The extra level is for the blocks outside the sample.
    cover = int(np.min([_held_from(member, cache_size) for member in members], axis=0).max())
    floor = min(cover + 1, room // total) if cover <= room // total else 0
    # Files of one weight rise together, a level at a time, wherever a byte saves most.
    worths, kinds = np.unique(weights, return_inverse=True)
    kind_bytes = np.zeros(len(worths), np.int64)
    np.add.at(kind_bytes, kinds, sizes)
    steps = np.argsort(-np.outer(worths, savings[floor:]), axis=None, kind="stable")
    steps //= FULL_LEVEL - floor
    reached = np.full(len(worths), floor, np.int64)
    np.add.at(reached, steps[kind_bytes[steps].cumsum() <= room - floor * total], 1)
    levels = reached[kinds]
    gains = weights * savings[levels.clip(max=FULL_LEVEL - 1)]
    ceiling, left = (levels + 1).clip(max=FULL_LEVEL), room - int(levels @ sizes)
    return pour(levels, ceiling, gains, sizes, left, FULL_LEVEL).astype(np.uint16)
