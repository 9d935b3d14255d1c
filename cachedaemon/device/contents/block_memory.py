"""Memory for blocks that are being put together, within a bound.

Whole blocks share one mapping with huge pages. Faulting in small pages for them would cost more
than decrypting and hashing them does.
"""

import mmap
from contextlib import suppress
from heapq import heappop, heappush

from cachedaemon.cells.geometry import BLOCK_BYTES

# The pages of this many blocks stay, so that a stream does not fault them in again and again.
_KEPT_BLOCKS = 6


class BlockMemory:
    def __init__(self, size: int) -> None:
        self._spare = size
        self._mapping = mmap.mmap(-1, max(size, 1), mmap.MAP_PRIVATE)
        self._free = list(range(0, size - BLOCK_BYTES + 1, BLOCK_BYTES))
        self._starts: dict[int, int] = {}
        self._highest = 0
        with suppress(OSError):
            self._mapping.madvise(mmap.MADV_HUGEPAGE)

    def take(self, length: int) -> memoryview | None:
        """None if there is no room. It holds whatever was there before."""
        if length > self._spare:
            return None
        self._spare -= length
        if length < BLOCK_BYTES:
            return memoryview(bytearray(length))
        start = heappop(self._free)
        view = memoryview(self._mapping)[start : start + length]
        self._starts[id(view)], self._highest = start, max(self._highest, start)
        return view

    def give_back(self, view: memoryview) -> None:
        self._spare += len(view)
        if (start := self._starts.pop(id(view), None)) is not None:
            heappush(self._free, start)
        if not self._starts and self._highest >= _KEPT_BLOCKS * BLOCK_BYTES:
            self._highest = 0
            self._mapping.madvise(mmap.MADV_DONTNEED)
