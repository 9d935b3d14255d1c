"""What one device still wants. No I/O.

Each cell that a device lacks is either waiting, or flying in a round that the device has not yet
reported on. A report says exactly what is still missing, so any mistake lasts one round.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from typing import NamedTuple

from cachedaemon.cells.geometry import (
    BLOCK_BYTES,
    FULL_LEVEL,
    all_cells,
    block_count,
    block_size,
    cell_count,
    mask_size,
)
from cachedaemon.coding.placement import held_mask
from cachedaemon.errors import PeerError
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.limits import MAX_WANTED_BLOCKS
from cachedaemon.protocol.messages import Deadline, Span, split_masks
from cachedaemon_origin.delivery.baselines import Baselines

_MOST_FRUITLESS_ROUNDS = 6
# Enough for a link that loses two packets in three.
_MOST_SENDINGS = 3
# A device that comes to a link in mid-transfer names its wants within this time.
_RESUME_SECONDS = 1.0
# A block for a reader of unknown rate is taken to be due no sooner than this, until a round is
# drafted and its timetable estimates that rate.
_UNPACED_SECONDS = 4.0


@dataclass(eq=False)
class Peer:
    """A connected device, as far as planning needs to know it."""

    id: str
    seed: int
    cache_size: int
    levels: Levels
    mean_level: float = 0.0
    interrupted: dict[int, "WantedFile"] = field(default_factory=dict)
    """What it wanted when it last left a link."""
    baselines: Baselines = field(default_factory=Baselines)


class Due(NamedTuple):
    time: float
    unpaced_bytes: int = 0
    """A reader of unknown rate takes this many after that time, before it needs the block."""


@dataclass(slots=True, eq=False)
class WantedBlock:
    content: Content
    block: int
    length: int
    uncached_bytes: int
    lacks: int
    waiting: int
    due: Due | None = None
    flying: dict[int, int] = field(default_factory=dict)
    """The cells in each unreported round."""
    combined: bool = False
    """Whether it was ever sent combinations. If so, a cell not lacked may yet be unsolved."""
    fruitless_rounds: int = 0
    sent_cells: int = 0

    @property
    def hopeless(self) -> bool:
        """Rounds do not get it through, or so its device says. Either way they stop trying."""
        return (
            self.fruitless_rounds >= _MOST_FRUITLESS_ROUNDS
            or self.sent_cells >= _MOST_SENDINGS * cell_count(self.length) + _MOST_FRUITLESS_ROUNDS
        )

    @property
    def has_received(self) -> bool:
        return mask_size(self.length, self.lacks) < self.uncached_bytes


@dataclass(slots=True, eq=False)
class WantedFile:
    blocks: dict[int, WantedBlock] = field(default_factory=dict)
    waiting: set[int] = field(default_factory=set)
    done: set[int] = field(default_factory=set)
    """Blocks that the device has received whole, and so holds for coding."""

    @property
    def stalled(self) -> bool:
        """No round under way has anything for it."""
        return not any(block.flying for block in self.blocks.values())


class Backlog:
    def __init__(self, peer: Peer, now: float) -> None:
        self.peer = peer
        self.files: dict[int, WantedFile] = {}
        self.waiting: dict[int, WantedFile] = {}
        """The files that have a waiting block."""
        self.timed: dict[WantedBlock, None] = {}
        """The blocks that have a deadline."""
        self.served_at = self.bulk_served_at = now
        self.active_at = now
        """When a device that fills was last seen to want something, or was told to start."""
        self.is_new = False
        """Since its last round, it has made a request on a busy link."""
        self._blocks = 0
        self._joined_at = now
        self._interrupted, peer.interrupted = peer.interrupted, {}

    @property
    def smallest_want(self) -> tuple[int, int]:
        """The size and the number of its smallest waiting file."""
        return min((next(iter(f.blocks.values())).content.size, n) for n, f in self.waiting.items())

    def is_resuming(self, now: float) -> bool:
        return now < self._joined_at + _RESUME_SECONDS

    def recall(self, numbers: Iterable[int]) -> None:
        """Wants say only what is lacked. This restores what else was known of these files before
        the device left its link: the blocks that it has whole, and those with unsolved cells."""
        for number in self.files.keys() & self._interrupted.keys() & set(numbers):
            file, before = self.files[number], self._interrupted[number]
            file.done |= before.done - file.blocks.keys()
            for block in file.blocks.keys() & before.blocks.keys():
                file.blocks[block].combined |= before.blocks[block].combined

    def want(self, content: Content, span: Span) -> int:
        """Returns the bytes of the blocks that the device turned out to have cached whole."""
        if span.blocks.stop > block_count(content.size):
            raise PeerError("it wants blocks past the end of a file")
        given = split_masks(span.missing, span.count) if span.missing else None
        cached_bytes = 0
        for block in span.blocks:
            length = block_size(content.size, block)
            uncached = all_cells(length) if span.level < FULL_LEVEL else 0
            if uncached and span.level:
                uncached &= ~held_mask(self.peer.seed, content.id, block, span.level)
            lacks = given[block - span.first] & all_cells(length) if given else uncached
            if self.find(content.number, block):
                continue
            if lacks:
                size = mask_size(length, uncached)
                self._add(WantedBlock(content, block, length, size, lacks, lacks))
            elif not uncached:
                cached_bytes += length
        return cached_bytes

    def set_deadline(self, deadline: Deadline, now: float) -> float:
        """Returns the soonest that it brings any block forward to."""
        soonest = math.inf
        for block in deadline.blocks if deadline.number in self.files else ():
            if not (wanted := self.find(deadline.number, block)):
                continue
            if deadline.due_ms is None:
                wanted.due = None
                self.timed.pop(wanted, None)
                continue
            time = now + deadline.due_ms / 1000
            lead = max(0, deadline.lead + (block - deadline.first) * BLOCK_BYTES)
            due = Due(time + lead / deadline.rate) if deadline.rate else Due(time, lead)
            if not wanted.due or due.time < wanted.due.time - 1:
                earliest = now + _UNPACED_SECONDS if due.unpaced_bytes else now
                soonest = min(soonest, max(due.time, earliest))
            wanted.due, self.timed[wanted] = due, None
        return soonest

    def first_untimed(self) -> WantedBlock | None:
        for file in self.waiting.values():
            if blocks := [block for block in file.waiting if not file.blocks[block].due]:
                return file.blocks[min(blocks)]
        return None

    def find(self, number: int, block: int) -> WantedBlock | None:
        file = self.files.get(number)
        return file.blocks.get(block) if file else None

    def cancel(self, number: int, blocks: range | None = None) -> bool:
        """Forgets those blocks, or the whole file. Says whether any of it was flying."""
        file = self.files.get(number, WantedFile())
        named = file.blocks if blocks is None else blocks
        gone = [file.blocks[block] for block in named if block in file.blocks]
        for wanted in gone:
            self._remove(wanted)
        return any(wanted.flying for wanted in gone)

    def queue(self, numbers: Iterable[int]) -> Iterator[WantedBlock]:
        """The waiting blocks of these files: one of each file in turn."""
        files = [self.waiting[number] for number in numbers]
        lists = [[file.blocks[block] for block in sorted(file.waiting)] for file in files]
        while lists:
            # Taken in stretches, so that one long file among many short ones costs no padding.
            depth = min(map(len, lists))
            turns = zip(*lists, strict=False)
            yield from (wanted for turn in turns for wanted in turn)
            lists = [blocks[depth:] for blocks in lists if len(blocks) > depth]

    def fly(self, wanted: WantedBlock, round_number: int) -> int:
        """Moves a block's waiting cells into a round, and returns them."""
        cells = wanted.flying[round_number] = wanted.waiting
        self._set_waiting(wanted, 0)
        return cells

    def ground(self, wanted: WantedBlock, round_number: int, carried: int) -> None:
        """The round was cut short, and brings only the `carried` cells."""
        if self.is_flying(wanted, round_number):
            left = wanted.flying[round_number] & ~carried
            wanted.flying[round_number] &= carried
            self._set_waiting(wanted, wanted.waiting | left)

    def is_flying(self, wanted: WantedBlock, round_number: int) -> bool:
        current = self.find(wanted.content.number, wanted.block)
        return current is wanted and round_number in wanted.flying

    def land(self, wanted: WantedBlock, round_number: int, missing: int) -> None:
        sent = wanted.flying.pop(round_number)
        missing &= all_cells(wanted.length)
        if not missing:
            self.files[wanted.content.number].done.add(wanted.block)
            self._remove(wanted)
            return
        wanted.sent_cells += sent.bit_count()
        if missing.bit_count() < wanted.lacks.bit_count():
            wanted.fruitless_rounds = 0
        elif sent:
            wanted.fruitless_rounds += 1
        wanted.lacks = missing
        self._set_waiting(wanted, missing & ~reduce(or_, wanted.flying.values(), 0))

    def _add(self, wanted: WantedBlock) -> None:
        self._blocks += 1
        if self._blocks > MAX_WANTED_BLOCKS:
            raise PeerError(f"it wants over {MAX_WANTED_BLOCKS} blocks at once")
        file = self.files.setdefault(wanted.content.number, WantedFile())
        file.blocks[wanted.block] = wanted
        file.done.discard(wanted.block)
        self._set_waiting(wanted, wanted.waiting)

    def _remove(self, wanted: WantedBlock) -> None:
        self._set_waiting(wanted, 0)
        self._blocks -= 1
        self.timed.pop(wanted, None)
        file = self.files[wanted.content.number]
        del file.blocks[wanted.block]
        if not file.blocks:
            del self.files[wanted.content.number]

    def _set_waiting(self, wanted: WantedBlock, cells: int) -> None:
        number = wanted.content.number
        file = self.files[number]
        wanted.waiting = cells
        if cells:
            file.waiting.add(wanted.block)
            self.waiting[number] = file
        else:
            file.waiting.discard(wanted.block)
            if not file.waiting:
                self.waiting.pop(number, None)
