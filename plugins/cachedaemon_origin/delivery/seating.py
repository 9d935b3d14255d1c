"""Choosing who is in the next round, and with which blocks. No I/O.

Up to 64 devices each get a seat and an equal share. A larger crowd takes turns, the longest
unserved first: either a group of similar devices has a round, or each much-wanted file takes a
seat that all its devices share, and is sent once for them all. A few seats in either go out of
turn to the newcomers with the smallest files.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from heapq import nsmallest
from itertools import islice

from cachedaemon.cells.geometry import FULL_LEVEL, MAX_SEATS, MAX_SHARE_CELLS, cell_count
from cachedaemon.protocol.limits import MAX_ROUND_BLOCKS, MAX_SHARE_BLOCKS
from cachedaemon_origin.delivery.backlog import Backlog, WantedBlock

# Bounds the planner's time and memory: 20 full shares.
MAX_ROUND_CELLS = 20 * MAX_SHARE_CELLS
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
class Share:
    blocks: dict[tuple[int, int], Takers] = field(default_factory=dict)
    cells: int = 0

    def extend(self, offers: Iterable[Takers], cells: int, most_blocks: int) -> None:
        """Takes blocks until the share would pass `cells`; an empty share takes at least one."""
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
    shares: list[Share]
    shared_seats: bool
    """Seats stand for files, not devices."""
    everyone: bool
    """No device with waiting blocks is left out."""


def seat(
    backlogs: list[Backlog], packets: int, may_share_seats: bool, plan_seconds: float
) -> Seating:
    """`backlogs` all have waiting blocks. `packets` is how long a round may be, and
    `plan_seconds` about how long its plan may take."""
    plannable = int(plan_seconds * _PLANNER_SPEED / min(len(backlogs), MAX_SEATS) ** 3)
    if len(backlogs) <= MAX_SEATS:
        files = {backlog: list(backlog.waiting) for backlog in backlogs}
        shares = _private_shares(files, min(packets, plannable))
        return Seating(shares, shared_seats=False, everyone=True)

    packets //= 4  # Others are waiting for their turn.
    popular = _popular(backlogs) if may_share_seats else {}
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
        shares = [_crowd_share(n, crowds[n], packets // len(numbers), rows) for n in numbers]
        return Seating(shares, shared_seats=True, everyone=False)
    files = {backlog: [n for n in backlog.waiting if n not in popular] for backlog in backlogs}
    files = {backlog: numbers for backlog, numbers in files.items() if numbers}
    seated = {b: files[b] for b in _group_of(first, files, MAX_SEATS - len(guests))}
    invited = {b: [number] for b, number in guests.items()}
    shares = _private_shares(invited | seated, min(packets, plannable))
    return Seating(shares, shared_seats=False, everyone=False)


def _private_shares(files: dict[Backlog, list[int]], packets: int) -> list[Share]:
    most = min(MAX_SHARE_CELLS, MAX_ROUND_CELLS // len(files))
    cells = min(packets, most)
    blocks = min(MAX_SHARE_BLOCKS, MAX_ROUND_BLOCKS // len(files))
    shares = {backlog: Share() for backlog in files}
    queues = {
        backlog: [[(backlog, wanted)] for wanted in islice(backlog.queue(numbers), blocks)]
        for backlog, numbers in files.items()
    }
    # Half of a share is the front of its own queue, so that every device makes headway in order.
    for backlog, share in shares.items():
        share.extend(queues[backlog], cells // 2, blocks // 2)
    # Blocks that go out anyway come next: a late joiner gets them for nothing.
    going: defaultdict[int, set[int]] = defaultdict(set)
    for number, block in (key for share in shares.values() for key in share.blocks):
        going[number].add(block)
    for backlog, share in shares.items():
        free = (
            [(backlog, backlog.waiting[number].blocks[block])]
            for number in files[backlog]
            for block in sorted(going[number] & backlog.waiting[number].waiting)
        )
        share.extend(free, most, blocks)
        share.extend(queues[backlog], cells, blocks)
    return list(shares.values())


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


def _crowd_share(number: int, crowd: list[Backlog], cells: int, rows: int) -> Share:
    takers: defaultdict[int, Takers] = defaultdict(list)
    for backlog in crowd:
        file = backlog.waiting[number]
        for block in file.waiting:
            takers[block].append((backlog, file.blocks[block]))
    share = Share()
    offers = (takers[block] for block in sorted(takers))
    share.extend(offers, min(cells, MAX_SHARE_CELLS), min(rows, MAX_ROUND_BLOCKS // len(crowd)))
    return share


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
