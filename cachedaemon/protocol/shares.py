"""What a round's indices mean.

Each seat has a share: a list of blocks whose cells are numbered straight through from 0. Every
device in the round learns every share, so it can find any member's cell in its own cache.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple, Self

from cachedaemon.coding.geometry import BLOCK_CELLS, MAX_SEATS, bits
from cachedaemon.errors import PeerError
from cachedaemon.protocol.encoding import pack_columns, unpack_columns
from cachedaemon.protocol.limits import MAX_ROUND_BLOCKS


class Slot(NamedTuple):
    """One block of one content, in one seat's share."""

    seat: int
    number: int
    block: int
    cells: int


class Shares:
    def __init__(self, slots: Sequence[Slot]) -> None:
        """`slots` come seat by seat, in ascending order."""
        self.slots = slots
        self.seats = slots[-1].seat + 1
        self._starts = [0, *accumulate(slot.cells for slot in slots)]
        seats = [slot.seat for slot in slots]
        self._bounds = [bisect_right(seats, seat - 1) for seat in range(MAX_SEATS + 1)]

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        table = unpack_columns(data, 4, MAX_ROUND_BLOCKS)
        seats, _, _, cells = table
        if not len(seats) or seats[-1] >= MAX_SEATS or (seats[1:] < seats[:-1]).any():
            raise PeerError("a round's seats are out of range or out of order")
        if cells.min() < 1 or cells.max() > BLOCK_CELLS:
            raise PeerError("a round holds a block of an impossible size")
        return cls(list(map(Slot._make, table.T.tolist())))

    def pack(self) -> bytes:
        return pack_columns(*zip(*self.slots, strict=True))

    def places(self, seats: int) -> list[int]:
        """Where in `slots` the shares of these seats lie."""
        return [p for seat in bits(seats) for p in range(*self._bounds[seat : seat + 2])]

    def stretches(self) -> list[tuple[int, range]]:
        """Every block of the round once, as runs of neighbours within each content."""
        return stretches({(slot.number, slot.block) for slot in self.slots})

    def start(self, place: int) -> int:
        """The index, within its share, of a slot's first cell."""
        return self._starts[place] - self._starts[self._bounds[self.slots[place].seat]]

    def locate(self, seat: int, index: int) -> tuple[Slot, int] | None:
        """The block and the cell in it that an index names. None if it lies past the share."""
        first, last = self._bounds[seat], self._bounds[seat + 1]
        position = self._starts[first] + index
        place = bisect_right(self._starts, position, first, last + 1) - 1
        return (self.slots[place], position - self._starts[place]) if place < last else None


def stretches(blocks: Iterable[tuple[int, int]]) -> list[tuple[int, range]]:
    """Distinct pairs of a content's number and a block, as ascending runs of neighbours."""
    found: list[tuple[int, range]] = []
    for number, block in sorted(blocks):
        if found and found[-1][0] == number and found[-1][1].stop == block:
            found[-1] = (number, range(found[-1][1].start, block + 1))
        else:
            found.append((number, range(block, block + 1)))
    return found
