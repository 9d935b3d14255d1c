"""Where each cached cell of one content lies on disk. No I/O.

Cells lie rank by rank: every block's cell of rank 0, then every block's cell of rank 1, and so on,
each followed by its checksum. So a level is a length: to grow is to append, and to shrink is to
truncate.
"""

import zlib
from bisect import bisect_left

import numpy as np

from cachedaemon.cells.geometry import BLOCK_BYTES, CELL_BYTES, FULL_LEVEL, cell_count
from cachedaemon.cells.masks import Numbers
from cachedaemon.coding.placement import block_ranks

CHECK_BYTES = 4
SLOT_BYTES = CELL_BYTES + CHECK_BYTES


class Layout:
    __slots__ = ("_padding", "_short_rank", "_tail", "_whole_blocks")

    def __init__(self, seed: int, content: bytes, size: int) -> None:
        self._whole_blocks, rest = divmod(size, BLOCK_BYTES)
        ranks = block_ranks(seed, content, self._whole_blocks)[: cell_count(rest)] if rest else b""
        self._tail = bytes(sorted(ranks))
        self._padding = -rest % CELL_BYTES
        self._short_rank = ranks[-1] if ranks else FULL_LEVEL

    def cells(self, level: int) -> int:
        return level * self._whole_blocks + bisect_left(self._tail, level)

    def content_bytes(self, level: int) -> int:
        return self.cells(level) * CELL_BYTES - (self._padding if level > self._short_rank else 0)

    def disk_bytes(self, level: int) -> int:
        return self.cells(level) * SLOT_BYTES - (self._padding if level > self._short_rank else 0)

    def offset(self, rank: int, block: int) -> int:
        return self.disk_bytes(rank) + block * SLOT_BYTES

    def rows(self) -> Numbers:
        """Where the cells of each rank begin."""
        ranks = np.arange(FULL_LEVEL, dtype=np.int64)
        cells = ranks * self._whole_blocks + np.frombuffer(self._tail, np.uint8).searchsorted(ranks)
        return np.asarray(cells * SLOT_BYTES - self._padding * (ranks > self._short_rank))

    def level_within(self, disk_bytes: int) -> int:
        """The highest level that a file of this length can hold."""
        return bisect_left(range(FULL_LEVEL + 1), disk_bytes + 1, key=self.disk_bytes) - 1


def check_start(content: bytes, position: int) -> int:
    """A checksum depends on which cell this is, so that a cell in the wrong place fails too."""
    return (int.from_bytes(content[:4], "little") + position) & 0xFFFFFFFF


def checksum(content: bytes, position: int, cell: bytes | memoryview) -> bytes:
    return zlib.crc32(cell, check_start(content, position)).to_bytes(CHECK_BYTES, "little")
