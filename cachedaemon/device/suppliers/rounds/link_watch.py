"""Reading the multicast group or the relay's stream, and noticing when it stops or returns."""

import asyncio
import random
import time
from contextlib import closing

from cachedaemon.cells.geometry import CELL_BYTES
from cachedaemon.device import standing
from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.stats import Counters
from cachedaemon.device.suppliers.rounds.listener import Listener
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.address import Address
from cachedaemon.host.network.multicast import MulticastReceiver, interface_with
from cachedaemon.host.network.origin_client import NETWORK_ERRORS, network_cause, relay_channel
from cachedaemon.host.network.overhead import datagram_cost, stream_cost
from cachedaemon.host.tasks import running, wait_for
from cachedaemon.protocol import messages, relay_stream
from cachedaemon.protocol.messages import Link
from cachedaemon.protocol.packets import MAX_PACKET_BYTES

_TICK_SECONDS, _CALM_TICK_SECONDS = 0.05, 0.5
_DATAGRAMS_AT_ONCE = 1024
# The longest pause between two reads of the socket, and the longest while a viewer is waiting.
_LONGEST_REST, _SHORT_REST = 0.3, 0.07
_FULL_PACKET = bytes(CELL_BYTES + 34)
"""A packet that the kernel's filter drops is never seen, so it is counted as one of this size."""
_PROBES = 10
# A link that was working gets fewer probes. While they go unanswered the origin sends in vain, and
# to leave by mistake costs only a new plan.
_PROBES_BEFORE_LEAVING = 4
# Switches commonly forget a membership after 260 s, when no querier refreshes it.
_RENEW_SECONDS = 120.0
# A relay is tried this many times as often as multicast. Trying costs the narrow link nothing, and
# its devices then return close enough together to share a round.
_RELAY_TRIES = 4
# A relay may reach a restarted origin a little later than its devices do.
_RELAY_PATIENCE = 3.0


class LinkWatch:
    """Lives as long as one connection to the origin."""

    def __init__(
        self,
        settings: DeviceSettings,
        listener: Listener,
        wants: Wants,
        uplink: Uplink,
        counters: Counters,
    ) -> None:
        self._settings, self._listener, self._receiver = settings, listener, listener.receiver
        self._wants, self._uplink, self._counters = wants, uplink, counters
        self._announced, self._probed = asyncio.Event(), asyncio.Event()
        self._lost, self._ending = asyncio.Event(), asyncio.Event()
        self._socket: MulticastReceiver | None = None
        self._rest = 0.0
        self._demotions: asyncio.Queue[messages.Demote] = asyncio.Queue()
        self._renew_seconds = _RENEW_SECONDS

    def handle(self, message: object) -> None:
        if isinstance(message, messages.Demote):
            self._demotions.put_nowait(message)
            return
        self._listener.hear(message, time.monotonic())
        if self._receiver.busy:
            self._announced.set()
            self._follow_rounds()

    async def run(self, welcome: messages.Welcome, local_host: str | None) -> None:
        self._receiver.probe_token = welcome.probe_token
        try:
            async with running(self._end_grace()):
                while True:
                    async with running(self._listen(welcome, local_host), self._tick()):
                        demotion = await self._demotions.get()
                    cause = f"taken off the shared link, since {demotion.reason}"
                    self._lose(cause, demotion.seconds)
                    await asyncio.sleep(demotion.seconds)
        finally:
            self._listener.disconnect()

    async def _listen(self, welcome: messages.Welcome, local_host: str | None) -> None:
        if self._settings.relay:
            await self._follow_relay(self._settings.relay, welcome.ticket)
        elif welcome.multicast:
            await self._follow_multicast(Address(*welcome.multicast), local_host)
        else:
            self._lose(None)

    def _lose(self, cause: str | None, shut_for: float = 0) -> None:
        self._listener.lose(cause, time.monotonic(), shut_for)
        self._lost.set()

    async def _end_grace(self) -> None:
        while await self._lost.wait():
            self._lost.clear()
            while self._listener.rounds.awaits_link:
                await asyncio.sleep(self._listener.record.grace_ends_at - time.monotonic())
                self._listener.tick(time.monotonic())

    def _receive(self, datagrams: list[bytes], link_bytes: int) -> None:
        self._counters.link_bytes += link_bytes
        self._receiver.receive(datagrams, time.monotonic())
        if self._receiver.probe_bytes >= MAX_PACKET_BYTES:
            self._probed.set()
        self._follow_rounds()

    def _follow_rounds(self) -> None:
        if self._receiver.is_ending:
            self._ending.set()
        else:
            self._ending.clear()
        if self._socket:
            self._socket.keep_only(self._receiver.seats)

    async def _tick(self) -> None:
        while await self._announced.wait():
            if await wait_for(self._ending, _CALM_TICK_SECONDS):
                await asyncio.sleep(_TICK_SECONDS)
            self._receiver.tick(time.monotonic())
            self._follow_rounds()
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
                            self._listener.gain(Link.RELAY, time.monotonic())
            except NETWORK_ERRORS as error:
                cause = network_cause(error)
            now = time.monotonic()
            if self._listener.rounds.link or now - began > _RELAY_PATIENCE:
                self._lose(f"no stream from the relay at {relay}: {cause}; is it running?")
            pause = max(standing.PROBE_ANSWER.least, self._retry_seconds() / _RELAY_TRIES)
            await asyncio.sleep(pause * random.uniform(0.7, 1.3))

    async def _follow_multicast(self, group: Address, local_host: str | None) -> None:
        interface = self._settings.interface or interface_with(local_host)
        pause = 0.0
        while True:
            try:
                with closing(MulticastReceiver(group, interface)) as socket:
                    async with running(self._read(socket)):
                        if await self._probe(_PROBES, pause):
                            self._listener.gain(Link.MULTICAST, time.monotonic())
                            await self._stay_in_group(socket)
                cause = self._diagnosis(group, interface)
            except (OSError, UserError) as error:
                cause = f"cannot join the multicast group {group}: {error}"
            self._lose(cause)
            pause = self._retry_seconds()
            await asyncio.sleep(pause)

    def _retry_seconds(self) -> float:
        return self._listener.record.retry_seconds(time.monotonic())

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
        """It is shorter near a round's end, so that the last cells and the report are not late."""
        left = 0 if self._wants.is_paced else self._receiver.seconds_left(time.monotonic())
        return min(max(left / 5, _SHORT_REST), _LONGEST_REST, self._receiver.progress_seconds)

    async def _probe(self, attempts: int, pause: float = 0) -> bool:
        """Whether datagrams of full size arrive. A probe that another device asked for counts too,
        so devices that lost the link together find it again at the same moment."""
        self._receiver.probe_bytes = 0
        self._probed.clear()
        for _ in range(attempts):
            self._uplink.send(messages.AskProbe())
            if await wait_for(
                self._probed, max(pause, self._uplink.seconds_for(standing.PROBE_ANSWER))
            ):
                return True
        return False

    async def _stay_in_group(self, socket: MulticastReceiver) -> None:
        """Returns once multicast has stopped, and joining again has not helped."""
        joined_at = time.monotonic()
        while True:
            allowed = self._uplink.seconds_for(standing.ROUND_SILENCE)
            if self._receiver.busy:
                left = allowed + self._rest - self._receiver.silent_for(time.monotonic())
                await asyncio.sleep(max(left, allowed / 4))
            else:
                await wait_for(self._announced, joined_at + self._renew_seconds - time.monotonic())
                await asyncio.sleep(_TICK_SECONDS)
            now = time.monotonic()
            silence = self._receiver.silent_for(now)
            if silence > allowed + self._rest and not await self._probe(1):
                socket.rejoin()
                if not await self._probe(_PROBES_BEFORE_LEAVING):
                    return
                # Joining again helped, so the switch had forgotten us. From now on, renew the
                # membership twice within the time that it lasted.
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
