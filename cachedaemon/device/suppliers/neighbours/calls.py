"""Staying connected to each neighbour as its client, and driving `Asking`."""

import asyncio
import logging
import random
import time
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from dataclasses import dataclass, field

import aiohttp
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from cachedaemon.cells.geometry import block_count
from cachedaemon.coding.placement import prepare
from cachedaemon.device import standing
from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.suppliers.neighbours.asking import Asking
from cachedaemon.device.suppliers.neighbours.neighbour import Neighbour
from cachedaemon.device.suppliers.neighbours.subnets import Subnets
from cachedaemon.device.suppliers.neighbours.trust import Trust
from cachedaemon.errors import PeerError
from cachedaemon.host.address import Address
from cachedaemon.host.network.channel import HEARTBEAT, Channel
from cachedaemon.host.network.origin_client import NETWORK_ERRORS, network_cause
from cachedaemon.host.tasks import in_thread, wait_for
from cachedaemon.protocol import limits, permits, sharing
from cachedaemon.protocol.credentials import device_id
from cachedaemon.protocol.manifest import HASH_BYTES, Content, content_id
from cachedaemon.protocol.messages import Link

log = logging.getLogger(__name__)

_LONGEST_RETRY = 60.0
_TICK_SECONDS, _TRIAL_SECONDS = 0.05, 1.0


@dataclass(eq=False)
class Call:
    address: Address
    name: str
    """Its id, until it has shown its permit."""
    neighbour: Neighbour | None = None
    """Set while it is connected."""
    permit: permits.Permit | None = None
    channel: Channel | None = None
    failure: str | None = None
    shunned_until: float = 0.0
    due: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def shunned(self) -> bool:
        return time.monotonic() < self.shunned_until


class Calls:
    def __init__(
        self, trust: Trust, subnets: Subnets, wants: Wants, link: Callable[[], Link | None]
    ) -> None:
        self.calls: dict[str, Call] = {}
        self.trust, self.subnets, self._due = trust, subnets, asyncio.Event()
        self.asking = Asking(device_id(trust.public), wants, link, self._due.set)
        self._new: asyncio.Queue[tuple[str, Call]] = asyncio.Queue()
        self._hash_parts: dict[tuple[Neighbour, bytes], asyncio.Queue[bytes]] = {}

    def receiving(self, device: str) -> set[int]:
        """The labels of that neighbour's transfers."""
        call = self.calls.get(device)
        return set(call.neighbour.stages) if call and call.neighbour else set()

    async def hashes(self, content: Content) -> bytes | None:
        """From the first neighbour that has the right ones. One content at a time."""
        label, size = sharing.label_of(content.id), block_count(content.size) * HASH_BYTES
        likely = [n for n in self.asking.neighbours if label in n.stages or n.levels.at(label)]
        for neighbour in sorted(likely, key=lambda each: (each.slow, -each.heard_at)):
            hashes, parts = b"", asyncio.Queue[bytes]()
            self._hash_parts[neighbour, content.id] = parts
            neighbour.send(sharing.AskHashes(content.id))
            try:
                with suppress(TimeoutError):
                    while len(hashes) <= size and (
                        more := await asyncio.wait_for(parts.get(), standing.NEIGHBOUR_ANSWER.least)
                    ):
                        hashes += more
            finally:
                del self._hash_parts[neighbour, content.id]
            if content_id(content.size, hashes) == content.id:
                return hashes
        return None

    def suggest(self, device: str, address: Address) -> None:
        """Someone says that this device serves there. Its key will tell."""
        if not self._may_call(device) or not self.subnets.is_near(address.host):
            return
        if device not in self.calls and len(self.calls) >= limits.MAX_NEIGHBOURS:
            absent = [
                name for name, call in self.calls.items() if call.failure and not call.shunned
            ]
            if not absent:
                return
            self.calls.pop(min(absent, key=lambda name: name in self.trust.addresses)).due.set()
        if (call := self.calls.get(device)) is None:
            call = self.calls[device] = Call(address, device)
            self._new.put_nowait((device, call))
        elif call.neighbour is None:
            call.address, call.failure = address, None
            call.due.set()

    def seeks(self, device: str) -> bool:
        """Whether it has no address for this device that works."""
        call = self.calls.get(device)
        return bool(call.failure) if call else self._may_call(device)

    def sighted(self, device: str, addresses: list[Address]) -> None:
        """Anyone can say so, and often. It therefore hastens no retry, and evicts nobody."""
        call, near = self.calls.get(device), [a for a in addresses if self.subnets.is_near(a.host)]
        has_room = call or len(self.calls) < limits.MAX_NEIGHBOURS
        if near and has_room and self.seeks(device) and not (call and call.address in near):
            self.suggest(device, near[0])

    def _may_call(self, device: str) -> bool:
        return device != device_id(self.trust.public) and not self.trust.is_revoked(device)

    def called_by(self, device: str, address: Address) -> None:
        """It has called from `address` anew, so a connection that it leaves unanswered is dead."""
        call = self.calls.get(device)
        if call and call.channel and call.neighbour and call.neighbour.slow:
            call.address = address
            call.channel.close()
        self.suggest(device, address)

    def shut_out(self) -> None:
        for device, call in list(self.calls.items()):
            if not self._may_call(device) or (call.permit and self.trust.fault(call.permit)):
                self._drop(self.calls.pop(device))

    async def run(self) -> None:
        timeout = aiohttp.ClientTimeout(total=None, sock_connect=limits.STRANGER_SECONDS)
        # TLS checks nothing here: `_meet` compares the server's key with the device's id.
        connector = aiohttp.TCPConnector(ssl=False, limit=0)
        async with (
            aiohttp.ClientSession(connector=connector, timeout=timeout) as session,
            asyncio.TaskGroup() as group,
        ):
            group.create_task(self._keep_asking())
            while True:
                group.create_task(self._keep_calling(session, *await self._new.get()))

    async def _keep_asking(self) -> None:
        while True:
            idle = _TRIAL_SECONDS if any(n.slow for n in self.asking.neighbours) else None
            await wait_for(self._due, _TICK_SECONDS if self.asking.busy else idle)
            await asyncio.sleep(0)  # Answers that have come are read before anyone is found late.
            self.asking.tick(time.monotonic())
            self._due.clear()

    def _hear(self, neighbour: Neighbour, message: object) -> None:
        if isinstance(message, sharing.Hashes) and (
            parts := self._hash_parts.get((neighbour, message.content))
        ):
            parts.put_nowait(message.hashes)
        self.asking.hear(neighbour, message, time.monotonic())

    def _shun(self, neighbour: Neighbour) -> None:
        self.asking.bar(neighbour)
        if call := self.calls.get(neighbour.id):
            call.shunned_until = time.monotonic() + standing.BARRED_SECONDS
            self._drop(call)

    def _drop(self, call: Call) -> None:
        if call.neighbour:
            self.asking.leave(call.neighbour)
        if call.channel:
            call.channel.close()

    async def _keep_calling(self, session: aiohttp.ClientSession, device: str, call: Call) -> None:
        delay = 0.25
        while self.calls.get(device) is call:
            call.due.clear()
            began = time.monotonic()
            try:
                if not call.shunned and self.trust.permit:
                    await self._visit(session, device, call)
                call.failure = "it is not connected"
            except NETWORK_ERRORS as error:
                call.failure = network_cause(error)
                log.debug("cannot share with %s at %s: %s", call.name, call.address, call.failure)
            delay = (
                0.25
                if time.monotonic() > began + _LONGEST_RETRY
                else min(2 * delay, _LONGEST_RETRY)
            )
            await wait_for(call.due, delay * random.uniform(0.7, 1.3))

    async def _visit(self, session: aiohttp.ClientSession, device: str, call: Call) -> None:
        async with asyncio.timeout(limits.STRANGER_SECONDS) as meeting:
            url = f"https://{call.address}{sharing.ROUTE}"
            socket = await session.ws_connect(
                url, heartbeat=HEARTBEAT, max_msg_size=limits.MAX_MESSAGE_BYTES
            )
            async with Channel(socket) as channel:
                incoming = channel.messages(sharing.FROM_SERVER)
                call.permit = await self._meet(channel, incoming, device)
                call.name = call.permit.name
                neighbour = Neighbour(device, call.name, channel.send, self._shun)
                self._hear(neighbour, await anext(incoming, None))
                meeting.reschedule(None)
                await in_thread(prepare, neighbour.seed)
                if self.trust.fault(call.permit):  # since it was shown
                    return
                call.neighbour, call.channel, call.failure = neighbour, channel, None
                self.trust.remember(device, call.address)
                self.asking.join(neighbour)
                try:
                    async for message in incoming:
                        self._hear(neighbour, message)
                finally:
                    self.asking.leave(neighbour)
                    call.neighbour = call.channel = None

    async def _meet(
        self, channel: Channel, incoming: AsyncIterator[object], device: str
    ) -> permits.Permit:
        key = _key_in(channel.peer_certificate)
        if device_id(key) != device:
            raise PeerError("another machine has its address")
        if not isinstance(challenge := await anext(incoming, None), sharing.Challenge):
            raise PeerError("it did not start with Challenge")
        signature = permits.knock(self.trust.key, key, challenge.nonce)
        channel.send(sharing.Knock(self.trust.permit, signature, self.subnets.address.port))
        if not isinstance(greeting := await anext(incoming, None), sharing.Greeting):
            raise PeerError("it does not admit this device")
        permit = self.trust.admit(greeting.permit)
        if permit.key != key:
            raise PeerError("it shows another device's permit")
        return permit


def _key_in(certificate: bytes | None) -> bytes:
    try:
        key = x509.load_der_x509_certificate(certificate or b"").public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        return b""
    return key.public_bytes_raw() if isinstance(key, Ed25519PublicKey) else b""
