"""What a round's indices mean.

Each seat has a portion: a list of blocks whose cells are numbered straight through from 0. Every
device in the round learns every portion, so it can find any member's cell in its own cache.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from cachedaemon.cells.geometry import BLOCK_CELLS, MAX_SEATS, bits
from cachedaemon.cells.masks import Numbers, boundaries
from cachedaemon.errors import PeerError
from cachedaemon.protocol.encoding import pack_columns, unpack_columns
from cachedaemon.protocol.limits import MAX_ROUND_BLOCKS


class Slot(NamedTuple):
    """One block of one content, in one seat's portion."""

    seat: int
    number: int
    block: int
    cells: int


class Portions:
    def __init__(self, table: ArrayLike) -> None:
        """The table's rows are `Slot`s. They come seat by seat, in ascending order."""
        self._table = np.asarray(table, np.int64).reshape(-1, 4)
        seats, self.numbers, self.blocks, self._cells = self._table.T
        self.seats = int(seats[-1]) + 1
        bounds, starts = np.searchsorted(seats, np.arange(MAX_SEATS + 1)), boundaries(self._cells)
        self._bounds: list[int] = bounds.tolist()
        self.starts = starts[:-1] - starts[bounds[seats]]
        """The index, within its portion, of each slot's first cell."""
        self._names = seats << 32 | self.starts

    @cached_property
    def slots(self) -> list[Slot]:
        return list(map(Slot._make, self._table.tolist()))

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        table = unpack_columns(data, 4, MAX_ROUND_BLOCKS)
        seats, _, _, cells = table
        if not len(seats) or seats[-1] >= MAX_SEATS or (seats[1:] < seats[:-1]).any():
            raise PeerError("a round's seats are out of range or out of order")
        if cells.min() < 1 or cells.max() > BLOCK_CELLS:
            raise PeerError("a round holds a block of an impossible size")
        return cls(table.T)

    def pack(self) -> bytes:
        return pack_columns(*self._table.T)

    def places(self, seats: int) -> list[int]:
        """Where in `slots` the portions of these seats lie."""
        return [p for seat in bits(seats) for p in range(*self._bounds[seat : seat + 2])]

    def stretches(self) -> list[tuple[int, range]]:
        """Every block of the round once, as runs of neighbours within each content."""
        return stretches(set(zip(self.numbers.tolist(), self.blocks.tolist(), strict=True)))

    def key(self, place: int) -> tuple[int, int]:
        """A slot's content number and block."""
        return self.numbers.item(place), self.blocks.item(place)

    def locate(self, names: Numbers) -> tuple[Numbers, Numbers]:
        """The slot and the cell in it that each name stands for; -1 and 0 if it is in none."""
        places = np.asarray(self._names.searchsorted(names, "right"), np.int64) - 1
        cells = names - self._names[places]
        outside = (cells >= self._cells[places]) | (cells < 0)
        places[outside], cells[outside] = -1, 0
        return places, cells


def stretches(blocks: Iterable[tuple[int, int]]) -> list[tuple[int, range]]:
    """Distinct pairs of a content's number and a block, as ascending runs of neighbours."""
    found: list[tuple[int, range]] = []
    for number, block in sorted(blocks):
        if found and found[-1][0] == number and found[-1][1].stop == block:
            found[-1] = (number, range(found[-1][1].start, block + 1))
        else:
            found.append((number, range(block, block + 1)))
    return found
