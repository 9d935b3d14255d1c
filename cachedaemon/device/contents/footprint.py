"""The exact bytes that any levels take in one device's cache, for a whole catalog at once. No I/O.

This is `Layout.content_bytes` on arrays. It depends on the seed, because the cells of a content's
last block have only some of the ranks.
"""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from cachedaemon.cells.arrays import reduceat, repeat
from cachedaemon.cells.geometry import BLOCK_BYTES, CELL_BYTES, FULL_LEVEL, cell_count
from cachedaemon.coding.placement import block_ranks
from cachedaemon.device.contents.cache_layout import Layout
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.manifest import Manifest

Column = NDArray[np.int64]


class Footprint:
    """Its arrays are in the order of `contents`: all that caches hold, and that are not empty."""

    def __init__(self, manifest: Manifest, seed: int) -> None:
        self.manifest, self.seed = manifest, seed
        self.numbers, self.sizes = manifest.numbers, manifest.stock_sizes
        if not self.sizes.all():
            self.numbers, self.sizes = self.numbers[self.sizes > 0], self.sizes[self.sizes > 0]
        tails = bytearray()
        for content in self.contents():
            tails += _tail(seed, content)
        self._ranks = np.frombuffer(tails, np.uint8)
        self._lengths = ((self.sizes - 1) % BLOCK_BYTES // CELL_BYTES + 1).astype(np.uint16)
        self._starts = self._lengths.cumsum(dtype=np.int64) - self._lengths
        self._short_ranks = self._ranks[self._starts + self._lengths - 1]
        self._earlier_blocks = ((self.sizes - 1) // BLOCK_BYTES).astype(np.uint32)
        self._padding = (-self.sizes % CELL_BYTES).astype(np.uint16)

    def contents(self) -> Iterator[Content]:
        return compress(self.manifest.contents.values(), self.manifest.stock_sizes.data)

    def layout(self, index: int) -> Layout:
        content = self.manifest.contents[self.numbers.item(index)]
        return Layout(self.seed, content.id, content.size)

    def bytes_at(self, levels: Column) -> Column:
        held = self._ranks < repeat(levels.astype(np.uint16), self._lengths)
        taken: Column = levels * self._earlier_blocks
        taken += reduceat(np.add, held, self._starts, dtype=np.uint16)
        taken *= CELL_BYTES
        taken -= self._padding * (levels > self._short_ranks)
        return taken

    def even(self, size: int) -> Column:
        """The highest even level that fits."""
        blocks = int(self._earlier_blocks.sum(dtype=np.int64))

        def total(level: int) -> int:
            cells = level * blocks + int(np.count_nonzero(self._ranks < level))
            padding = self._padding[self._short_ranks < level].sum(dtype=np.int64)
            return cells * CELL_BYTES - int(padding)

        level = bisect_left(range(FULL_LEVEL + 1), size + 1, key=total) - 1 if size else 0
        return np.full(len(self.sizes), level, np.int64)


def _tail(seed: int, content: Content) -> bytes:
    """The ranks of the cells of its last block."""
    block, last_byte = divmod(content.size - 1, BLOCK_BYTES)
    return block_ranks(seed, content.id, block)[: cell_count(last_byte + 1)]
