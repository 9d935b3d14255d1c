"""One round, from the moment its blocks are chosen until every member has reported. No I/O."""

from bisect import bisect_right
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cachedaemon.cells.geometry import BLOCK_CELLS, MASK_BYTES, all_cells, cell_count
from cachedaemon.coding import placement, planner
from cachedaemon.coding.policy import Policy
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.manifest import Manifest
from cachedaemon.protocol.messages import join_masks, split_masks
from cachedaemon.protocol.portions import Portions, Slot
from cachedaemon_origin.delivery.backlog import Backlog, WantedBlock
from cachedaemon_origin.delivery.seating import Seating
from cachedaemon_origin.delivery.timetable import Timetable


class Row(NamedTuple):
    """One block that one device wants."""

    backlog: Backlog
    wanted: WantedBlock
    place: int
    cells: int


class Mark(NamedTuple):
    """When the packets before `sequence` had gone out, and the link's byte count by then."""

    sequence: int
    time: float
    link_bytes: int


@dataclass(eq=False)
class RoundMember:
    backlog: Backlog
    seats: int = 0
    rows: list[Row] = field(default_factory=list)
    # As of its last progress message:
    sequence: int = 0
    packets: int = 0
    heard_at: float | None = None


def _flags(masks: list[int]) -> NDArray[np.bool_]:
    packed = np.frombuffer(join_masks(masks), np.uint8).reshape(-1, MASK_BYTES)
    return np.unpackbits(packed, axis=1, bitorder="little").view(np.bool_)


class Round:
    """Making one takes its cells out of the backlogs. `make_plan` then needs nothing else, so it
    can run on another thread while the backlogs change."""

    plan: planner.Plan
    demand: planner.Demand

    def __init__(
        self,
        number: int,
        key: bytes,
        seating: Seating,
        timetable: Timetable,
        manifest: Manifest,
        fill: bool,
    ) -> None:
        self.number, self.key, self.fill = number, key, fill
        self.counted_bytes = 0
        self.crowd_seats = seating.crowd_seats
        self.rows: list[Row] = []
        self.members: dict[str, RoundMember] = {}
        """Those that have yet to report."""
        self.contents: dict[int, Content] = {}
        slots: list[Slot] = []
        for seat, portion in enumerate(seating.portions):
            for (content_number, block), takers in portion.blocks.items():
                for backlog, wanted in takers:
                    row = Row(backlog, wanted, len(slots), backlog.fly(wanted, number))
                    member = self.members.get(backlog.peer.id) or RoundMember(backlog)
                    self.members[backlog.peer.id] = member
                    member.seats |= 1 << seat
                    member.rows.append(row)
                    self.rows.append(row)
                self.contents[content_number] = wanted.content
                slots.append(Slot(seat, content_number, block, cell_count(wanted.length)))
        self.portions = Portions(slots)
        self.devices = len(self.members)
        self.soonest_due = timetable.soonest
        self._lateness = timetable.lateness([row.wanted for row in self.rows])
        self._peers = [member.backlog.peer for member in self.members.values()]
        self._levels = [peer.levels for peer in self._peers]
        # Whatever a device claims, its cache holds no more than the catalog.
        total = manifest.total_bytes
        cache_size = sum(min(peer.cache_size, total) for peer in self._peers) / self.devices
        self._cached_files = cache_size * len(manifest.entries) / max(total, 1)
        self._blocks: dict[tuple[int, int], int] = {}
        for slot in slots:
            self._blocks.setdefault((slot.number, slot.block), len(self._blocks))
        self._received = [] if self.crowd_seats or fill else self._already_received()

        self.key_holders: set[str] = set()
        self.sent = 0
        self.stop = 0
        """How many of the planned packets go out."""
        self.marks: list[Mark] = []
        self.review_at = float("inf")
        self.ended_at: float | None = None
        self.reminded = False

    def make_plan(self, policy: Policy) -> None:
        slots = [self.portions.slots[row.place] for row in self.rows]
        masks = [row.cells for row in self.rows]
        self.demand = planner.Demand(
            seats=np.array([slot.seat for slot in slots]),
            blocks=np.array([self._blocks[slot.number, slot.block] for slot in slots]),
            files=np.array([slot.number for slot in slots]),
            starts=self.portions.starts[[row.place for row in self.rows]],
            wanted=np.frombuffer(join_masks(masks), "<u8").reshape(len(masks), -1),
            holders=None if self.crowd_seats or self.fill else self._holders(),
            lateness=self._lateness,
        )
        self.plan = planner.plan(self.demand, policy, self._cached_files)
        self.stop = len(self.plan.kinds)

    def cut(self, stop: int) -> None:
        """Ends the round early. What it no longer carries is waiting again at once."""
        if stop >= self.stop:
            return
        self.stop = stop
        carried = planner.carried(self.demand, self.plan, stop).astype("<u8").tobytes()
        for row, cells in zip(self.rows, split_masks(carried, len(self.rows)), strict=True):
            row.backlog.ground(row.wanted, self.number, cells)

    def addressed(self, seats: int, first: int, last: int) -> int:
        """How many packets in that stretch are for these seats."""
        return int(np.count_nonzero(self.plan.recipients[first:last] & np.uint64(seats)))

    def has_company(self, member: RoundMember) -> bool:
        """Whether another member has reported progress as lately as it could have. Seats take
        turns at the link, a stretch at a time, and have nothing to say in between."""
        lately = self.sent - 2 * planner.STRETCH_PACKETS * self.portions.seats
        return any(
            other is not member and other.sequence > lately for other in self.members.values()
        )

    def mark_of(self, sequence: int) -> Mark:
        """The mark made when that packet went out."""
        place = bisect_right(self.marks, sequence, key=lambda mark: mark.sequence)
        return self.marks[min(place, len(self.marks) - 1)]

    def bytes_between(self, first: int, last: int) -> int:
        """About what that stretch of packets put on the link."""
        before, after = self.mark_of(first - 1), self.mark_of(last)
        if after.sequence == before.sequence:
            before = self.marks[0]
        packets = max(1, after.sequence - before.sequence)
        return (after.link_bytes - before.link_bytes) * (last - first) // packets

    def _already_received(self) -> list[tuple[int, int, int]]:
        """Each (block, seat, cells) that a device has from earlier rounds, or from its cache."""
        wanted_blocks: dict[int, list[tuple[int, int]]] = {}
        for (number, block), index in self._blocks.items():
            wanted_blocks.setdefault(number, []).append((block, index))
        received = []
        for seat, member in enumerate(self.members.values()):
            files = member.backlog.files
            for number in files.keys() & wanted_blocks.keys():
                file = files[number]
                for block, index in wanted_blocks[number]:
                    wanted = file.blocks.get(block)
                    if block in file.done:
                        received.append((index, seat, (1 << BLOCK_CELLS) - 1))
                    elif wanted and wanted.has_received and not wanted.combined:
                        received.append((index, seat, all_cells(wanted.length) & ~wanted.lacks))
        return received

    def _holders(self) -> NDArray[np.uint64]:
        numbers = [number for number, _ in self._blocks]
        holders = placement.holders(
            [peer.seed for peer in self._peers],
            np.array([levels.at(numbers) for levels in self._levels]),
            [self.contents[number].id for number in numbers],
            [block for _, block in self._blocks],
        )
        if not self._received:
            return holders
        holders = holders.copy()
        for seat in range(self.devices):
            if own := [(index, cells) for index, s, cells in self._received if s == seat]:
                flags = _flags([cells for _, cells in own])
                holders[[index for index, _ in own]] |= flags * np.uint64(1 << seat)
        return holders
