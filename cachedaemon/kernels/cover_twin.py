"""The twin of the clique cover, `native/cover.c`."""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator
from operator import or_

import numpy as np
from numpy.typing import NDArray

from cachedaemon.cells.geometry import MAX_SEATS, bits
from cachedaemon.kernels.shuffle_twins import Bytes

_SHORT_ROUND, _SHORT_ROUND_STEPS, _LONG_ROUND_STEPS = 65_536, 64, 20
_HOLDER_EASE = 4

# By seat: the place of its cell in its queue.
_Places = dict[int, int]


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
        self,
        numbers: NDArray[np.intp],
        masks: NDArray[np.uint64],
        company: NDArray[np.intp],
        lateness: NDArray[np.int64],
    ) -> None:
        held = np.bitwise_count(masks).astype(np.int64)
        order = np.lexsort((company, held, _HOLDER_EASE * held + lateness))
        numbers, masks, held, lateness = numbers[order], masks[order], held[order], lateness[order]
        self.numbers: list[int] = numbers.tolist()
        self.masks: list[int] = masks.tolist()
        self.eases: list[int] = (_HOLDER_EASE * held + lateness).tolist()
        self._openers_eases: list[int] = (lateness << 8 | held).tolist()
        self._opening_order: list[int] = np.lexsort((numbers, held, lateness)).tolist()
        # The unsent places that are still to open a packet in this pass.
        self.openers: OrderedDict[int, None] = OrderedDict()
        self.left = len(order)
        self.unsent = (1 << self.left) - 1
        columns = (masks >> np.uint64(seat) & np.uint64(1) for seat in range(MAX_SEATS))
        self.held_by = [
            int.from_bytes(np.packbits(column, bitorder="little").tobytes(), "little")
            for column in columns
        ]

    def begin_pass(self) -> None:
        unsent = (place for place in self._opening_order if self.unsent >> place & 1)
        self.openers = OrderedDict.fromkeys(unsent)

    def urgency(self) -> tuple[int, int]:
        return -self._openers_eases[next(iter(self.openers))], self.left

    def first_fit(self, seats: int) -> int:
        """The first cell that all these seats hold, or -1."""
        fitting = self.unsent
        for seat in bits(seats):
            fitting &= self.held_by[seat]
        return (fitting & -fitting).bit_length() - 1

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
        self.openers.pop(place, None)
        self.unsent ^= 1 << place
        self.left -= 1


def _fullest(queues: dict[int, _Queue], seats: int) -> int:
    return max(bits(seats), key=lambda seat: queues[seat].left)


def _grow(queues: dict[int, _Queue], first: int, candidates: int, max_members: int) -> _Places:
    """The members that join `first`."""
    places, kept, members = {}, {}, 1 << first
    while candidates and members.bit_count() < max_members:
        seat = _fullest(queues, candidates)
        candidates ^= 1 << seat
        if (place := queues[seat].search(members, candidates)) >= 0:
            members |= 1 << seat
            candidates &= queues[seat].masks[place]
            places[seat], kept[seat] = place, candidates
    for seat in places:
        if kept[seat] & ~members:
            places[seat] = queues[seat].first_fit(members ^ 1 << seat)
    return places


def _improve(
    queues: dict[int, _Queue], best: _Places, first: int, seats: int, max_members: int, steps: int
) -> _Places:
    """Search the sets of `seats`, depth first, for better members to join `first`."""

    def worth(places: _Places) -> int:
        eases = (queues[seat].eases[place] for seat, place in places.items())
        return sum(65536 * _HOLDER_EASE // (_HOLDER_EASE + ease) for ease in eases)

    def fits(seats: Iterable[int], members: int) -> _Places:
        found = ((seat, queues[seat].first_fit(members & ~(1 << seat))) for seat in seats)
        return {seat: place for seat, place in found if place >= 0}

    best_worth = worth(best)

    def branch(joined: _Places, members: int, seats: Iterable[int]) -> None:
        nonlocal best, best_worth, steps
        candidates = fits(seats, members)
        bound = worth(joined | candidates)
        while candidates and steps and bound > best_worth and members.bit_count() < max_members:
            steps -= 1
            seat = max(candidates, key=lambda seat: queues[seat].left)
            bound -= worth({seat: candidates.pop(seat)})
            larger = fits([*joined, seat], members | 1 << seat)
            if len(larger) > len(joined):
                if worth(larger) > best_worth:
                    best, best_worth = larger, worth(larger)
                branch(larger, members | 1 << seat, candidates)

    branch({}, 1 << first, bits(seats))
    return best


def _packets(queues: dict[int, _Queue], max_members: int, short: bool) -> Iterator[_Places]:
    waiting = sum(1 << seat for seat in queues)
    steps = _SHORT_ROUND_STEPS if short else _LONG_ROUND_STEPS
    for choosy in (short, False):
        for queue in queues.values():
            queue.begin_pass()
        usual = 0
        while opening := [seat for seat, queue in queues.items() if queue.openers]:
            first = max(opening, key=lambda seat: queues[seat].urgency())
            opener, _ = queues[first].openers.popitem(last=False)
            candidates = queues[first].masks[opener] & waiting
            joined = _grow(queues, first, candidates, max_members)
            if len(joined) < candidates.bit_count():
                joined = _improve(queues, joined, first, candidates, max_members, steps)
            size = 1 + len(joined)
            usual += size * 256 - usual // 256
            if choosy and len(joined) < candidates.bit_count() and size * 65536 + 16384 < usual:
                continue
            packet = {first: opener} | joined
            for seat, place in packet.items():
                queues[seat].remove(place)
                if not queues[seat].left:
                    waiting ^= 1 << seat
            yield packet


def cover(
    seats: Bytes, masks: Bytes, max_members: int, lateness: Bytes = b"", /
) -> tuple[bytes, bytes]:
    owners, held = np.frombuffer(seats, np.uint8), np.frombuffer(masks, np.uint64)
    if len(owners) != len(held) or owners.max(initial=0) >= MAX_SEATS or max_members < 1:
        raise ValueError("expected a seat below 64 and a mask for each cell")
    if len(lateness) not in (0, len(owners)):
        raise ValueError("expected a lateness for each cell, or for none")
    late = np.frombuffer(lateness or bytes(len(owners)), np.uint8).astype(np.int64)
    present: list[int] = np.unique(owners).tolist()
    waiting = sum(1 << seat for seat in present)
    held = held & (np.uint64(waiting) ^ np.uint64(1) << owners.astype(np.uint64))
    company = np.array(_company(owners.tolist(), held.tolist()), np.intp)
    queues = {}
    for seat in present:
        numbers = np.flatnonzero(owners == seat)
        queues[seat] = _Queue(numbers, held[numbers], company[numbers], late[numbers])
    recipients: list[int] = []
    cells: list[int] = []
    for packet in _packets(queues, max_members, len(owners) <= _SHORT_ROUND and not lateness):
        recipients.append(sum(1 << seat for seat in packet))
        cells += (queues[seat].numbers[place] for seat, place in sorted(packet.items()))
    return np.array(recipients, np.uint64).tobytes(), np.array(cells, np.uint32).tobytes()
