"""How much of each content a cache of a given size should hold. No I/O."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cachedaemon.cells.geometry import BLOCK_BYTES, FULL_LEVEL
from cachedaemon.device.contents.cache import SMALL_BYTES
from cachedaemon.device.contents.footprint import Column, Footprint
from cachedaemon.levels.steering import steer
from cachedaemon.protocol.advice import Advice, weights_of
from cachedaemon.protocol.contents import HASH_BYTES, Content
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.manifest import Manifest

# Of the 2% and 4 MiB that bookkeeping may add, this is what the parts that do not grow with the
# number of files leave over: checksums, the database's log and the small state files.
_SPARE_FRACTION, _SPARE_BYTES = 0.015, 2 << 20
_ENTRY_BYTES = 260
"""An entry's part of the manifest copy and of the database, apart from its path."""
_FILE_BYTES = 4096
_LIST_BYTES = 160
"""What the database adds to a list of block hashes."""


class _ByContent(Mapping[Content, int]):
    """One level for each content of a footprint."""

    def __init__(self, footprint: Footprint, levels: Column) -> None:
        order = footprint.numbers.argsort()
        self._footprint, self._levels = footprint, levels.astype(np.uint16)
        self._by_number = Levels(footprint.numbers[order], self._levels[order])

    def __len__(self) -> int:
        return len(self._levels)

    def __iter__(self) -> Iterator[Content]:
        return self._footprint.contents()

    def __getitem__(self, content: Content) -> int:
        if self._footprint.manifest.contents.get(content.number) != content:
            raise KeyError(content)
        numbers = self._by_number.numbers
        at = int(numbers.searchsorted(np.uint32(content.number)))
        if at == len(numbers) or numbers.item(at) != content.number:
            raise KeyError(content)
        return int(self._by_number.values[at])

    def items(self) -> Iterator[tuple[Content, int]]:  # type: ignore[override]
        return zip(self, self._levels.data, strict=True)


@dataclass(frozen=True)
class Targets:
    levels: Mapping[Content, int]
    bytes: int
    lacking: int = 0
    """The bytes that it took to reach them, when they were chosen."""


def content_budget(manifest: Manifest, cache_size: int, shares: bool = False) -> int:
    """The cache size, less any bookkeeping beyond its allowance. Very many files need some."""
    bookkeeping = _ENTRY_BYTES * len(manifest.entries) + 2 * sum(map(len, manifest.entries))
    bookkeeping += _FILE_BYTES * int((manifest.stock_sizes > SMALL_BYTES).sum())
    if shares:  # It keeps the block hashes of every file that it holds a part of.
        listed = manifest.stock_sizes[manifest.stock_sizes > BLOCK_BYTES]
        bookkeeping += int(listed.sum()) // BLOCK_BYTES * HASH_BYTES + _LIST_BYTES * len(listed)
    excess = bookkeeping - int(cache_size * _SPARE_FRACTION) - _SPARE_BYTES
    return cache_size - min(max(excess, 0), cache_size // 2)


def choose_targets(
    footprint: Footprint, advice: Advice, current: Column, size: int, budget: int | None = None
) -> Targets:
    """Levels that take at most `size` bytes, and at most `budget` to reach from `current`.

    Steering reckons with average bytes, and what this seed takes beyond those is cut here. The
    cut spares the lowest advised level, since that is what lets a pool hold every file whole.
    """
    advised, grades = advice.at(footprint.numbers)
    held = footprint.bytes_at(current)
    levels = footprint.even(size) if advice.even else advised.astype(np.int64)

    def cost() -> int:
        return int((footprint.bytes_at(levels) - held).clip(min=0).sum())

    if len(levels) and (not advice.even or (budget is not None and cost() > budget)):
        weights = weights_of(grades)
        levels = steer(current, levels, weights, footprint.sizes, size, budget).astype(np.int64)
        coldest_first = np.argsort(weights, kind="stable")
        lowest = min(advised[grades > 0].min(initial=FULL_LEVEL), footprint.even(size)[0])
        levels = _cut(footprint, levels, np.minimum(levels, lowest), size, coldest_first)
        if budget is not None:
            floor = np.minimum(levels, current)
            most = budget + int(footprint.bytes_at(floor).sum())
            levels = _cut(footprint, levels, floor, most, coldest_first)
    return Targets(_ByContent(footprint, levels), int(footprint.bytes_at(levels).sum()), cost())


def _cut(footprint: Footprint, levels: Column, floor: Column, most: int, order: Column) -> Column:
    """Lowers contents towards `floor` in this order, until they take at most `most` bytes."""
    held, base = footprint.bytes_at(levels), footprint.bytes_at(floor)
    excess, freed = int(held.sum()) - most, (held - base)[order].cumsum()
    if excess <= 0:
        return levels
    last, levels = int(freed.searchsorted(excess)), levels.copy()
    levels[order[:last]] = floor[order[:last]]
    index = order[last]
    allowed = base[index] + freed[last] - excess
    size_at = footprint.layout(index).content_bytes
    levels[index] = bisect_left(range(levels[index]), allowed + 1, key=size_at) - 1
    return levels
