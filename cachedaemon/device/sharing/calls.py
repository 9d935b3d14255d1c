"""Staying connected to each neighbour, as its client."""

import asyncio
import logging
import random
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field

import aiohttp
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from cachedaemon.coding.placement import prepare
from cachedaemon.device.receiving.nearby import Nearby
from cachedaemon.device.receiving.neighbour import Neighbour
from cachedaemon.device.sharing.trust import Trust
from cachedaemon.errors import PeerError
from cachedaemon.host.address import Address
from cachedaemon.host.network.channel import HEARTBEAT, Channel
from cachedaemon.host.network.origin_client import NETWORK_ERRORS, network_cause
from cachedaemon.host.tasks import in_thread, wait_for
from cachedaemon.protocol import limits, permits, sharing
from cachedaemon.protocol.credentials import device_id

log = logging.getLogger(__name__)

_LONGEST_RETRY = 60.0
# Its disk may be at fault, and have been mended by then.
SPOILED_SECONDS = 3600.0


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
    def __init__(self, trust: Trust, nearby: Nearby, is_near: Callable[[str], bool]) -> None:
        self.port = 0
        self.calls: dict[str, Call] = {}
        self._trust, self._nearby, self._is_near = trust, nearby, is_near
        self._new: asyncio.Queue[tuple[str, Call]] = asyncio.Queue()
        nearby.on_spoiled = self._shun

    def suggest(self, device: str, address: Address) -> None:
        """Someone says that this device serves there. Its key will tell."""
        if not self._may_call(device) or not self._is_near(address.host):
            return
        if device not in self.calls and len(self.calls) >= limits.MAX_NEIGHBOURS:
            absent = [
                name for name, call in self.calls.items() if call.failure and not call.shunned
            ]
            if not absent:
                return
            self.calls.pop(min(absent, key=lambda name: name in self._trust.addresses)).due.set()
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
        call, near = self.calls.get(device), [a for a in addresses if self._is_near(a.host)]
        has_room = call or len(self.calls) < limits.MAX_NEIGHBOURS
        if near and has_room and self.seeks(device) and not (call and call.address in near):
            self.suggest(device, near[0])

    def _may_call(self, device: str) -> bool:
        return device != device_id(self._trust.public) and not self._trust.is_revoked(device)

    def hang_up(self, device: str, address: Address) -> None:
        """It has called from `address` anew, so a connection that it leaves unanswered is dead."""
        call = self.calls.get(device)
        if call and call.channel and call.neighbour and call.neighbour.slow:
            call.address = address
            call.channel.close()

    def shut_out(self) -> None:
        for device, call in list(self.calls.items()):
            if not self._may_call(device) or (call.permit and self._trust.fault(call.permit)):
                self._drop(self.calls.pop(device))

    async def run(self) -> None:
        timeout = aiohttp.ClientTimeout(total=None, sock_connect=limits.STRANGER_SECONDS)
        # TLS checks nothing here: `_meet` compares the server's key with the device's id.
        connector = aiohttp.TCPConnector(ssl=False, limit=0)
        async with (
            aiohttp.ClientSession(connector=connector, timeout=timeout) as session,
            asyncio.TaskGroup() as group,
        ):
            while True:
                group.create_task(self._keep_calling(session, *await self._new.get()))

    def _shun(self, neighbour: Neighbour) -> None:
        if call := self.calls.get(neighbour.id):
            call.shunned_until = time.monotonic() + SPOILED_SECONDS
            self._drop(call)

    def _drop(self, call: Call) -> None:
        if call.neighbour:
            self._nearby.asking.leave(call.neighbour)
        if call.channel:
            call.channel.close()

    async def _keep_calling(self, session: aiohttp.ClientSession, device: str, call: Call) -> None:
        delay = 0.25
        while self.calls.get(device) is call:
            call.due.clear()
            began = time.monotonic()
            try:
                if not call.shunned and self._trust.permit:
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
                neighbour = Neighbour(device, call.name, channel.send)
                self._nearby.hear(neighbour, await anext(incoming, None))
                meeting.reschedule(None)
                await in_thread(prepare, neighbour.seed)
                if self._trust.fault(call.permit):  # since it was shown
                    return
                call.neighbour, call.channel, call.failure = neighbour, channel, None
                self._trust.remember(device, call.address)
                self._nearby.asking.join(neighbour)
                try:
                    async for message in incoming:
                        self._nearby.hear(neighbour, message)
                finally:
                    self._nearby.asking.leave(neighbour)
                    call.neighbour = call.channel = None

    async def _meet(
        self, channel: Channel, incoming: AsyncIterator[object], device: str
    ) -> permits.Permit:
        key = _key_in(channel.peer_certificate)
        if device_id(key) != device:
            raise PeerError("another machine has its address")
        if not isinstance(challenge := await anext(incoming, None), sharing.Challenge):
            raise PeerError("it did not start with Challenge")
        signature = permits.knock(self._trust.key, key, challenge.nonce)
        channel.send(sharing.Knock(self._trust.permit, signature, self.port))
        if not isinstance(greeting := await anext(incoming, None), sharing.Greeting):
            raise PeerError("it does not admit this device")
        permit = self._trust.admit(greeting.permit)
        if permit.key != key:
            raise PeerError("it shows another device's permit")
        return permit


def _key_in(certificate: bytes | None) -> bytes:
    try:
        key = x509.load_der_x509_certificate(certificate or b"").public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        return b""
    return key.public_bytes_raw() if isinstance(key, Ed25519PublicKey) else b""
