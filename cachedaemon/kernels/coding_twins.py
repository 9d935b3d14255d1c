"""A short Python twin of each C kernel that `coding` uses.

A twin takes the same arguments as its kernel and returns the same bytes. It is the kernel's test
oracle, and what runs where the extension could not be built. Arrays cross this boundary as flat
buffers in the machine's byte order, so that the extension needs nothing from NumPy.
"""

from collections import Counter, OrderedDict
from collections.abc import Sequence
from itertools import islice
from operator import or_

import numpy as np
from numpy.typing import NDArray

from cachedaemon.cells.geometry import (
    GENERATION_CELLS,
    MAX_SEATS,
    bits,
)
from cachedaemon.kernels.shuffle_twins import (
    WORD,
    Bytes,
    block_ranks,
    deck_table,
    draws,
    held_cells,
    holders,
)

__all__ = ["Bytes", "block_ranks", "deck_table", "held_cells", "holders"]

_TRIES = 3


def xor(parts: Sequence[Bytes], /) -> bytes:
    total = longest = 0
    for part in parts:
        total ^= int.from_bytes(part, "little")
        longest = max(longest, memoryview(part).nbytes)
    return total.to_bytes(longest, "little")


def _products() -> NDArray[np.uint8]:
    """The multiplication table of GF(256) modulo 0x11d."""
    table = np.zeros((256, 256), np.uint8)
    doubled = np.arange(256)
    for bit in range(8):
        table[np.arange(256) >> bit & 1 == 1] ^= doubled.astype(np.uint8)
        doubled = doubled << 1 ^ (doubled >> 7) * 0x11D
    return table


_PRODUCT = _products()
_INVERSE = (_PRODUCT == 1).argmax(axis=1)
# bytes.translate multiplies a whole cell several times faster than NumPy's indexing does.
_TIMES = [row.tobytes() for row in _PRODUCT]


def coefficients(tag: int, /) -> bytes:
    return bytes(1 + (draw * 255 >> 16) for draw in islice(draws(tag), GENERATION_CELLS))


def _split(data: Bytes, width: int) -> list[bytes]:
    """The cells of a generation, the last one padded."""
    data = bytes(data)
    if not 0 < width <= len(data) <= width * GENERATION_CELLS:
        raise ValueError("a generation is 1 to 64 cells")
    return [data[at : at + width].ljust(width, b"\0") for at in range(0, len(data), width)]


def _combine(row: bytes, cells: list[bytes]) -> bytes:
    terms = b"".join(
        cell.translate(_TIMES[factor]) for factor, cell in zip(row, cells, strict=False)
    )
    return bytes(np.bitwise_xor.reduce(np.frombuffer(terms, np.uint8).reshape(len(cells), -1)))


def _eliminate(unknown: int, tags: Sequence[int]) -> tuple[dict[int, int], NDArray[np.uint8]]:
    """Gauss-Jordan elimination that trades unknown cells, one by one, for combinations.

    Returns which combination took the place of each cell, and for each such cell the row that
    gives it back from the generation with those trades made.
    """
    if not 0 <= unknown <= WORD:
        raise OverflowError("a mask must fit in 64 bits")
    traded: dict[int, int] = {}
    rows = np.zeros((GENERATION_CELLS, GENERATION_CELLS), np.uint8)
    for number, given in enumerate([coefficients(tag) for tag in tags]):
        if not unknown:
            break
        done = list(traded)
        row = np.frombuffer(given, np.uint8).copy()
        substituted = np.bitwise_xor.reduce(_PRODUCT[row[done, None], rows[done]])
        row[done] = 0
        row ^= substituted
        pivot = next((cell for cell in bits(unknown) if row[cell]), None)
        if pivot is None:
            continue
        inverse, row[pivot] = _INVERSE[row[pivot]], 1
        rows[pivot] = _PRODUCT[inverse, row]
        factors, rows[done, pivot] = rows[done, pivot], 0
        rows[done] ^= _PRODUCT[factors[:, None], rows[pivot]]
        traded[pivot] = number
        unknown ^= 1 << pivot
    return traded, rows


def encode(data: Bytes, width: int, tags: Sequence[int], /) -> list[bytes]:
    cells = _split(data, width)
    return [_combine(coefficients(tag), cells) for tag in tags]


def undetermined(unknown: int, tags: Sequence[int], /) -> int:
    traded, _ = _eliminate(unknown, tags)
    return unknown - sum(1 << cell for cell in traded)


def decode(
    data: Bytes, width: int, unknown: int, tags: Sequence[int], combinations: Sequence[Bytes], /
) -> bytes | None:
    cells = _split(data, width)
    if len(tags) != len(combinations) or any(len(each) != width for each in combinations):
        raise ValueError("expected one combination, a cell wide, for each tag")
    unknown &= (1 << len(cells)) - 1
    traded, rows = _eliminate(unknown, tags)
    if len(traded) < unknown.bit_count():
        return None
    sources = [
        bytes(combinations[traded[at]]) if at in traded else cell for at, cell in enumerate(cells)
    ]
    for at in traded:
        cells[at] = _combine(rows[at].tobytes(), sources)
    return b"".join(cells)[: len(data)]


def _company(seats: list[int], masks: list[int]) -> list[int]:
    """The size of each cell's layer, as native/cover_order.c deals them."""
    dealt: Counter[tuple[int, int]] = Counter()
    layers = []
    for seat, mask in zip(reversed(seats), reversed(masks), strict=True):
        dealt[seat, mask] += 1
        layers.append((mask | 1 << seat, dealt[seat, mask]))
    sizes = Counter(layers)
    return [sizes[layer] for layer in reversed(layers)]


class _Queue:
    """One seat's cells, hardest to place first, with the set of them that each other seat holds."""

    def __init__(
        self, numbers: NDArray[np.intp], masks: NDArray[np.uint64], company: NDArray[np.intp]
    ) -> None:
        order = np.lexsort((company, np.bitwise_count(masks)))
        numbers, masks = numbers[order], masks[order]
        self.numbers: list[int] = numbers.tolist()
        self.masks: list[int] = masks.tolist()
        # The unsent places in the order in which they open packets.
        self.openers = OrderedDict.fromkeys(np.lexsort((numbers, np.bitwise_count(masks))).tolist())
        self.left = len(order)
        self.unsent = (1 << self.left) - 1
        columns = (masks >> np.uint64(seat) & np.uint64(1) for seat in range(MAX_SEATS))
        self.held_by = [
            int.from_bytes(np.packbits(column, bitorder="little").tobytes(), "little")
            for column in columns
        ]
        self.fewest = self.masks[0].bit_count()

    def search(self, members: int, candidates: int) -> int:
        """Of the cells that all members hold, the first that most candidates hold, or -1."""
        fitting = self.unsent
        for seat in bits(members):
            fitting &= self.held_by[seat]
        # Entry n has the cells that n or more of the candidates hold.
        keeping = [fitting]
        for seat in bits(candidates):
            more = [cells & self.held_by[seat] for cells in keeping]
            keeping[1:] = map(or_, keeping[1:], more)
            keeping += filter(None, more[-1:])
        return next(bits(keeping[-1]), -1)

    def remove(self, place: int) -> None:
        del self.openers[place]
        self.unsent ^= 1 << place
        self.left -= 1
        self.fewest = self.masks[next(iter(self.openers), 0)].bit_count()


def _fullest(queues: dict[int, _Queue], seats: int) -> int:
    return max(bits(seats), key=lambda seat: queues[seat].left, default=-1)


def _grow(
    queues: dict[int, _Queue], first: int, candidates: int, seat: int, max_members: int
) -> dict[int, int]:
    """The place of the cell of each member that joins `first`, beginning with `seat`."""
    places, kept, members = {}, {}, 1 << first
    while candidates and members.bit_count() < max_members:
        candidates ^= 1 << seat
        if (place := queues[seat].search(members, candidates)) >= 0:
            members |= 1 << seat
            candidates &= queues[seat].masks[place]
            places[seat], kept[seat] = place, candidates
        seat = _fullest(queues, candidates)
    for seat in places:
        if kept[seat] & ~members:
            places[seat] = queues[seat].search(members ^ 1 << seat, 0)
    return places


def _next_packet(queues: dict[int, _Queue], waiting: int, max_members: int) -> dict[int, int]:
    def worth(places: dict[int, int]) -> int:
        masks = (queues[seat].masks[place] for seat, place in places.items())
        return sum(65536 // (1 + mask.bit_count()) for mask in masks)

    first = min(bits(waiting), key=lambda seat: (queues[seat].fewest, -queues[seat].left))
    opener = next(iter(queues[first].openers))
    untried = candidates = queues[first].masks[opener] & waiting
    tries: list[dict[int, int]] = []
    while untried and len(tries) < _TRIES:
        second = _fullest(queues, untried)
        tries.append(_grow(queues, first, candidates, second, max_members))
        untried &= ~sum(1 << seat for seat in {second, *tries[-1]})
    return {first: opener} | max(tries, key=worth, default={})


def cover(seats: Bytes, masks: Bytes, max_members: int, /) -> tuple[bytes, bytes]:
    owners, held = np.frombuffer(seats, np.uint8), np.frombuffer(masks, np.uint64)
    if len(owners) != len(held) or owners.max(initial=0) >= MAX_SEATS or max_members < 1:
        raise ValueError("expected a seat below 64 and a mask for each cell")
    present: list[int] = np.unique(owners).tolist()
    waiting = sum(1 << seat for seat in present)
    held = held & (np.uint64(waiting) ^ np.uint64(1) << owners.astype(np.uint64))
    company = np.array(_company(owners.tolist(), held.tolist()), np.intp)
    queues = {}
    for seat in present:
        numbers = np.flatnonzero(owners == seat)
        queues[seat] = _Queue(numbers, held[numbers], company[numbers])
    recipients, cells = [], []
    while waiting:
        packet = _next_packet(queues, waiting, max_members)
        recipients.append(sum(1 << seat for seat in packet))
        for seat, place in sorted(packet.items()):
            cells.append(queues[seat].numbers[place])
            queues[seat].remove(place)
            if not queues[seat].left:
                waiting ^= 1 << seat
    return np.array(recipients, np.uint64).tobytes(), np.array(cells, np.uint32).tobytes()
