"""XORing the cells that this device has out of a round's packets."""

from collections.abc import Mapping

import numpy as np

from cachedaemon.cells.arrays import bincount
from cachedaemon.cells.geometry import BLOCK_CELLS, CELL_BYTES
from cachedaemon.cells.masks import Numbers
from cachedaemon.coding import placement
from cachedaemon.device.contents.cache import SMALL_BYTES, Cache
from cachedaemon.device.contents.cache_layout import SLOT_BYTES, check_start
from cachedaemon.device.contents.staging import Staging
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.kernels import system_calls
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.portions import Portions


class DiskCells:
    """The receiver's `KnownCells`. Every XOR needs these, so they bypass the hashing of whole
    blocks that `LocalBytes` does. What they help to decode is hashed anyway."""

    def __init__(self, cache: Cache, catalog: ManifestCopy, staging: Staging) -> None:
        self._cache, self._catalog, self._staging = cache, catalog, staging

    def prefetch(self, portions: Portions) -> None:
        for number, blocks in portions.stretches():
            if content := self._catalog.manifest.contents.get(number):
                self._cache.prefetch(content.id, blocks)

    def canceller(self, portions: Portions) -> "Canceller":
        return Canceller(self._cache, self._catalog.manifest.contents, portions)

    def cached(self, number: int, block: int, cell: int) -> bytes | None:
        content = self._catalog.manifest.contents.get(number)
        return self._cache.cell(content.id, block, cell) if content else None

    def downloaded(self, number: int, block: int, cell: int) -> bytes | None:
        transfer = self._staging.transfers.get(number)
        offset = (block * BLOCK_CELLS + cell) * CELL_BYTES
        return transfer.read(offset, CELL_BYTES) if transfer else None


class Canceller:
    """The quick way, for a batch of packets. It gives up on any packet with a cell that is not in a
    cache file or fails its checksum, and the receiver then looks for those cells one by one."""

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
