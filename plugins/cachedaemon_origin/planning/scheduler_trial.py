"""A stretch of a log, run through the real scheduler and planner. No byte moves and none is lost.

Work is counted rather than timed, so that one log always gives one answer. The unit is the
planning of one cell.
"""

import hashlib
import math
import random
from collections import deque
from dataclasses import dataclass, field

from cachedaemon.cells.geometry import FULL_LEVEL, block_count, cell_count
from cachedaemon.cells.masks import Numbers, boundaries
from cachedaemon.cells.seeds import Slot
from cachedaemon.coding.policy import Policy
from cachedaemon.protocol import messages
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.limits import MAX_WANTED_BLOCKS
from cachedaemon.protocol.manifest import Entry, Manifest
from cachedaemon_origin.delivery.backlog import Peer
from cachedaemon_origin.delivery.lane import PACKET_BYTES
from cachedaemon_origin.delivery.rounds import Round
from cachedaemon_origin.delivery.scheduler import Scheduler, Timing
from cachedaemon_origin.planning import link_bytes
from cachedaemon_origin.planning.caches import Held
from cachedaemon_origin.planning.logs.log import Floats, Log
from cachedaemon_origin.stats import Counters

ROUND_WORK, REQUEST_WORK = 2000, 150
_BLOCK_WORK, _POLL_WORK, _DEVICE_WORK = 30, 10, 30
_POLL_SECONDS = 0.02
_PLANNED_CELLS_A_SECOND = 2e6
# A device wants only a window of each file at a time. In a crowd it shrinks, to bound our memory.
_WINDOW_BLOCKS, _CROWD_BLOCKS, _MOST_BLOCKS = 768, 50_000, 120_000
_MOST_REQUESTS = 20_000


@dataclass(frozen=True)
class Site:
    log: Log
    held: Held
    alone: Floats
    """What each request would cost with the link to itself."""
    timing: Timing
    policy: Policy
    deck_size: int | None = None
    """With none, caches are random."""

    def seed(self, device: int) -> int:
        size = self.deck_size
        return Slot(device // size, size, device % size).seed if size else device


@dataclass(frozen=True)
class RoundCost:
    """One round: how many devices waited, what it cost, and what its cells would cost uncoded."""

    devices: int
    link_bytes: float
    alone_bytes: float


@dataclass(slots=True)
class _Transfer:
    requests: deque[int] = field(default_factory=deque)
    """A device that asks for one thing twice is served twice, as with the other caches."""
    asked: int = 0
    link_bytes: float = 0.0


@dataclass(frozen=True)
class _Sending:
    round: Round
    edges: Numbers
    """The bytes before each packet."""
    devices: int


class Trial:
    def __init__(self, site: Site, requests: Numbers, budget: float) -> None:
        """`requests` ascend, and meet an idle link."""
        self.work = 0.0
        self.finished: dict[int, tuple[float, float]] = {}
        """The link bytes and the wait of each request that ended within the budget."""
        self.round_costs: list[RoundCost] = []
        self._site, self._budget = site, budget
        most = max(2, min(_MOST_REQUESTS, int(budget / REQUEST_WORK / 4)))
        self._arrivals = deque(requests[:most].tolist())
        self._horizon = site.log.times.item(requests[most]) if len(requests) > most else math.inf
        """When the first request that the trial leaves out would come."""
        self._now = site.log.times.item(requests[0])
        chance = random.Random(self._arrivals[0])
        self._scheduler = Scheduler(site.timing, site.policy, Counters(), chance.randbytes)
        self._publish()
        self._transfers: dict[str, dict[int, _Transfer]] = {}
        self._blocks: dict[str, int] = {}
        self._open = self._all_blocks = 0
        self._sending: deque[_Sending] = deque()
        self._link_at = self._now
        """The link has been accounted for up to this time."""

    def _publish(self) -> None:
        """Each distinct range of a file, at each level that it has, becomes a content."""
        log, entries, levels = self._site.log, dict[str, Entry](), {}
        self._contents: dict[int, Content] = {}
        for request in self._arrivals:
            level, size = self._site.held.levels.item(request), log.lengths.item(request)
            name = f"{log.files[request]} {log.offsets[request]} {size} {level}"
            if name not in entries:
                content = Content(len(entries), hashlib.sha256(name.encode()).digest(), size)
                entries[name], levels[content.number] = Entry(name, content, 0, False), level
            self._contents[request] = entries[name].content
        self._levels = Levels.of(levels)
        self._scheduler.set_manifest(Manifest(1, entries))
        self.work += _BLOCK_WORK * len(self._arrivals)

    def run(self) -> None:
        scheduler, times = self._scheduler, self._site.log.times
        drafted: _Sending | None = None
        ready_at = 0.0
        while self._arrivals or self._transfers:
            if self.round_costs and (self.work > self._budget or self._now >= self._horizon):
                return
            self._send()
            due = []
            while self._arrivals and times.item(self._arrivals[0]) <= self._now:
                due.append(self._arrivals.popleft())
            self._open += len(due)
            for request in due:
                self._arrive(request)
            if drafted is None and (round_ := scheduler.draft(self._now)):
                drafted, cells = self._plan(round_)
                ready_at = self._now + cells / _PLANNED_CELLS_A_SECOND
            if drafted and self._now >= ready_at:
                scheduler.launch(drafted.round, self._now)
                scheduler.outbox.clear()
                self._link_at = self._link_at if self._sending else self._now
                self._sending.append(drafted)
                drafted = None
            self.work += _POLL_WORK
            self._now = self._next_event(ready_at if drafted else math.inf)

    def _next_event(self, ready_at: float) -> float:
        arrival = self._site.log.times.item(self._arrivals[0]) if self._arrivals else math.inf
        if not self._transfers:
            return max(arrival, self._now)
        rate = self._scheduler.control.rate
        soonest = min(ready_at, arrival, self._now + max(_POLL_SECONDS, PACKET_BYTES / rate))
        if self._sending:
            round_, edges = self._sending[0].round, self._sending[0].edges
            left = edges.item(round_.stop) - edges.item(round_.sent)
            soonest = min(soonest, self._link_at + left / rate)
        return max(soonest, self._now) + 1e-6

    # The devices.

    def _arrive(self, request: int) -> None:
        scheduler, log = self._scheduler, self._site.log
        device = str(log.devices[request])
        if device not in self._transfers:
            self._transfers[device], self._blocks[device] = {}, 0
            scheduler.join(Peer(device, self._site.seed(int(device)), 0, self._levels), self._now)
        # The scheduler gathers while any device is idle. One stands for them all.
        if len(self._transfers) == log.device_count:
            scheduler.leave("idle")
        elif "idle" not in scheduler.backlogs:
            scheduler.join(Peer("idle", 0, 0, self._levels), self._now)
        number = self._contents[request].number
        transfer = self._transfers[device].setdefault(number, _Transfer())
        transfer.requests.append(request)
        self.work += REQUEST_WORK
        if len(transfer.requests) == 1:
            self._advance(device, number)

    def _advance(self, device: str, number: int) -> None:
        """Keeps a transfer's window full, or ends it."""
        backlog, transfer = self._scheduler.backlogs[device], self._transfers[device][number]
        while transfer.requests:
            request = transfer.requests[0]
            wanted = len(backlog.files[number].blocks) if number in backlog.files else 0
            left = block_count(self._contents[request].size) - transfer.asked
            room = MAX_WANTED_BLOCKS - _MOST_REQUESTS - self._blocks[device]
            room = min(room, _MOST_BLOCKS - self._all_blocks)
            window = max(1, min(_WINDOW_BLOCKS, _CROWD_BLOCKS // self._open, wanted + room))
            if (count := min(left, window - wanted)) > 0:
                level = self._site.held.own_levels.item(request)
                span = messages.Span(number, transfer.asked, count, level)
                want = messages.Want([span], gather=not transfer.asked)
                self._scheduler.handle(device, want, self._now)
                if number in backlog.files:
                    self._count_blocks(device, len(backlog.files[number].blocks) - wanted)
                transfer.asked += count
                self.work += _BLOCK_WORK * count
            elif wanted:
                return
            else:
                wait = self._now - self._site.log.times.item(transfer.requests.popleft())
                if self._now < self._horizon:
                    self.finished[request] = transfer.link_bytes, wait
                transfer.asked, transfer.link_bytes = 0, 0.0
                self._open -= 1
        del self._transfers[device][number]
        if not self._transfers[device]:
            del self._transfers[device]
            self._scheduler.leave(device)

    def _count_blocks(self, device: str, change: int) -> None:
        self._blocks[device] += change
        self._all_blocks += change

    # The link.

    def _plan(self, round_: Round) -> tuple[_Sending, int]:
        round_.make_plan(self._site.policy)
        cells = sum(row.cells.bit_count() for row in round_.rows)
        # A cell takes longer to place among more devices.
        self.work += ROUND_WORK + cells * (0.6 + min(round_.devices, 64) / 40)
        self.work += _BLOCK_WORK * len(round_.rows) + _DEVICE_WORK * round_.devices
        self.work += 4 * self._open + self._all_blocks / 4
        edges = boundaries(link_bytes.packet_bytes(round_))
        edges[1:] += link_bytes.round_bytes(round_.devices, len(round_.portions.pack()))
        return _Sending(round_, edges, len(self._transfers)), cells

    def _send(self) -> None:
        rate = self._scheduler.control.rate
        while self._sending:
            round_, edges = self._sending[0].round, self._sending[0].edges
            reach = edges.item(round_.sent) + int((self._now - self._link_at) * rate) + 1
            upto = min(int(edges.searchsorted(reach, "right")) - 1, round_.stop)
            if upto > round_.sent:
                cost = edges.item(upto) - edges.item(round_.sent)
                self._scheduler.sent(round_, upto - round_.sent, cost, self._now)
                self._link_at += cost / rate
            if round_.sent < round_.stop:
                return
            self._scheduler.finish(round_, self._now)
            self._report(self._sending.popleft())

    def _report(self, sending: _Sending) -> None:
        """Divides the round's cost among its requests, by what each would have cost uncoded."""
        round_, site = sending.round, self._site
        worths: dict[tuple[str, int], float] = {}
        for device, member in list(round_.members.items()):
            missing = dict.fromkeys(round_.portions.places(member.seats), 0)
            for _, wanted, place, _ in member.rows:
                if not member.backlog.is_flying(wanted, round_.number):
                    continue
                carried, key = wanted.flying[round_.number], (device, wanted.content.number)
                missing[place] = wanted.lacks & ~carried
                self._count_blocks(device, -(not missing[place]))
                request = self._transfers[device][key[1]].requests[0]
                lacking = 1 - site.held.own_levels.item(request) / FULL_LEVEL
                cells = cell_count(wanted.content.size) * lacking
                worth = carried.bit_count() * site.alone.item(request) / cells
                worths[key] = worths.get(key, 0) + worth
            report = messages.Report(round_.number, messages.pack_missing([*missing.values()]))
            self._scheduler.handle(device, report, self._now)
            self.work += len(missing)
        cost, worth = sending.edges.item(round_.sent), sum(worths.values())
        if worth:
            self.round_costs.append(RoundCost(sending.devices, cost, worth))
        for (device, number), part in worths.items():
            self._transfers[device][number].link_bytes += part and cost * part / worth
            self._advance(device, number)
