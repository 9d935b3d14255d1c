"""HTTPS to one origin, with its key pinned and our credential attached."""

import asyncio
import hashlib
import os
import random
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import aiohttp
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from cachedaemon.errors import PeerError, UserError
from cachedaemon.host.address import Address
from cachedaemon.host.network import origin_mdns
from cachedaemon.host.network.channel import HEARTBEAT, Channel
from cachedaemon.host.network.subnets import is_loopback
from cachedaemon.host.storage.identity import Identity
from cachedaemon.protocol.credentials import UNKNOWN, Role, enrolment, secret_for
from cachedaemon.protocol.encoding import encode
from cachedaemon.protocol.invite import Edge, Invite
from cachedaemon.protocol.limits import MAX_ADDRESSES, MAX_MESSAGE_BYTES

# These measure lack of progress. A transfer as a whole may take any time.
TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=8, sock_read=60)
_SEARCH_SECONDS = 20.0


class Refused(UserError):
    """The origin will not have us, or is not the one we trust. Trying again will not help."""


class Declined(PeerError):
    """The origin has nothing to give just now, and that is no fault."""


NETWORK_ERRORS = (aiohttp.ClientError, OSError, asyncio.IncompleteReadError, PeerError, Refused)


def key_pin(certificate: x509.Certificate) -> bytes:
    key = certificate.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    return hashlib.sha256(key).digest()


class _PinnedKey(aiohttp.Fingerprint):
    """Pins the key and not the certificate, so neither renewal nor a wrong clock matters."""

    def check(self, transport: asyncio.Transport) -> None:
        der = transport.get_extra_info("ssl_object").getpeercert(binary_form=True)
        found = key_pin(x509.load_der_x509_certificate(der))
        if found != self.fingerprint:
            host, port, *_ = transport.get_extra_info("peername")
            raise aiohttp.ServerFingerprintMismatch(self.fingerprint, found, host, port)


class OriginClient:
    def __init__(self, identity: Identity, edge: Edge, invite: Invite | None) -> None:
        self.edge = edge
        self._urls = identity.addresses_of(edge)
        self._search_at: float | None = None
        self._identity = identity
        self._invite = invite
        self._forgotten = False
        self._enrolling = asyncio.Lock()
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=_PinnedKey(edge.pin) if edge.pin else True),
            headers={"Authorization": f"Bearer {secret_for(identity.key, edge)}"},
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
            timeout=TIMEOUT,
            read_bufsize=1 << 19,
        )

    @property
    def enrolled(self) -> bool:
        return self.edge in self._identity.edges

    @property
    def usual_name(self) -> str:
        return self._identity.name

    @property
    def url(self) -> str:
        """Where the origin is looked for now. The credential goes by the invite's URL for good."""
        return self._urls[0]

    def try_first(self, urls: Sequence[str]) -> None:
        self._urls = list(dict.fromkeys([*urls, *self._urls]))[: 2 * MAX_ADDRESSES]

    def reached(self, announced: Sequence[str] = ()) -> None:
        """Remembers that the origin is at `url`, and where else it says that it may be."""
        self._search_at = None
        self.try_first([self.url, *announced])
        self._identity.note_addresses(self.edge, list(dict.fromkeys([*self._urls, self.edge.url])))

    async def look_elsewhere(self) -> None:
        """After a failure: the next known address or, now and then, what mDNS finds."""
        self._urls.append(self._urls.pop(0))
        self._search_at = self._search_at or time.monotonic() + _SEARCH_SECONDS / 2
        is_here = is_loopback(urlsplit(self.edge.url).hostname or "")
        if self.edge.pin and not is_here and time.monotonic() > self._search_at:
            self.try_first((await origin_mdns.look_up(self.edge.pin))[:2])
            self._search_at = time.monotonic() + _SEARCH_SECONDS

    async def close(self) -> None:
        await self._session.close()

    async def enrol(self, role: Role, name: str | None) -> None:
        """Spends the invite, unless an earlier run did and the origin has not forgotten that."""
        async with self._enrolling:
            if not self._invite or (self.enrolled and not self._forgotten):
                return
            name = name or self.usual_name
            request = enrolment(self._identity.key, self._invite, role, name)
            try:
                async with self.request("enrol", request):
                    if not self.enrolled or name != self.usual_name:
                        self._identity.remember(self.edge, name)
            except Refused as refusal:
                if self._forgotten:
                    raise Refused(f"{refusal} ({UNKNOWN}, which needs a new invite)") from None
                raise
            self._forgotten = False

    @asynccontextmanager
    async def request(self, route: str, body: object = None) -> AsyncIterator[aiohttp.StreamReader]:
        method, data = ("GET", None) if body is None else ("POST", encode(body))
        async with (
            self._explained(),
            self._session.request(
                method, self._url(route), data=data, allow_redirects=False
            ) as response,
        ):
            if response.status != 200:
                said = " ".join((await response.content.read(300)).decode(errors="replace").split())
                if response.status in (401, 403):
                    if said.startswith(UNKNOWN):
                        self._forgotten = True
                    raise Refused(f"{self.url} refuses us: {said}")
                if response.status == 409:
                    raise Declined(said)
                raise PeerError(f"it answered {response.status}: {said}")
            yield response.content

    @asynccontextmanager
    async def channel(self, route: str) -> AsyncIterator[Channel]:
        async with self._explained():
            try:
                socket = await self._session.ws_connect(
                    self._url(route), heartbeat=HEARTBEAT, max_msg_size=MAX_MESSAGE_BYTES
                )
            except aiohttp.WSServerHandshakeError as error:
                if error.status in (401, 403):
                    async with self.request(route):  # only a plain request shows the reason
                        pass
                raise
        async with Channel(socket) as channel:
            yield channel

    def _url(self, route: str) -> str:
        return f"{self.url.rstrip('/')}/v1/{route}"

    @asynccontextmanager
    async def _explained(self) -> AsyncIterator[None]:
        try:
            yield
        except aiohttp.ServerFingerprintMismatch:
            raise Refused(
                f"the server at {self.url} is not the one in the invite; ask for a new invite"
            ) from None


@asynccontextmanager
async def relay_channel(relay: Address) -> AsyncIterator[Channel]:
    """The stream from a relay. It needs no TLS: every packet in it is sealed."""
    async with aiohttp.ClientSession(timeout=TIMEOUT) as session:
        socket = await session.ws_connect(
            f"http://{relay}/v1/stream", heartbeat=HEARTBEAT, max_msg_size=MAX_MESSAGE_BYTES
        )
        async with Channel(socket) as channel:
            yield channel


def clients_for(
    identity: Identity, invites: list[Invite], told: Sequence[str] = ()
) -> list[OriginClient]:
    """One for each origin: the invited ones in their order, then those remembered.

    `told` are new addresses for the first.
    """
    identity.check(invites)
    invited = {invite.edge.url: invite for invite in invites}
    identity.prefer(list(invited))
    clients = [OriginClient(identity, invite.edge, invite) for invite in invited.values()] + [
        OriginClient(identity, edge, None)
        for edge in reversed(identity.edges)
        if edge.url not in invited
    ]
    clients[0].try_first(told)
    return clients


def retry_delays() -> Iterator[float]:
    """Quick at first, for a restart; spread out, so that a site does not return all at once."""
    for attempt in range(1 << 62):
        yield min(0.2 + attempt * 0.1, 20) * random.uniform(0.7, 1.3)


def network_cause(error: BaseException) -> str:
    if isinstance(error, aiohttp.WSServerHandshakeError):
        return "it is not ready yet" if error.status == 503 else f"it answered {error.status}"
    if isinstance(error, aiohttp.ClientConnectorError):
        error = error.os_error
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error) or ("timed out" if isinstance(error, TimeoutError) else type(error).__name__)


async def read_whole(body: aiohttp.StreamReader, most_bytes: int, what: str) -> bytes:
    data = bytearray()
    async for chunk in body.iter_any():
        data += chunk
        if len(data) > most_bytes:
            raise PeerError(f"its {what} is too large")
    return bytes(data)
