"""How much of each content a cache of a given size should hold. No I/O."""

from bisect import bisect_left
from dataclasses import dataclass

from cachedaemon.coding.geometry import FULL_LEVEL
from cachedaemon.device.cache import SMALL_BYTES
from cachedaemon.device.layout import Layout
from cachedaemon.protocol.manifest import Content, Manifest

# Of the 2% and 4 MiB that bookkeeping may add, this is what the parts that do not grow with the
# number of files leave over: checksums, the database's log and the small state files.
_SPARE_FRACTION, _SPARE_BYTES = 0.015, 2 << 20
_ENTRY_BYTES = 260
"""An entry's part of the manifest copy and of the database, apart from its path."""
_FILE_BYTES = 4096


@dataclass(frozen=True)
class Targets:
    levels: dict[Content, int]
    bytes: int


def content_budget(manifest: Manifest, cache_size: int) -> int:
    """The cache size, less any bookkeeping beyond its allowance. Very many files need some."""
    bookkeeping = sum(_ENTRY_BYTES + 2 * len(path) for path in manifest.entries)
    bookkeeping += _FILE_BYTES * int((manifest.sizes > SMALL_BYTES).sum())
    excess = bookkeeping - int(cache_size * _SPARE_FRACTION) - _SPARE_BYTES
    return cache_size - min(max(excess, 0), cache_size // 2)


def choose_targets(manifest: Manifest, seed: int, budget: int) -> Targets:
    """The highest even level that fits."""
    layouts = {c: Layout(seed, c.id, c.size) for c in manifest.contents.values() if c.size}

    def size_at(level: int) -> int:
        return sum(layout.content_bytes(level) for layout in layouts.values())

    level = bisect_left(range(FULL_LEVEL + 1), budget + 1, key=size_at) - 1 if budget else 0
    return Targets(dict.fromkeys(layouts, level), size_at(level))
