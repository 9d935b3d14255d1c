"""Finding out which link this device hears, and noticing when that changes."""

import asyncio
import random
import time
from contextlib import closing

from cachedaemon.cells.geometry import CELL_BYTES
from cachedaemon.device.receiving.block_wants import BlockWants
from cachedaemon.device.receiving.joint_fill import JointFill
from cachedaemon.device.receiving.outage import Outage
from cachedaemon.device.receiving.round_receiver import Receiver
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.stats import Counters
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.address import Address
from cachedaemon.host.network.multicast import MulticastReceiver, interface_with
from cachedaemon.host.network.origin_client import NETWORK_ERRORS, network_cause, relay_channel
from cachedaemon.host.network.overhead import datagram_cost, stream_cost
from cachedaemon.host.tasks import running, wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import messages, relay_stream
from cachedaemon.protocol.messages import Link
from cachedaemon.protocol.packets import MAX_PACKET_BYTES

_TICK_SECONDS, _CALM_TICK_SECONDS = 0.05, 0.5
_DATAGRAMS_AT_ONCE = 1024
# Between two reads: at most, and while someone is reading a file as it comes.
_LONGEST_REST, _SHORT_REST = 0.3, 0.07
_FULL_PACKET = bytes(CELL_BYTES + 34)
"""As long as one that the kernel drops unread usually is."""
_PROBE_SECONDS = 0.2
_PROBES = 10
# The origin sends to nobody until its devices give up, and leaving the link costs only a new plan.
_PROBES_BEFORE_LEAVING = 4
_SILENCE_SECONDS = 0.4
# Switches commonly forget a membership after 260 s, when no querier refreshes it.
_RENEW_SECONDS = 120.0
# A relay is near, so it is tried more often, and its devices return close enough to share a round.
_RELAY_TRIES = 4
# A relay may reach a restarted origin a little later than its devices do.
_RELAY_PATIENCE = 3.0


class LinkWatch:
    """Lives as long as one connection to the origin."""

    def __init__(
        self,
        settings: DeviceSettings,
        receiver: Receiver,
        wants: BlockWants,
        joint: JointFill,
        uplink: Uplink,
        counters: Counters,
        troubles: Troubles,
    ) -> None:
        self._settings, self._receiver, self._wants = settings, receiver, wants
        self._joint, self._uplink, self._troubles = joint, uplink, troubles
        self._outage, self._counters = Outage(settings.link_wait, time.monotonic()), counters
        self._announced, self._probed = asyncio.Event(), asyncio.Event()
        self._waiting, self._ending = asyncio.Event(), asyncio.Event()
        self._socket: MulticastReceiver | None = None
        self._rest = 0.0
        self._cause: str | None = None
        """Why the device is off its shared link."""
        self._demotions: asyncio.Queue[messages.Demote] = asyncio.Queue()
        self._renew_seconds = _RENEW_SECONDS

    def handle(self, message: object) -> None:
        match message:
            case messages.Round() if self._wants.link in (Link.MULTICAST, Link.RELAY):
                self._receiver.announce(message, time.monotonic())
                self._announced.set()
                self._pass_on()
            case messages.End():
                self._receiver.end(message.round)
            case messages.Company() | messages.Direct(fill=True):
                self._joint.hear(message)
            case messages.Direct():
                self._wants.redirect(message.numbers)
            case messages.Demote():
                self._demotions.put_nowait(message)

    async def run(self, welcome: messages.Welcome, local_host: str | None) -> None:
        self._receiver.probe_token = welcome.probe_token
        try:
            async with running(self._stop_waiting()):
                while True:
                    async with running(self._listen(welcome, local_host), self._tick()):
                        demotion = await self._demotions.get()
                    cause = f"taken off the shared link, since {demotion.reason}"
                    self._lose(cause, away=demotion.seconds)
                    await asyncio.sleep(demotion.seconds)
        finally:
            self._receiver.reset()
            self._wants.use(None)
            self._joint.use(None)

    async def _listen(self, welcome: messages.Welcome, local_host: str | None) -> None:
        if self._settings.relay:
            await self._follow_relay(self._settings.relay, welcome.ticket)
        elif welcome.multicast:
            await self._follow_multicast(Address(*welcome.multicast), local_host)
        else:
            self._use(Link.HTTPS)

    def _gain(self, link: Link) -> None:
        self._outage.end(time.monotonic(), self._counters.bytes_from_packets)
        self._use(link)

    def _lose(self, cause: str, away: float = 0) -> None:
        """`away` is how long the link is sure to stay shut."""
        now = time.monotonic()
        self._receiver.flush()
        self._outage.begin(now, self._counters.bytes_from_packets)
        self._use(Link.HTTPS, cause, wait=now + away < self._outage.wait_until)

    def _use(self, link: Link, cause: str | None = None, wait: bool = False) -> None:
        changed = (link, wait) != (self._wants.link, self._waiting.is_set())
        if link is Link.HTTPS and not changed and cause == self._cause:
            return
        self._cause = cause
        trouble = f"{cause} (downloads wait a moment for it, then use HTTPS)" if wait else cause
        self._troubles.set("link", trouble)
        self._uplink.send(messages.Listen(link, trouble and trouble[:500]))
        (self._waiting.set if wait else self._waiting.clear)()
        if changed or link is not Link.HTTPS:
            self._receiver.reset()
            self._wants.use(link, wait)
            self._joint.use(link)

    async def _stop_waiting(self) -> None:
        while await self._waiting.wait():
            if (left := self._outage.wait_until - time.monotonic()) > 0:
                await asyncio.sleep(left)
            elif self._waiting.is_set():
                self._use(Link.HTTPS, self._cause)

    def _receive(self, datagrams: list[bytes], link_bytes: int) -> None:
        self._counters.link_bytes += link_bytes
        self._receiver.at_once = self._wants.is_paced
        self._receiver.receive(datagrams, time.monotonic())
        if self._receiver.probe_bytes >= MAX_PACKET_BYTES:
            self._probed.set()
        self._pass_on()

    def _pass_on(self) -> None:
        for message in self._receiver.outbox:
            self._uplink.send(message)
        self._receiver.outbox.clear()
        self._wants.arrived()
        (self._ending.set if self._receiver.is_ending else self._ending.clear)()
        if self._socket:
            self._socket.keep_only(self._receiver.seats)

    async def _tick(self) -> None:
        while await self._announced.wait():
            if await wait_for(self._ending, _CALM_TICK_SECONDS):
                await asyncio.sleep(_TICK_SECONDS)
            self._receiver.tick(time.monotonic())
            self._pass_on()
            if not self._receiver.busy:
                self._announced.clear()

    async def _follow_relay(self, relay: Address, ticket: bytes) -> None:
        began = time.monotonic()
        while True:
            cause, admitted = "it closed the connection", False
            try:
                async with asyncio.timeout(10) as admission, relay_channel(relay) as channel:
                    channel.send(relay_stream.Attach(ticket))
                    async for message in channel.messages(relay_stream.FROM_PARENT):
                        if isinstance(message, relay_stream.Packets):
                            self._receive(message.packets, stream_cost(message.packets))
                            await asyncio.sleep(0)
                        elif isinstance(message, relay_stream.Admit) and not admitted:
                            admitted = True
                            admission.reschedule(None)
                            self._gain(Link.RELAY)
            except NETWORK_ERRORS as error:
                cause = network_cause(error)
            now = time.monotonic()
            if self._wants.link or now - began > _RELAY_PATIENCE:
                self._lose(f"no stream from the relay at {relay}: {cause}; is it running?")
            pause = max(_PROBE_SECONDS, self._outage.retry_seconds(now) / _RELAY_TRIES)
            await asyncio.sleep(pause * random.uniform(0.7, 1.3))

    async def _follow_multicast(self, group: Address, local_host: str | None) -> None:
        interface = self._settings.interface or interface_with(local_host)
        pause = _PROBE_SECONDS
        while True:
            try:
                with closing(MulticastReceiver(group, interface)) as socket:
                    async with running(self._read(socket)):
                        if await self._probe(_PROBES, pause):
                            self._gain(Link.MULTICAST)
                            await self._stay_in_group(socket)
                cause = self._diagnosis(group, interface)
            except (OSError, UserError) as error:
                cause = f"cannot join the multicast group {group}: {error}"
            self._lose(cause)
            pause = self._outage.retry_seconds(time.monotonic())
            await asyncio.sleep(pause)

    async def _read(self, socket: MulticastReceiver) -> None:
        """Decoding many packets at a time costs far less than waking for each burst, so this
        rests between reads for as long as the socket's buffer safely allows."""
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        batch, self._socket = min(_DATAGRAMS_AT_ONCE * 3 // 4, socket.capacity // 4), socket
        try:
            while True:
                ready.clear()
                loop.add_reader(socket, ready.set)
                try:
                    await ready.wait()
                finally:
                    loop.remove_reader(socket)
                while datagrams := socket.datagrams(_DATAGRAMS_AT_ONCE):
                    dropped = socket.take_drops() * datagram_cost([_FULL_PACKET], socket.ipv4)
                    self._receive(datagrams, datagram_cost(datagrams, socket.ipv4) + dropped)
                    rest = self._rest / 2 if len(datagrams) >= batch else 1.5 * self._rest + 0.002
                    self._rest = min(rest, self._longest_rest())
                    await asyncio.sleep(0 if len(datagrams) >= _DATAGRAMS_AT_ONCE else self._rest)
                self._rest = 0
        finally:
            self._socket, self._rest = None, 0

    def _longest_rest(self) -> float:
        """Rests shrink towards a round's end, so that the last cells and the report do not wait."""
        left = 0 if self._wants.is_paced else self._receiver.seconds_left(time.monotonic())
        return min(max(left / 5, _SHORT_REST), _LONGEST_REST, self._receiver.progress_seconds)

    async def _probe(self, attempts: int, pause: float = _PROBE_SECONDS) -> bool:
        """Whether datagrams of full size arrive. An answer to another device counts too, so all
        that lost the link together return together."""
        self._receiver.probe_bytes = 0
        self._probed.clear()
        for _ in range(attempts):
            self._uplink.send(messages.AskProbe())
            if await wait_for(self._probed, pause):
                return True
        return False

    async def _stay_in_group(self, socket: MulticastReceiver) -> None:
        """Returns once multicast has stopped, and joining again has not helped."""
        joined_at = time.monotonic()
        while True:
            if self._receiver.busy:
                left = _SILENCE_SECONDS + self._rest - self._receiver.silent_for(time.monotonic())
                await asyncio.sleep(max(left, _SILENCE_SECONDS / 4))
            else:
                await wait_for(self._announced, joined_at + self._renew_seconds - time.monotonic())
                await asyncio.sleep(_TICK_SECONDS)
            now = time.monotonic()
            silence = self._receiver.silent_for(now)
            if silence > _SILENCE_SECONDS + self._rest and not await self._probe(1):
                socket.rejoin()
                if not await self._probe(_PROBES_BEFORE_LEAVING):
                    return
                # Joining again helped, so the membership had expired. Next time, be quicker.
                lifetime = now - silence - joined_at
                self._renew_seconds = min(self._renew_seconds, max(2.0, lifetime / 2))
                joined_at = now
            elif now >= joined_at + self._renew_seconds:
                socket.rejoin()
                joined_at = now

    def _diagnosis(self, group: Address, interface: str | None) -> str:
        if self._receiver.probe_bytes:
            return (
                f"only small multicast packets arrive on {interface}; "
                "the path needs an MTU of 1492, or use --relay"
            )
        return (
            f"multicast to {group} does not arrive on {interface or 'the default interface'}; "
            "check the firewall, IGMP snooping and --interface, or use --relay"
        )
