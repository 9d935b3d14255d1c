"""The packets that each way of delivery needs, not yet in sending order.

Each function delivers every wanted cell of the blocks that it is given. Plain cells come out by
block and then cell, and combinations by generation, which the sending order relies on.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cachedaemon.cells.arrays import bincount, reduceat, repeat
from cachedaemon.cells.geometry import GENERATION_CELLS, MAX_SEATS
from cachedaemon.cells.masks import (
    ONE,
    Masks,
    Numbers,
    bit_counts,
    boundaries,
    lowest_bits,
    set_bits,
    single_bits,
    unions,
)
from cachedaemon.cells.packet_kind import Kind
from cachedaemon.coding.cover import cover
from cachedaemon.coding.plan_records import Demand

GENERATIONS = 4
# A seat that needs fewer combinations than are sent anyway gets this many more, against loss.
SPARE_COMBINATIONS = 2


@dataclass(frozen=True)
class Packets:
    """Packets of one kind."""

    kind: Kind
    recipients: Masks
    # The earliest turn of any block that each packet serves.
    fronts: Numbers
    indices: Numbers


@dataclass(frozen=True)
class Cells:
    """One entry for each seat and cell that it wants."""

    rows: Numbers
    # The cell's place in its block.
    places: Numbers
    # Which of the distinct wanted cells it is, counting by block and then place.
    distinct: Numbers

    def only(self, which: NDArray[np.bool_] | NDArray[np.integer]) -> "Cells":
        return Cells(self.rows[which], self.places[which], self.distinct[which])


class Wants:
    """A demand with one row for each block and seat, in that order, and no row that is empty.

    Blocks are renumbered from 0, and generation g of block b is generation 4b + g.
    """

    def __init__(self, demand: Demand) -> None:
        keys = demand.blocks.astype(np.int64) * MAX_SEATS + demand.seats.astype(np.int64)
        order = np.flatnonzero(demand.wanted.any(axis=1))
        order = order[np.argsort(keys[order], kind="stable")]
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        wanted, rows = demand.wanted[order], order[firsts]
        self.seats: Numbers = demand.seats[rows].astype(np.int64)
        self.starts: Numbers = demand.starts[rows].astype(np.int64)
        self.is_timed = demand.lateness is not None
        turns = demand.starts if demand.lateness is None else demand.lateness
        self.turns: Numbers = reduceat(np.minimum, turns[order].astype(np.int64), firsts)
        self.wanted: Masks = reduceat(np.bitwise_or, wanted, firsts)
        # The most cells that any one device in the seat lacks, in each generation.
        self.needs: Numbers = reduceat(np.maximum, bit_counts(wanted), firsts)

        labels, firsts, self.blocks = np.unique(
            demand.blocks[rows], return_index=True, return_inverse=True
        )
        self.labels: Numbers = labels.astype(np.int64)
        self.files: Numbers = np.unique(demand.files[rows[firsts]], return_inverse=True)[1]
        self.fronts: Numbers = reduceat(np.minimum, self.turns, firsts)
        self.union: Masks = reduceat(np.bitwise_or, self.wanted, firsts).ravel()
        # What each generation costs by linear delivery.
        self.costs: Numbers = reduceat(np.maximum, self.needs, firsts).ravel()
        self._keys = self.blocks * MAX_SEATS + self.seats
        self._first_distinct = boundaries(bit_counts(self.union))

    def cells(self, wanted: Masks) -> Cells:
        """The cells of `wanted`, which is a part of `self.wanted`."""
        words, bits = set_bits(wanted)
        generations = (self.blocks[:, None] * GENERATIONS + np.arange(GENERATIONS)).ravel()[words]
        before = bit_counts(self.union[generations] & single_bits(bits) - ONE)
        places = (words & 3) * GENERATION_CELLS + bits
        return Cells(words >> 2, places, self._first_distinct[generations] + before)

    def wanters(self, cells: Cells) -> Masks:
        """For each distinct cell, the seats that want it among `cells`."""
        seats = single_bits(self.seats)[cells.rows]
        return unions(int(self._first_distinct[-1]), cells.distinct, seats)

    def to_lowest(self, kind: Kind, recipients: Masks, blocks: Numbers, places: Numbers) -> Packets:
        """Packets with one index each, in the portion of their lowest recipient."""
        rows = np.searchsorted(self._keys, blocks * MAX_SEATS + lowest_bits(recipients))
        return Packets(kind, recipients, self.fronts[blocks], self.starts[rows] + places)


def uncoded(wants: Wants) -> list[Packets]:
    """Each wanted cell once, to all the seats that want it."""
    return [_plain(wants, wants.cells(wants.wanted))]


def _plain(wants: Wants, cells: Cells) -> Packets:
    """Each distinct cell once, to all the seats that want it among `cells`."""
    recipients = wants.wanters(cells)
    sent = np.flatnonzero(recipients)
    entries = np.empty(len(recipients), np.int64)
    entries[cells.distinct] = np.arange(len(cells.distinct))
    entries = entries[sent]
    blocks = wants.blocks[cells.rows[entries]]
    return wants.to_lowest(Kind.PLAIN, recipients[sent], blocks, cells.places[entries])


def linear(wants: Wants, chosen: NDArray[np.bool_]) -> list[Packets]:
    """Combinations for the `chosen` blocks, or plain cells where they do as well."""
    costs = wants.costs * repeat(chosen, GENERATIONS)
    as_plain = costs == bit_counts(wants.union)
    plain = _plain(wants, wants.cells(wants.wanted * as_plain.reshape(-1, 4)[wants.blocks]))

    costs[as_plain] = 0
    edges = boundaries(costs)
    reach = np.minimum(wants.needs + SPARE_COMBINATIONS, costs.reshape(-1, 4)[wants.blocks])
    rows, quarters = np.nonzero(reach * wants.needs)
    firsts = edges[wants.blocks[rows] * GENERATIONS + quarters]
    # A seat's bit goes on at the generation's first combination and off after its own last.
    seats, size = single_bits(wants.seats[rows]), int(edges[-1]) + 1
    changes = unions(size, firsts, seats) - unions(size, firsts + reach[rows, quarters], seats)
    generations = repeat(np.arange(len(costs)), costs)
    blocks, places = generations >> 2, (generations & 3) * GENERATION_CELLS
    return [plain, wants.to_lowest(Kind.LINEAR, np.cumsum(changes[:-1]), blocks, places)]


class Xor:
    """XOR delivery of any choice of a round's blocks, and a quick floor under its cost."""

    def __init__(self, wants: Wants, holders: Masks) -> None:
        self._wants = wants
        self._cells = cells = wants.cells(wants.wanted)
        self._blocks = wants.blocks[cells.rows]
        wanters = wants.wanters(cells)[cells.distinct]
        self._takers_of = np.bitwise_count(wanters)
        # A seat that asks for a cell lacks it, whatever its level says.
        self._holders = holders[wants.labels[self._blocks], cells.places] & ~wanters

    @cached_property
    def floors(self) -> NDArray[np.float64]:
        """For each block, the least that its cells can add to the number of packets."""
        return self._floors(np.ones(len(self._wants.labels), np.bool_))

    def floor(self, chosen: NDArray[np.bool_]) -> float:
        """No cover of the `chosen` blocks has fewer packets than this."""
        return float((self.floors if chosen.all() else self._floors(chosen))[chosen].sum())

    def _floors(self, chosen: NDArray[np.bool_]) -> NDArray[np.float64]:
        # A cell shares its packet either with its holders or, sent plain, with its other wanters.
        members = np.maximum(np.bitwise_count(self._useful(chosen)) + 1, self._takers_of)
        return bincount(self._blocks, 1 / members, len(chosen))

    def _useful(self, chosen: NDArray[np.bool_]) -> Masks:
        """Each cell's holders among the seats that want some of the `chosen` blocks."""
        seats = self._wants.seats[chosen[self._wants.blocks]]
        useful: Masks = self._holders & np.bitwise_or.reduce(single_bits(seats))
        return useful

    def packets(self, chosen: NDArray[np.bool_]) -> list[Packets]:
        wants, cells, holders = self._wants, self._cells, self._useful(chosen)
        if not chosen.all():
            kept = chosen[self._blocks]
            cells, holders = cells.only(kept), holders[kept]
        if not holders.any():
            return [_plain(wants, cells)]
        lateness = wants.turns[cells.rows].astype(np.uint8) if wants.is_timed else None
        found = cover(wants.seats[cells.rows], holders, lateness)
        sizes = bit_counts(found.recipients)
        coded = sizes > 1
        in_xor = repeat(coded, sizes)
        members = found.cells[in_xor].astype(np.int64)
        rows = cells.rows[members]
        starts = wants.starts[rows]
        turns = wants.turns[rows] if wants.is_timed else starts
        fronts = reduceat(np.minimum, turns, boundaries(sizes[coded])[:-1])
        return [
            _plain(wants, cells.only(found.cells[~in_xor])),
            Packets(Kind.XOR, found.recipients[coded], fronts, starts + cells.places[members]),
        ]
