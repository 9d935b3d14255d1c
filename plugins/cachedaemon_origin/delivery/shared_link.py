"""Driving one shared link: plan on one thread, build on another, and pace the packets out."""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from cachedaemon.host.network.pacing import Pacer
from cachedaemon.host.tasks import in_thread, running, wait_for
from cachedaemon.protocol.messages import Message
from cachedaemon_origin.catalog.served import Catalog
from cachedaemon_origin.delivery.carriers import Carrier
from cachedaemon_origin.delivery.https_queue import HttpsQueue, Room
from cachedaemon_origin.delivery.lane import Lane
from cachedaemon_origin.delivery.packet_builder import Batch, Builder
from cachedaemon_origin.delivery.rounds import Round
from cachedaemon_origin.delivery.scheduler import Scheduler, Timing
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.stats import Counters, RoundStats

_POLL_SECONDS = 0.01
_RECENT_ROUNDS = 20
_BURSTS_IN_A_BATCH = 12
# TCP evens out its own bursts, and each one wakes every device below the relay.
_STREAM_BURSTS = 6


@dataclass(frozen=True)
class Outlet:
    """What all the links of one origin have in common."""

    settings: OriginSettings
    catalog: Catalog
    counters: Counters
    pacer: Pacer
    """Holds all delivery together to `--rate`."""
    fill_pacer: Pacer
    """The same for fills. Without `--fill-rate`, it is `pacer` itself."""
    tell: Callable[[str, Message], None]
    on_round: Callable[[RoundStats], None]
    recent_rounds: deque[RoundStats] = field(default_factory=lambda: deque(maxlen=_RECENT_ROUNDS))


class SharedLink:
    def __init__(self, name: str, carrier: Carrier, outlet: Outlet) -> None:
        settings = outlet.settings
        timing = Timing(settings.gather, settings.max_delay, settings.rate, settings.fill_rate)
        self.name = name
        self.scheduler = Scheduler(timing, settings.delivery, outlet.counters, secrets.token_bytes)
        self.scheduler.slices = outlet.catalog.slices
        self.scheduler.set_manifest(outlet.catalog.manifest)
        self._carrier, self._outlet = carrier, outlet
        self._pacer = Pacer(self.scheduler.control.rate)
        self.https = HttpsQueue(self._room, self._pace_https)
        """For devices on this link's site, while its rounds go out."""
        self._https_bytes = 0
        """What HTTPS has put on the link since the last burst."""
        self._wake = asyncio.Event()
        self._planned: asyncio.Queue[tuple[Round, Builder]] = asyncio.Queue()

    async def run(self) -> None:
        try:
            async with running(self._plan_rounds()):
                while True:
                    round_, builder = await self._planned.get()
                    try:
                        await self._send(round_, builder)
                    finally:
                        builder.close()
        finally:
            while not self._planned.empty():
                self._planned.get_nowait()[1].close()

    def wake(self) -> None:
        """Call after telling the scheduler anything that may start a round."""
        self._wake.set()

    @property
    def round_devices(self) -> int:
        return self.scheduler.sending[0].devices if self.scheduler.sending else 0

    async def _pace_https(self, link_bytes: int) -> None:
        if self.scheduler.sending:
            await self._pace(self.scheduler.downloads, link_bytes)
        else:
            await self._outlet.pacer.wait(link_bytes)

    def count_https(self, link_bytes: int) -> None:
        """Without this, rate control would take the rate for unused, and never raise it."""
        if self.scheduler.sending:
            self._https_bytes += link_bytes

    def _room(self) -> Room:
        rate = self.scheduler.control.rate if self.scheduler.sending else self._outlet.pacer.rate
        return Room(rate, self.round_devices)

    async def _plan_rounds(self) -> None:
        while True:
            self._wake.clear()
            if round_ := self.scheduler.draft(time.monotonic()):
                await self._plan(round_)
            outbox, self.scheduler.outbox = self.scheduler.outbox, []
            for device, message in outbox:
                self._outlet.tell(device, message)
            await wait_for(self._wake, _POLL_SECONDS if self.scheduler.busy else None)

    async def _plan(self, round_: Round) -> None:
        builder = Builder(round_, self._outlet.catalog)
        try:
            await in_thread(self._prepare, round_, builder)
        except BaseException:
            builder.close()
            raise
        self.scheduler.launch(round_, time.monotonic())
        self._planned.put_nowait((round_, builder))

    def _prepare(self, round_: Round, builder: Builder) -> None:
        builder.prefetch()
        round_.make_plan(self.scheduler.lane_of(round_).policy)

    async def _send(self, round_: Round, builder: Builder) -> None:
        self._carrier.announce(round_)
        if not round_.fill:
            self._record(round_)
        batches: asyncio.Queue[Batch] = asyncio.Queue(maxsize=1)
        async with running(self._build(round_, builder, batches)):
            while round_.sent < round_.stop:
                await self._send_batch(round_, await batches.get())
        ends = [builder.end()] * (3 if self._carrier.lossy else 1)
        self._count(round_, 0, self._carrier.cost(ends), 0)
        await self._carrier.send(ends)
        self.scheduler.finish(round_, time.monotonic())
        self.wake()

    async def _build(self, round_: Round, builder: Builder, batches: asyncio.Queue[Batch]) -> None:
        """Keeps a little ahead of the sender. Batches start small, so the round starts soon."""
        lane, first, size = self.scheduler.lane_of(round_), 0, 16
        while first < len(round_.plan.kinds):
            size = min(2 * size, max(32, lane.burst * _BURSTS_IN_A_BATCH))
            last = min(first + size, len(round_.plan.kinds))
            batch = await in_thread(builder.build, first, last)
            self.scheduler.withdraw(lane, batch.unreadable)
            await batches.put(batch)
            first = last

    async def _send_batch(self, round_: Round, batch: Batch) -> None:
        lane, at = self.scheduler.lane_of(round_), 0
        while (size := min(len(batch.packets) - at, round_.stop - round_.sent)) > 0:
            size = min(size, lane.burst * (1 if self._carrier.lossy else _STREAM_BURSTS))
            burst = [packet for packet in batch.packets[at : at + size] if packet]
            cost, payload = self._carrier.cost(burst), sum(batch.payload_sizes[at : at + size])
            await self._pace(lane, cost)
            if round_.sent + size > round_.stop:  # It was cut during the pause.
                continue
            beside, self._https_bytes = self._https_bytes, 0
            self.scheduler.sent(round_, size, cost + beside, time.monotonic())
            await self._carrier.send(burst)
            self._count(round_, len(burst), cost, payload)
            at += size

    def _count(self, round_: Round, packets: int, link_bytes: int, payload: int) -> None:
        counters, cheaper = self._outlet.counters, round_.plan.cheaper
        if round_.fill:
            counters.fill_bytes += link_bytes
            return
        round_.counted_bytes += link_bytes
        counters.packets += packets
        counters.packet_bytes += link_bytes
        counters.payload_bytes += payload
        if cheaper:
            counters.avoidable_bytes += round(payload * (1 - cheaper[1] / len(round_.plan.kinds)))

    async def _pace(self, lane: Lane, link_bytes: float) -> None:
        now = time.monotonic()
        self._pacer.rate = lane.control.rate
        pacers = [self._pacer, self._outlet.fill_pacer if lane.fill else self._outlet.pacer]
        await asyncio.sleep(max(pacer.reserve(link_bytes, now) for pacer in pacers))

    def _record(self, round_: Round) -> None:
        plan = round_.plan
        self._outlet.counters.rounds += 1
        self._outlet.recent_rounds.append(
            RoundStats(
                time=time.time(),
                link=self.name,
                devices=round_.devices,
                cells=sum(row.cells.bit_count() for row in round_.rows),
                packets=len(plan.kinds),
                scheme=plan.scheme,
                reason=plan.reason,
                cheaper=plan.cheaper[0].value if plan.cheaper else None,
                cheaper_packets=plan.cheaper[1] if plan.cheaper else None,
            )
        )
        self._outlet.on_round(self._outlet.recent_rounds[-1])
