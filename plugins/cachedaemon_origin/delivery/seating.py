"""Choosing who is in the next round, and with which blocks. No I/O.

Up to 64 devices each get a seat and an equal portion. A larger crowd takes turns, the longest
unserved first: either a group of similar devices has a round, or each much-wanted file takes a
seat that all its devices share, and is sent once for them all. A few seats in either go out of
turn to the newcomers with the smallest files.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from heapq import nsmallest
from itertools import islice

from cachedaemon.cells.geometry import (
    BLOCK_CELLS,
    FULL_LEVEL,
    MAX_PORTION_CELLS,
    MAX_SEATS,
    cell_count,
)
from cachedaemon.protocol.limits import MAX_PORTION_BLOCKS, MAX_ROUND_BLOCKS
from cachedaemon_origin.delivery.backlog import Backlog, WantedBlock
from cachedaemon_origin.delivery.timetable import Timetable

# Bounds the planner's time and memory: 20 full portions.
MAX_ROUND_CELLS = 20 * MAX_PORTION_CELLS
# A round among 64 devices that cache a part q costs each about 1 / (40 q) of what it lacks. So a
# file is cheaper alone, as combinations, once 40 q devices want it.
_CROWD_FACTOR = 40
# The planner places about this many cells a second, over the square of the number of seats.
_PLANNER_SPEED = 2e9
_FILES_SURVEYED = 256
_GUESTS = 8

Takers = list[tuple[Backlog, WantedBlock]]
"""The devices that share one block of one seat."""


@dataclass
class Portion:
    blocks: dict[tuple[int, int], Takers] = field(default_factory=dict)
    cells: int = 0

    def extend(self, offers: Iterable[Takers], cells: int, most_blocks: int) -> None:
        """Takes blocks until it would pass `cells`; an empty portion takes at least one."""
        for takers in offers:
            wanted = takers[0][1]
            key, size = (wanted.content.number, wanted.block), cell_count(wanted.length)
            if key in self.blocks:
                continue
            if self.blocks and (self.cells + size > cells or len(self.blocks) >= most_blocks):
                return
            self.blocks[key] = takers
            self.cells += size


@dataclass(frozen=True)
class Seating:
    portions: list[Portion]
    crowd_seats: bool
    """Seats stand for files, not devices."""
    everyone: bool
    """No device with waiting blocks is left out."""


def seat(
    backlogs: list[Backlog],
    timetable: Timetable,
    packets: int,
    may_crowd_seats: bool,
    plan_seconds: float,
) -> Seating:
    """`backlogs` all have waiting blocks. `packets` is how long a round may be, and
    `plan_seconds` about how long its plan may take."""
    plannable = int(plan_seconds * _PLANNER_SPEED / min(len(backlogs), MAX_SEATS) ** 3)
    if len(backlogs) <= MAX_SEATS:
        files = {backlog: list(backlog.waiting) for backlog in backlogs}
        portions = _private_portions(files, timetable, min(packets, plannable))
        return Seating(portions, crowd_seats=False, everyone=True)

    packets //= 4  # Others are waiting for their turn.
    popular = _popular(backlogs) if may_crowd_seats else {}
    newcomers = [backlog for backlog in backlogs if backlog.is_new]
    guests = {
        b: b.smallest_want[1] for b in nsmallest(_GUESTS, newcomers, lambda b: b.smallest_want[0])
    }
    first = min(backlogs, key=lambda backlog: backlog.served_at)
    if next(iter(first.waiting)) in popular:
        turns = sorted(popular, key=lambda number: min(b.served_at for b in popular[number]))
        numbers = list(dict.fromkeys([*guests.values(), *turns]))[:MAX_SEATS]
        crowds = {n: popular.get(n) or [b for b in backlogs if n in b.waiting] for n in numbers}
        rows = MAX_ROUND_BLOCKS // len(numbers)
        portions = [_crowd_portion(n, crowds[n], packets // len(numbers), rows) for n in numbers]
        return Seating(portions, crowd_seats=True, everyone=False)
    files = {backlog: [n for n in backlog.waiting if n not in popular] for backlog in backlogs}
    files = {backlog: numbers for backlog, numbers in files.items() if numbers}
    seated = {b: files[b] for b in _group_of(first, files, MAX_SEATS - len(guests))}
    invited = {b: [number] for b, number in guests.items()}
    portions = _private_portions(invited | seated, timetable, min(packets, plannable))
    return Seating(portions, crowd_seats=False, everyone=False)


def seat_in_step(backlogs: list[Backlog], packets: int) -> Seating:
    """For fills, which ask in catalog order, a stretch at a time. Those furthest behind go first,
    and nothing is sent beyond what they have asked for, so all come to want the same blocks."""
    keys = {
        backlog: [(n, block) for n, file in backlog.waiting.items() for block in file.waiting]
        for backlog in backlogs
    }
    seated = nsmallest(MAX_SEATS, backlogs, key=lambda backlog: min(keys[backlog]))
    horizon = min(max(keys[backlog]) for backlog in seated)
    going = sorted({key for backlog in seated for key in keys[backlog] if key <= horizon})
    portions = {backlog: Portion() for backlog in seated}
    cells, most = 0, min(packets, MAX_PORTION_CELLS - BLOCK_CELLS)
    for number, block in going[: min(MAX_PORTION_BLOCKS, MAX_ROUND_BLOCKS // len(seated))]:
        for backlog, portion in portions.items():
            if (wanted := backlog.find(number, block)) and wanted.waiting:
                portion.blocks[number, block] = [(backlog, wanted)]
                length = wanted.length
        if (cells := cells + cell_count(length)) >= most:
            break
    return Seating([p for p in portions.values() if p.blocks], crowd_seats=False, everyone=False)


def _private_portions(
    files: dict[Backlog, list[int]], timetable: Timetable, packets: int
) -> list[Portion]:
    most = min(MAX_PORTION_CELLS, MAX_ROUND_CELLS // len(files))
    cells = min(packets, most)
    blocks = min(MAX_PORTION_BLOCKS, MAX_ROUND_BLOCKS // len(files))
    portions = {backlog: Portion() for backlog in files}
    queues = {
        backlog: [
            [(backlog, wanted)] for wanted in islice(timetable.queue(backlog, numbers), blocks)
        ]
        for backlog, numbers in files.items()
    }
    # Half of a portion is the front of its own queue, so that every device makes headway in order.
    for backlog, portion in portions.items():
        portion.extend(queues[backlog], cells // 2, blocks // 2)
    # Blocks that go out anyway come next: a late joiner gets them for nothing.
    going: defaultdict[int, set[int]] = defaultdict(set)
    for number, block in (key for portion in portions.values() for key in portion.blocks):
        going[number].add(block)
    for backlog, portion in portions.items():
        free = (
            [(backlog, backlog.waiting[number].blocks[block])]
            for number in files[backlog]
            for block in sorted(going[number] & backlog.waiting[number].waiting)
        )
        portion.extend(free, most, blocks)
        portion.extend(queues[backlog], cells, blocks)
    return list(portions.values())


def _popular(backlogs: list[Backlog]) -> dict[int, list[Backlog]]:
    wanters: defaultdict[int, list[Backlog]] = defaultdict(list)
    for backlog in backlogs:
        for number in islice(backlog.waiting, _FILES_SURVEYED):
            wanters[number].append(backlog)
    numbers = list(wanters)
    sample = backlogs[:: len(backlogs) // MAX_SEATS]
    levels = sum(backlog.peer.levels.at(numbers) / len(sample) for backlog in sample)
    enough = (levels * _CROWD_FACTOR / FULL_LEVEL).clip(min=2)  # type: ignore[union-attr]
    return {n: wanters[n] for n, few in zip(numbers, enough, strict=True) if len(wanters[n]) >= few}


def _crowd_portion(number: int, crowd: list[Backlog], cells: int, rows: int) -> Portion:
    takers: defaultdict[int, Takers] = defaultdict(list)
    for backlog in crowd:
        file = backlog.waiting[number]
        for block in file.waiting:
            takers[block].append((backlog, file.blocks[block]))
    portion = Portion()
    offers = (takers[block] for block in sorted(takers))
    portion.extend(offers, min(cells, MAX_PORTION_CELLS), min(rows, MAX_ROUND_BLOCKS // len(crowd)))
    return portion


def _group_of(first: Backlog, files: dict[Backlog, list[int]], most: int) -> list[Backlog]:
    """Like caches code best together, and devices that want one file can share its packets."""
    kinds: defaultdict[tuple[float, int], list[Backlog]] = defaultdict(list)
    for backlog in sorted(files, key=lambda backlog: backlog.served_at):
        kinds[backlog.peer.mean_level // 32, files[backlog][0]].append(backlog)
    band, number = first.peer.mean_level // 32, files[first][0]
    group: list[Backlog] = []
    for kind in sorted(
        kinds, key=lambda k: (abs(k[0] - band), k[1] != number, kinds[k][0].served_at)
    ):
        if not group or len(group) + len(kinds[kind]) <= most:  # or its file would be sent twice
            group += kinds[kind][:most]
    return group
