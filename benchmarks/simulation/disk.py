"""A device's cache and files, in memory."""

import io

from benchmarks.simulation.content import Library
from cachedaemon.cells.geometry import (
    BLOCK_BYTES,
    CELL_BYTES,
    all_cells,
    block_count,
    block_size,
    cells_of,
)
from cachedaemon.coding.placement import block_ranks, held_mask
from cachedaemon.device.suppliers.rounds.receiver import Cancel
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.portions import Portions


class MemoryFile:
    """A `BlockFile`."""

    failure: Exception | None = None

    def __init__(self, right: bytes) -> None:
        self.bytes = io.BytesIO()
        self.lacking = set(range(block_count(len(right))))
        self._right = right

    def read(self, offset: int, length: int) -> bytes:
        self.bytes.seek(offset)
        return self.bytes.read(length)

    def write(self, offset: int, data: bytes | bytearray | memoryview) -> None:
        self.bytes.seek(offset)
        self.bytes.write(data)

    def note_arrival(self, block: int, length: int) -> None:
        pass

    def matches(self, block: int, data: bytes | bytearray) -> bool:
        return data == self._right[block * BLOCK_BYTES : (block + 1) * BLOCK_BYTES]

    def keep(self, block: int, data: bytes | bytearray, is_written: bool) -> bool:
        if not is_written:
            self.write(block * BLOCK_BYTES, data)
        self.lacking.remove(block)
        return True

    def fail(self, failure: Exception) -> None:
        raise failure


class MemoryDisk:
    """The `CachedCells` and `KnownCells` of a device that holds one level of everything."""

    def __init__(self, library: Library, seed: int, level: int) -> None:
        self.files: dict[int, MemoryFile] = {}
        self._library, self._seed, self._level = library, seed, level
        self._by_id = {content.id: content for content in library.contents.values()}

    def level(self, content: bytes) -> int:
        return self._level

    def mask(self, content: Content, block: int, level: int) -> int:
        cells = all_cells(block_size(content.size, block))
        return held_mask(self._seed, content.id, block, level) & cells

    def cells(self, content: bytes, block: int, mask: int) -> tuple[int, bytes]:
        mask &= self.mask(self._by_id[content], block, self._level)
        return mask, cells_of(self._library.block(self._by_id[content].number, block), mask)

    def compare(self, content: bytes, block: int, verified: bytes | bytearray) -> None:
        pass

    def prefetch(self, portions: Portions) -> None:
        pass

    def canceller(self, portions: Portions) -> Cancel:
        """With no cache files, every cell is looked for singly."""
        return lambda payloads, *members: [b""] * len(payloads)

    def cached(self, number: int, block: int, cell: int) -> bytes | None:
        if block_ranks(self._seed, self._library.contents[number].id, block)[cell] >= self._level:
            return None
        start = block * BLOCK_BYTES + cell * CELL_BYTES
        return self._library.data[number][start : start + CELL_BYTES]

    def downloaded(self, number: int, block: int, cell: int) -> bytes | None:
        """A finished file has left the staging folder."""
        file = self.files.get(number)
        offset = block * BLOCK_BYTES + cell * CELL_BYTES
        return file.read(offset, CELL_BYTES) if file and file.lacking else None
