"""An origin, its one shared link and its devices."""

import math
import random
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from benchmarks.simulation.content import Library
from benchmarks.simulation.device import Device
from benchmarks.simulation.fallback import WatchfulDevice
from benchmarks.simulation.network import WIRE_HEADER_BYTES, Clock, Hop
from cachedaemon.coding.policy import Policy
from cachedaemon.host.network.overhead import TCP_OVERHEAD
from cachedaemon.protocol import messages
from cachedaemon_origin.delivery.https_share import https_share, piece_bytes
from cachedaemon_origin.delivery.packet_builder import Builder
from cachedaemon_origin.delivery.rounds import Round
from cachedaemon_origin.delivery.scheduler import Scheduler, Timing
from cachedaemon_origin.stats import Counters

_POLL_SECONDS = 0.01
_PLANNED_CELLS_A_SECOND = 2e6


@dataclass(frozen=True)
class Sent:
    """One burst on the shared link."""

    time: float
    link_bytes: int
    rate: float


class World:
    def __init__(
        self,
        seed: int,
        sizes: Sequence[int],
        timing: Timing,
        *,
        delay: float = 0.002,
        link: Hop | None = None,
        policy: Policy = Policy.THRESHOLD,
    ) -> None:
        """`delay` is one way, for packets and control messages alike."""
        self.chance, self.clock = random.Random(seed), Clock()
        self.library = Library(dict(enumerate(map(self.chance.randbytes, sizes))))
        self.link = link or Hop()
        self.devices: dict[str, Device] = {}
        self.sent: list[Sent] = []
        self.https: list[Sent] = []
        self.reports = 0
        self._watchful: deque[WatchfulDevice] = deque()
        self._https_since_burst = 0
        self._timing, self._delay, self._policy = timing, delay, policy
        self._channels: dict[str, object] = {}
        self.restart_origin()

    @property
    def link_bytes(self) -> int:
        return sum(sent.link_bytes for sent in self.sent)

    def add_device(self, level: int, hop: Hop | None = None) -> Device:
        name, seed = str(len(self.devices)), self.chance.getrandbits(64)
        device = Device(name, seed, level, hop or Hop(), self.library, self.clock)
        self.devices[name] = device
        self.connect(device)
        return device

    def add_watchful_device(self, level: int, hop: Hop | None = None) -> WatchfulDevice:
        name, seed = str(len(self.devices)), self.chance.getrandbits(64)
        device = self.devices[name] = WatchfulDevice(self, name, seed, level, hop or Hop())
        if not self._watchful:
            self.clock.after(0, self._serve_https)
        self._watchful.append(device)
        if device.hop.loss < 1:
            self.connect(device)
        return device

    def run(self, seconds: float = 600, *, at_least: float = 0) -> None:
        """Until no device wants anything. Raises if one still does after `seconds`."""
        self.clock.run(at_least)
        while not all(device.satisfied for device in self.devices.values()):
            if self.clock.now > seconds:
                raise TimeoutError(f"a request has not ended after {seconds:g} s")
            self.clock.run(self.clock.now + 5 * _POLL_SECONDS)

    # Connections. A message is lost with the connection that it was sent on.

    def connect(self, device: Device) -> None:
        channel = self._channels[device.peer.id] = object()
        self.scheduler.join(device.peer, self.clock.now)
        device.listen(partial(self.clock.after, self._delay, self._to_origin, device, channel))

    def disconnect(self, device: Device) -> None:
        self._channels.pop(device.peer.id, None)
        self.scheduler.leave(device.peer.id)
        device.listen(None)

    def restart_origin(self) -> None:
        """Its packets that are on their way still arrive."""
        self.scheduler = Scheduler(self._timing, self._policy, Counters(), self.chance.randbytes)
        self.scheduler.set_manifest(self.library.catalog.manifest)
        self._planned: deque[Round] = deque()
        self.clock.after(0, self._poll, self.scheduler)
        for name in list(self._channels):
            self.disconnect(self.devices[name])
            self.clock.after(self.chance.uniform(0.1, 0.5), self.connect, self.devices[name])

    def _to_origin(self, device: Device, channel: object, message: messages.Message) -> None:
        if self._channels.get(device.peer.id) is channel:
            self.reports += isinstance(message, messages.Report)
            self.scheduler.handle(device.peer.id, message, self.clock.now)

    def _to_device(self, name: str, channel: object, message: messages.Message) -> None:
        if channel and self._channels.get(name) is channel:
            self.devices[name].hear(message)

    # What `SharedLink` does with threads and sleeps.

    def _poll(self, scheduler: Scheduler, drafted: Round | None = None) -> None:
        if scheduler is not self.scheduler:
            return
        if drafted:
            scheduler.launch(drafted, self.clock.now)
            self._planned.append(drafted)
            if len(self._planned) == 1:
                self._start_sending()
        elif round_ := scheduler.draft(self.clock.now):
            round_.make_plan(self._policy)
            cells = sum(row.cells.bit_count() for row in round_.rows)
            self.clock.after(cells / _PLANNED_CELLS_A_SECOND, self._poll, scheduler, round_)
            return
        outbox, scheduler.outbox = scheduler.outbox, []
        for name, message in outbox:
            self.clock.after(self._delay, self._to_device, name, self._channels.get(name), message)
        self.clock.after(_POLL_SECONDS, self._poll, scheduler)

    def _start_sending(self) -> None:
        round_ = self._planned[0]
        self.clock.after(
            0, self._send, self.scheduler, round_, Builder(round_, self.library.catalog)
        )

    def _send(self, scheduler: Scheduler, round_: Round, builder: Builder) -> None:
        if scheduler is not self.scheduler:
            return
        now, rate = self.clock.now, scheduler.control.rate
        if (size := min(scheduler.burst, round_.stop - round_.sent)) > 0:
            cost = self._transmit(builder.build(round_.sent, round_.sent + size).packets)
            cost, self._https_since_burst = cost + self._https_since_burst, 0
            scheduler.sent(round_, size, cost, now)
            self.clock.after(cost / rate, self._send, scheduler, round_, builder)
            return
        self._transmit([builder.end()] * 3)
        scheduler.finish(self._planned.popleft(), now)
        if self._planned:
            self._start_sending()

    def _serve_https(self) -> None:
        """One device's turn. TCP loses nothing, and goes no faster than the link."""
        waiting, pause = [device for device in self._watchful if device.on_https], _POLL_SECONDS
        if waiting:
            now, sending = self.clock.now, self.scheduler.sending
            rate = self.scheduler.control.rate if sending else self._timing.rate or math.inf
            rate *= https_share(len(waiting), sending[0].devices if sending else 0)
            self._watchful.rotate(-1 - self._watchful.index(waiting[0]))
            cost = round(waiting[0].take_piece(piece_bytes(rate, len(waiting))) * TCP_OVERHEAD)
            self.https.append(Sent(now, cost, rate))
            self._https_since_burst += cost * bool(sending)
            self.link.free_at = max(self.link.free_at, now) + cost / self.link.capacity
            pause = cost / min(rate, self.link.capacity)
        self.clock.after(pause, self._serve_https)

    def _transmit(self, burst: list[bytes]) -> int:
        cost = sum(len(packet) + WIRE_HEADER_BYTES for packet in burst)
        self.sent.append(Sent(self.clock.now, cost, self.scheduler.control.rate))
        queued, burst = self.link.carry(burst, self.clock.now, self.chance)
        for device in (d for d in self.devices.values() if d.send and not d.satisfied):
            later, own = device.hop.carry(burst, self.clock.now + queued, self.chance)
            self.clock.after(self._delay + queued + later, device.receive, own)
        return cost
