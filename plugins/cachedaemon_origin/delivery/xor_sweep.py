"""XOR packets from a source that is dear to read cell by cell.

Each packet takes cells from all over a round, so building them in order would read every block
hundreds of times, and fetch it as often if the source's cache is smaller than the round. A sweep
instead reads each block once, in order, and adds its cells to all the packets that need them.
"""

from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise

import numpy as np

from cachedaemon.cells.geometry import BLOCK_CELLS, CELL_BYTES
from cachedaemon.cells.masks import Numbers
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.portions import stretches
from cachedaemon_origin.catalog.served import Reading
from cachedaemon_origin.source import SourceError

PACKETS = (64 << 20) // CELL_BYTES
"""The most that one sweep holds. A longer round takes several."""

_HINT_STEP, _HINT_BLOCKS = 8, 32


class Sweep:
    def __init__(self, sequences: range) -> None:
        self.sequences = sequences
        self.unreadable: set[int] = set()
        self._sums = np.zeros((len(sequences), CELL_BYTES // 8), np.uint64)
        self._lengths = np.zeros(len(sequences), np.int64)

    def gather(
        self,
        reading: Reading,
        contents: Mapping[int, Content],
        sequences: Numbers,
        numbers: Numbers,
        offsets: Numbers,
    ) -> None:
        """Takes, for each cell, its packet's sequence number, its content and its offset there."""
        order = np.lexsort((offsets, numbers))
        packets, numbers = sequences[order] - self.sequences.start, numbers[order]
        blocks, cells = np.divmod(offsets[order] // CELL_BYTES, BLOCK_CELLS)
        heads = np.flatnonzero(np.diff(numbers, prepend=-1) | np.diff(blocks, prepend=-1))
        keys = list(zip(numbers[heads].tolist(), blocks[heads].tolist(), strict=True))
        for at, (low, high) in enumerate(pairwise([*heads.tolist(), len(order)])):
            if at % _HINT_STEP == 0:
                for number, run in stretches(keys[at : at + _HINT_BLOCKS]):
                    with suppress(SourceError):
                        reading.prefetch(contents[number], run)
            number, block = keys[at]
            if number not in self.unreadable:
                try:
                    data = reading.block(contents[number], block, verify=False)
                except SourceError:
                    self.unreadable.add(number)
                else:
                    self._add(data, packets[low:high], cells[low:high])
        self.unreadable |= reading.changed()
        self._lengths[packets[np.isin(numbers, list(self.unreadable))]] = 0

    def payloads(self, first: int, last: int) -> list[bytes]:
        """Empty where a file could not be read."""
        rows = slice(first - self.sequences.start, last - self.sequences.start)
        pairs = zip(self._sums[rows], self._lengths[rows].tolist(), strict=True)
        return [row.tobytes()[:length] for row, length in pairs]

    def _add(self, block: bytes, packets: Numbers, cells: Numbers) -> None:
        np.maximum.at(
            self._lengths, packets, np.minimum(len(block) - cells * CELL_BYTES, CELL_BYTES)
        )
        padded = block + bytes(-len(block) % CELL_BYTES)
        rows = np.frombuffer(padded, np.uint64).reshape(-1, CELL_BYTES // 8)
        # A packet may take several cells of one block, and `^=` would apply only the last.
        while len(packets):
            distinct, firsts = np.unique(packets, return_index=True)
            self._sums[distinct] ^= rows[cells[firsts]]
            packets, cells = np.delete(packets, firsts), np.delete(cells, firsts)
