"""XORing cached cells out of a round's packets, a batch at a time.

This is only the quick way. It gives up on any packet with a cell that is not in a cache file or
fails its checksum, and the receiver then looks for that packet's cells one by one.
"""

from collections.abc import Mapping

import numpy as np

from cachedaemon.cells.arrays import bincount
from cachedaemon.cells.geometry import BLOCK_CELLS, CELL_BYTES
from cachedaemon.cells.masks import Numbers
from cachedaemon.coding import placement
from cachedaemon.device.store.cache import SMALL_BYTES, Cache
from cachedaemon.device.store.cache_layout import SLOT_BYTES, check_start
from cachedaemon.kernels import system_calls
from cachedaemon.protocol.manifest import Content
from cachedaemon.protocol.portions import Portions


class Canceller:
    def __init__(self, cache: Cache, contents: Mapping[int, Content], portions: Portions) -> None:
        self._cache, self._blocks = cache, portions.blocks
        numbers, self._files = np.unique(portions.numbers, return_inverse=True)
        self._ids = [b""] * len(numbers)
        self._rows = np.zeros((len(numbers), BLOCK_CELLS), np.int64)
        self._facts = np.zeros((3, len(numbers)), np.int64)
        for file, number in enumerate(numbers.tolist()):
            content = contents.get(number)
            if content and content.size > SMALL_BYTES and (level := cache.level(content.id)):
                self._ids[file], self._rows[file] = content.id, cache.rows(cache.layout(content))
                self._facts[:, file] = level, content.size, check_start(content.id, 0)
        self._ranks = np.zeros((len(self._files), BLOCK_CELLS), np.uint8)
        held = np.flatnonzero(self._facts[0, self._files])
        ids = [self._ids[file] for file in self._files[held].tolist()]
        self._ranks[held] = placement.ranks(cache.seed, ids, self._blocks[held].tolist())

    def __call__(
        self, payloads: list[bytes], ends: Numbers, places: Numbers, cells: Numbers
    ) -> list[bytes]:
        files, blocks, ranks = self._files[places], self._blocks[places], self._ranks[places, cells]
        levels, sizes, checks = self._facts[:, files]
        descriptors = np.full(len(self._ids), -1)
        for file in np.flatnonzero(bincount(files, levels))[: system_calls.FILES_AT_ONCE].tolist():
            descriptors[file] = self._cache.descriptor(self._ids[file])
        positions = blocks * BLOCK_CELLS + cells
        reads = (
            np.where(ranks < levels, descriptors[files], -1),
            self._rows[files, ranks] + blocks * SLOT_BYTES,
            np.minimum(sizes - positions * CELL_BYTES, CELL_BYTES),
            (checks + positions) & 0xFFFFFFFF,
        )
        return system_calls.gather(payloads, ends.tobytes(), np.array(reads, np.int64).T.tobytes())
