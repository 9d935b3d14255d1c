"""Staying connected to each neighbour as its client, and driving `Asking`.

A neighbour may have several addresses, and any of them may be dead or another machine's. They are
tried in turn, and a connection is left as soon as its address is found dead.
"""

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
from cachedaemon.host.tasks import in_thread, running, wait_for
from cachedaemon.protocol import limits, permits, sharing
from cachedaemon.protocol.contents import HASH_BYTES, Content, content_id
from cachedaemon.protocol.credentials import device_id
from cachedaemon.protocol.messages import Link

log = logging.getLogger(__name__)

_NOT_CONNECTED = "it is not connected"
_LONGEST_RETRY = 60.0
_TICK_SECONDS, _TRIAL_SECONDS = 0.05, 1.0
# A dead address holds up the next one for this long.
_CONNECT_SECONDS = 4.0


@dataclass(eq=False)
class Call:
    addresses: list[Address]
    """The one in use, or the likeliest, comes first."""
    name: str
    """Its id, until it has shown its permit."""
    neighbour: Neighbour | None = None
    """Set while it is connected."""
    permit: permits.Permit | None = None
    channel: Channel | None = None
    failure: str | None = None
    shunned_until: float = 0.0
    due: asyncio.Event = field(default_factory=asyncio.Event)
    """Set to call again at once or, while it is connected, to check the connection."""

    @property
    def address(self) -> Address:
        return self.addresses[0]

    def prefer(self, address: Address) -> None:
        """It goes first, or next to the one in use."""
        in_use = self.addresses[:1] if self.neighbour else []
        ordered = dict.fromkeys([*in_use, address, *self.addresses])
        self.addresses = list(ordered)[: limits.MAX_ADDRESSES]

    def add(self, address: Address) -> bool:
        """It goes last. False if it was known."""
        if address in self.addresses:
            return False
        self.addresses = [*self.addresses[: limits.MAX_ADDRESSES - 1], address]
        return True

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
                while len(hashes) <= size and (
                    more := await asyncio.wait_for(parts.get(), standing.NEIGHBOUR_ANSWER.least)
                ):
                    hashes += more
            except TimeoutError:
                self._doubt(neighbour)
            finally:
                del self._hash_parts[neighbour, content.id]
            if content_id(content.size, hashes) == content.id:
                return hashes
        return None

    def suggest(self, device: str, address: Address) -> None:
        """Someone says that this device serves there. Its key will tell."""
        if not self._may_call(device) or not self._may_be_at(address):
            return
        if device not in self.calls and len(self.calls) >= limits.MAX_NEIGHBOURS:
            absent = [
                name for name, call in self.calls.items() if call.failure and not call.shunned
            ]
            if not absent:
                return
            self.calls.pop(min(absent, key=lambda name: name in self.trust.addresses)).due.set()
        if (call := self.calls.get(device)) is None:
            call = self.calls[device] = Call([address], device)
            self._new.put_nowait((device, call))
        else:
            call.prefer(address)
            call.failure = None
            call.due.set()

    def seeks(self, device: str) -> bool:
        """Whether it has no address for this device that works."""
        call = self.calls.get(device)
        return bool(call.failure) if call else self._may_call(device)

    def sighted(self, device: str, addresses: list[Address]) -> None:
        """Anyone can say so, and often. So only a new address hastens a retry, and it evicts
        neither a device nor its likeliest address."""
        for address in filter(self._may_be_at, addresses[: limits.MAX_ADDRESSES - 1]):
            if call := self.calls.get(device):
                if call.add(address):
                    call.due.set()
            elif len(self.calls) < limits.MAX_NEIGHBOURS:
                self.suggest(device, address)

    def moved(self) -> None:
        """This machine's addresses have changed, so what worked may fail, and the reverse."""
        for call in self.calls.values():
            call.due.set()

    def _may_be_at(self, address: Address) -> bool:
        return self.subnets.is_near(address.host) and not self.subnets.is_own(address)

    def _may_call(self, device: str) -> bool:
        return device != device_id(self.trust.public) and not self.trust.is_revoked(device)

    def shut_out(self) -> None:
        for device, call in list(self.calls.items()):
            if not self._may_call(device) or (call.permit and self.trust.fault(call.permit)):
                self._drop(self.calls.pop(device))

    async def run(self) -> None:
        timeout = aiohttp.ClientTimeout(total=None, sock_connect=_CONNECT_SECONDS)
        # TLS checks nothing here: `_visit` compares the server's key with the device's id.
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
            for neighbour in self.asking.neighbours:
                if neighbour.slow:
                    self._doubt(neighbour)

    def _doubt(self, neighbour: Neighbour) -> None:
        """It is late, so its address may be dead."""
        if (call := self.calls.get(neighbour.id)) and call.neighbour is neighbour:
            call.due.set()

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
            if call.shunned or not self.trust.permit:
                call.failure = _NOT_CONNECTED
            else:
                call.failure = await self._try_addresses(session, device, call)
            delay = (
                0.25
                if time.monotonic() > began + _LONGEST_RETRY
                else min(2 * delay, _LONGEST_RETRY)
            )
            await wait_for(call.due, delay * random.uniform(0.7, 1.3))

    async def _try_addresses(self, session: aiohttp.ClientSession, device: str, call: Call) -> str:
        """Returns why it is not connected, once all have failed or a connection has ended."""
        failures: dict[Address, str] = {}
        while untried := [each for each in call.addresses if each not in failures]:
            if self.calls.get(device) is not call or len(failures) > 2 * limits.MAX_ADDRESSES:
                break
            try:
                await self._visit(session, device, call, untried[0])
            except NETWORK_ERRORS as error:
                cause = failures[untried[0]] = network_cause(error)
                log.debug("cannot share with %s at %s: %s", call.name, untried[0], cause)
                if call.shunned:
                    break
            else:
                return _NOT_CONNECTED
        return failures.get(call.address, _NOT_CONNECTED)

    async def _visit(
        self, session: aiohttp.ClientSession, device: str, call: Call, address: Address
    ) -> None:
        async with asyncio.timeout(limits.STRANGER_SECONDS) as meeting:
            url = f"https://{address}{sharing.ROUTE}"
            socket = await session.ws_connect(
                url, heartbeat=HEARTBEAT, max_msg_size=limits.MAX_MESSAGE_BYTES
            )
            async with Channel(socket) as channel:
                incoming = channel.messages(sharing.FROM_SERVER)
                key = _key_in(channel.peer_certificate)
                if device_id(key) != device:
                    raise PeerError("another machine has its address")
                call.prefer(address)  # Whatever fails from here on is the failure to report.
                call.permit, hosts = await self._meet(channel, incoming, key)
                call.name = call.permit.name
                neighbour = Neighbour(device, call.name, channel.send, self._shun)
                self._hear(neighbour, await anext(incoming, None))
                meeting.reschedule(None)
                await in_thread(prepare, neighbour.seed)
                if self.trust.fault(call.permit):  # since it was shown
                    return
                call.prefer(address)  # Another may have been suggested meanwhile.
                call.neighbour, call.channel, call.failure = neighbour, channel, None
                others = [Address(host, address.port) for host in hosts]
                for other in filter(self._may_be_at, others):
                    call.add(other)
                self.trust.remember(device, address)
                self.asking.join(neighbour)
                try:
                    async with running(_leave_when_dead(call, neighbour, channel)):
                        async for message in incoming:
                            self._hear(neighbour, message)
                finally:
                    self.asking.leave(neighbour)
                    call.neighbour = call.channel = None

    async def _meet(
        self, channel: Channel, incoming: AsyncIterator[object], key: bytes
    ) -> tuple[permits.Permit, list[str]]:
        """Returns its permit, and the hosts at which it says that it serves."""
        if not isinstance(challenge := await anext(incoming, None), sharing.Challenge):
            raise PeerError("it did not start with Challenge")
        signature = permits.knock(self.trust.key, key, challenge.nonce)
        channel.send(sharing.Knock(self.trust.permit, signature, self.subnets.address.port))
        if not isinstance(greeting := await anext(incoming, None), sharing.Greeting):
            raise PeerError("it does not admit this device")
        permit = self.trust.admit(greeting.permit)
        if permit.key != key:
            raise PeerError("it shows another device's permit")
        return permit, greeting.hosts


async def _leave_when_dead(call: Call, neighbour: Neighbour, channel: Channel) -> None:
    """Silence alone proves nothing, since a neighbour may be busy or keep to a low rate."""
    while await call.due.wait():
        call.due.clear()
        asked_at = time.monotonic()
        # Any request will do. A machine that has restarted answers it by resetting the connection.
        neighbour.send(sharing.AskHashes(bytes(HASH_BYTES)))
        await asyncio.sleep(standing.DOUBT_SECONDS)
        if neighbour.heard_at < asked_at and await _route_to(call.address) != channel.local_host:
            call.addresses.append(call.addresses.pop(0))
            call.due.set()
            channel.close()
            return


async def _route_to(address: Address) -> str | None:
    """This machine's own address on a new connection, or None if none can be made."""
    try:
        async with asyncio.timeout(standing.ACCEPT_SECONDS):
            _, writer = await asyncio.open_connection(address.host, address.port)
    except OSError:
        return None
    host = str(writer.get_extra_info("sockname")[0])
    writer.close()
    return host


def _key_in(certificate: bytes | None) -> bytes:
    try:
        key = x509.load_der_x509_certificate(certificate or b"").public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        return b""
    return key.public_bytes_raw() if isinstance(key, Ed25519PublicKey) else b""
