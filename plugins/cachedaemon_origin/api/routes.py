"""The origin's HTTP routes. Enrolment needs an invite, and every other route a credential."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import TypeVar

from aiohttp import web
from msgspec.structs import replace

from cachedaemon.cells.geometry import (
    CELL_BYTES,
    all_cells,
    block_count,
    block_size,
    mask_size,
    runs,
)
from cachedaemon.cells.seeds import Slot, scheme_of, seed_from, word_of
from cachedaemon.coding.placement import prepare
from cachedaemon.errors import PeerError
from cachedaemon.host.network.channel import Channel
from cachedaemon.host.network.overhead import write_cost
from cachedaemon.host.network.pacing import Allowance
from cachedaemon.host.tasks import in_thread
from cachedaemon.protocol import limits
from cachedaemon.protocol.advice import AdviceRequest
from cachedaemon.protocol.arrivals import NewsRequest
from cachedaemon.protocol.credentials import Enrolment
from cachedaemon.protocol.encoding import decode, encode
from cachedaemon.protocol.messages import (
    ABSENT,
    PRESENT,
    CellRequest,
    HashRequest,
    Piece,
    Seed,
    SlotRequest,
    Want,
    from_mask,
    to_word,
)
from cachedaemon.protocol.on_demand import FetchRequest
from cachedaemon_origin.access.dealing import deck_size
from cachedaemon_origin.access.live_registry import LiveRegistry
from cachedaemon_origin.access.registry import Account, Denied
from cachedaemon_origin.api.clones import Clones
from cachedaemon_origin.api.sessions import Sessions
from cachedaemon_origin.catalog.served import Reading
from cachedaemon_origin.demand.adviser import Adviser
from cachedaemon_origin.on_demand.streams import Streams
from cachedaemon_origin.source import SourceError

log = logging.getLogger(__name__)

T = TypeVar("T")

_CHANNELS = {
    "control": Sessions.serve_device,
    "stream": Sessions.serve_relay,
    "presence": Sessions.serve_lower_relay,
}
METHODS = {
    **dict.fromkeys((*_CHANNELS, "manifest"), "GET"),
    **dict.fromkeys(("enrol", "advice", "slot", "fetch", "arrival", "hashes", "cells"), "POST"),
}
_FOR_RELAYS = ("stream", "presence")
_PIECES_AT_ONCE = 4
# Merging this much of changes takes less time than a trip to a worker thread.
_QUICK_MERGE_BYTES = 4096
# What is read stays in memory until it is sent, so with more answers under way, less is read ahead.
_MANY_ANSWERS = 24
# How much of a fill is written at a time, on an idle link and on a busy one.
_FILL_BYTES, _TRICKLE_BYTES = 1 << 18, 1 << 14


class Routes:
    def __init__(
        self,
        registry: LiveRegistry,
        sessions: Sessions,
        adviser: Adviser,
        streams: Streams | None,
        is_ready: Callable[[], bool],
    ) -> None:
        self._registry, self._sessions, self._is_ready = registry, sessions, is_ready
        self._adviser, self._streams = adviser, streams
        self.clones = Clones()
        self._catalog, self._counters = sessions.outlet.catalog, sessions.outlet.counters
        self._readings: set[Reading] = set()
        self._allowances: dict[str, Allowance] = {}
        self._open: dict[str, list[asyncio.Transport | None]] = {}
        """The connection of each request that is being answered, by device."""

    def shut_out(self, revoked: set[str]) -> None:
        """Ends all that these have under way. The registry refuses whatever they ask next."""
        for device in revoked:
            self._sessions.expel(device)
            for transport in self._open.get(device, ()):
                if transport:
                    transport.abort()  # Closing would first send what is buffered.

    async def answer(self, name: str, request: web.Request) -> web.StreamResponse:
        try:
            if name == "enrol":
                asked, now = await _body(request, Enrolment), time.time()
                account = self._registry.reader.vet(asked, now) or await self._registry.write(
                    lambda registry: registry.enrol(asked, now)
                )
                log.info("%s %s (%s) enrolled", account.role, account.name, account.id)
                return web.Response(text=account.id)
            account = self._authenticate(request)
            if (account.role == "relay") != (name in _FOR_RELAYS):
                raise Denied(f"this route is not for a {account.role}")
            if not self._is_ready():
                raise web.HTTPServiceUnavailable(text="the origin is still scanning its catalog")
            with self._under_way(request, account):
                if name in _CHANNELS:
                    return await self._converse(name, request, account)
                response: web.StreamResponse = await getattr(self, f"_{name}")(request, account)
        except Denied as error:
            self._counters.refusals += 1
            raise web.HTTPForbidden(text=str(error)) from None
        except PeerError as error:
            self._counters.refusals += 1
            raise web.HTTPBadRequest(text=str(error)) from None
        except ConnectionError:  # A program that mounts us would log it as our failure.
            raise web.HTTPBadRequest(text="the connection is closed") from None
        except sqlite3.Error as error:
            # A write that fails is a trouble, and so in the log already.
            if name not in ("enrol", "slot"):
                log.warning("cannot read the registry: %s", error)
            raise web.HTTPServiceUnavailable(text="the origin cannot use its database") from None
        return response

    def _authenticate(self, request: web.Request) -> Account:
        scheme, _, secret = request.headers.get("Authorization", "").partition(" ")
        if scheme != "Bearer":
            self._counters.refusals += 1
            raise web.HTTPUnauthorized(
                text="a credential is needed", headers={"WWW-Authenticate": "Bearer"}
            )
        account = self._registry.reader.authenticate(secret)
        fresh = Allowance(limits.MESSAGES_PER_SECOND, limits.MESSAGE_BURST)
        if not self._allowances.setdefault(account.id, fresh).take(time.monotonic()):
            self._counters.refusals += 1
            raise web.HTTPTooManyRequests(text="too many requests")
        return account

    @contextmanager
    def _under_way(self, request: web.Request, account: Account) -> Iterator[None]:
        transports, transport = self._open.setdefault(account.id, []), request.transport
        if len(transports) >= limits.MAX_OPEN_REQUESTS:
            self._counters.refusals += 1
            raise web.HTTPTooManyRequests(text="too many requests at once")
        transports.append(transport)
        try:
            yield
        finally:
            transports.remove(transport)

    async def _converse(
        self, name: str, request: web.Request, account: Account
    ) -> web.StreamResponse:
        if account.id in self._sessions.connected:
            self.clones.allow_replacing(account, time.monotonic())
        channel, response = await Channel.accept(request)
        async with channel:
            try:
                if not self._registry.reader.is_revoked(account.id):  # during the handshake
                    await _CHANNELS[name](self._sessions, account, channel)
            except PeerError as error:
                self._counters.refusals += 1
                log.warning("dropped %s (%s): %s", account.name, account.id, error)
        return response

    async def _manifest(self, request: web.Request, account: Account) -> web.StreamResponse:
        edition, version = self._catalog.edition, _version(request, "since")
        own_changes = []
        # First, since its version vouches for the publication that the edge then had.
        if (own := self._catalog.own) and "own" in request.query:
            own_changes = [b"", *await in_thread(own.since, own.edition, _version(request, "own"))]
        if 0 < sum(len(step.data) for step in edition.log.after(version)) <= _QUICK_MERGE_BYTES:
            changes = self._catalog.since(edition, version)
        else:
            changes = await in_thread(self._catalog.since, edition, version)
        return await self._send(request, account, encode(changes + own_changes))

    async def _advice(self, request: web.Request, account: Account) -> web.StreamResponse:
        asked = await _body(request, AdviceRequest)
        # Its `Listen` may still be on the way, so the device's word counts.
        session = self._sessions.connected.get(account.id)
        near = (session and session.link) or self._sessions.link_near(account.id)
        link = near if asked.shared else None
        advice = await self._adviser.advice(account.id, link, asked)
        return await self._send(request, account, advice)

    async def _slot(self, request: web.Request, account: Account) -> web.StreamResponse:
        asked, now = await _body(request, SlotRequest), time.time()
        seed = seed_from(asked.scheme, from_mask(asked.seed))
        if site := self._sessions.outlet.settings.coordinate:
            terms = Slot.of(seed), deck_size(site), asked.empty, asked.filling, now
            if slot := await self._registry.write(lambda r: r.deal(account.id, *terms)):
                seed = slot.seed
                await in_thread(prepare, seed)
        return web.Response(body=encode(Seed(scheme_of(seed), to_word(word_of(seed)))))

    async def _fetch(self, request: web.Request, account: Account) -> web.StreamResponse:
        asked = await _body(request, FetchRequest)
        if not self._streams:
            raise PeerError("this origin does not fetch on demand")
        if asked.takes_body and self._sessions.is_anyone_syncing:  # They can share one sending.
            asked = replace(asked, takes_body=False)
        with self._sessions.awaiting(account.id, asked.takes_changes):
            answer = await self._streams.answer(account.id, asked)
        if answer.body:
            await self._count_body(account, asked.key.listed_as, len(answer.body))
        return web.Response(body=encode(answer))

    async def _count_body(self, account: Account, path: str, size: int) -> None:
        """It takes its turn on the link, and counts, as if the device had asked for its cells."""
        if entry := self._catalog.manifest.entries.get(path):
            self._sessions.on_want(account.id, Want([], requested=[entry.content.number]))
        self._counters.https_bytes += write_cost(size)
        self._sessions.baselines_of(account.id).see_https(self._counters, size, size)
        while size:
            size -= await self._sessions.make_room(account.id, size, cells=True)

    async def _arrival(self, request: web.Request, account: Account) -> web.StreamResponse:
        asked = await _body(request, NewsRequest)
        if not self._streams:
            raise PeerError("this origin does not fetch on demand")
        return web.Response(body=await self._streams.news(asked))

    async def _hashes(self, request: web.Request, account: Account) -> web.StreamResponse:
        asked = await _body(request, HashRequest)
        self._heed_if_behind(account, asked.numbers)
        response = await _start_stream(request)
        for at in range(0, len(asked.numbers), 64):
            hashes = await in_thread(self._read_hashes, asked.numbers[at : at + 64])
            await self._write(response, account, hashes, cells=False)
        return response

    def _heed_if_behind(self, account: Account, numbers: Iterable[int]) -> None:
        if not all(number in self._catalog.manifest.contents for number in set(numbers)):
            self._sessions.heed(account.id)

    def _read_hashes(self, numbers: list[int]) -> bytes:
        parts = []
        for number in numbers:
            try:
                parts.append(
                    PRESENT + self._catalog.hashes(self._catalog.manifest.contents[number])
                )
            except (KeyError, SourceError):
                parts.append(ABSENT)
        return b"".join(parts)

    async def _cells(self, request: web.Request, account: Account) -> web.StreamResponse:
        asked = await _body(request, CellRequest)
        self._heed_if_behind(account, (piece.number for piece in asked.pieces))
        response = await _start_stream(request)
        with self._reading() as reading:
            for pieces in self._in_batches(asked.pieces):
                data, whole_bytes = await in_thread(self._read_cells, reading, pieces)
                if asked.fill:
                    await self._send_fill(response, account, memoryview(data))
                    continue
                await self._write(response, account, data, cells=True)
                baselines = self._sessions.baselines_of(account.id)
                baselines.see_https(self._counters, whole_bytes, len(data) - len(pieces))
        return response

    async def _send(
        self, request: web.Request, account: Account, body: bytes
    ) -> web.StreamResponse:
        response = await _start_stream(request, len(body))
        await self._write(response, account, body, cells=False)  # Here, `shut_out` can end it.
        return response

    async def _write(
        self, response: web.StreamResponse, account: Account, data: bytes, *, cells: bool
    ) -> None:
        rest = memoryview(data)
        while rest:
            size = await self._sessions.make_room(account.id, len(rest), cells=cells)
            if cells:
                self._counters.https_bytes += write_cost(size)
            await response.write(rest[:size])
            rest = rest[size:]

    async def _send_fill(
        self, response: web.StreamResponse, account: Account, data: memoryview
    ) -> None:
        while data:
            size = min(len(data), _FILL_BYTES)
            if not await self._sessions.yield_to_delivery(account.id):
                trickle = min(size, _TRICKLE_BYTES)
                size = await self._sessions.make_room(account.id, trickle, cells=True)
            elif self._sessions.outlet.fill_pacer.rate:
                size = await self._sessions.fills.turn(account.id, size)
            self._counters.fill_bytes += write_cost(size)
            await response.write(data[:size])
            data = data[size:]

    @contextmanager
    def _reading(self) -> Iterator[Reading]:
        with closing(Reading(self._catalog)) as reading:
            self._readings.add(reading)
            try:
                yield reading
            finally:
                self._readings.remove(reading)

    def _in_batches(self, pieces: list[Piece]) -> Iterator[list[Piece]]:
        """Each batch is one trip to a worker thread: a few whole blocks, or many small files."""
        batch: list[Piece] = []
        cells = most = 0
        for piece in pieces:
            if not batch:
                most = 256 * (1 if len(self._readings) > _MANY_ANSWERS else _PIECES_AT_ONCE)
            batch.append(piece)
            cells += max(16, from_mask(piece.mask).bit_length())
            if cells >= most:
                yield batch
                batch, cells = [], 0
        if batch:
            yield batch

    def _read_cells(self, reading: Reading, pieces: list[Piece]) -> tuple[bytes, int]:
        """The answers to these pieces, and the size of the blocks that they are from."""
        slices, listed = self._catalog.slices, self._catalog.manifest.contents
        numbers = {piece.number for piece in pieces}
        contents = {n: content for n in numbers if (content := slices.get(n) or listed.get(n))}
        answers: list[tuple[int, list[bytes], int]] = []
        for piece in pieces:  # A remote source then fetches them side by side.
            with suppress(KeyError, SourceError):
                if piece.block < block_count((known := contents[piece.number]).size):
                    reading.prefetch(known, range(piece.block, piece.block + 1))
        for piece in pieces:
            content, mask = contents.get(piece.number), from_mask(piece.mask)
            parts, length = [ABSENT], 0
            if content and piece.block < block_count(content.size):
                length = block_size(content.size, piece.block)
                mask &= all_cells(length)
                try:
                    # A device asks for a whole block when one has failed its hash.
                    block = reading.block(content, piece.block, mask_size(length, mask) == length)
                except SourceError as error:
                    log.debug("cannot serve content %d: %s", piece.number, error)
                    length = 0
                else:
                    parts = [
                        PRESENT,
                        *(block[a * CELL_BYTES : b * CELL_BYTES] for a, b in runs(mask)),
                    ]
            answers.append((piece.number, parts, length))
        changed = reading.changed()
        data = b"".join(p for n, parts, _ in answers for p in ([ABSENT] if n in changed else parts))
        return data, sum(length for number, _, length in answers if number not in changed)


async def _body(request: web.Request, kind: type[T]) -> T:
    """Bounded here, since an application that mounts us sets aiohttp's own limit."""
    length = request.content_length
    if length is None or length > limits.MAX_BODY_BYTES:
        raise web.HTTPRequestEntityTooLarge(limits.MAX_BODY_BYTES, length or 0)
    if request.headers.get("Content-Encoding"):
        raise PeerError("a request must not be compressed")
    try:
        async with asyncio.timeout(limits.STRANGER_SECONDS):
            return decode(await request.content.read(), kind)
    except TimeoutError:
        raise web.HTTPRequestTimeout(text="the request's body did not arrive") from None


async def _start_stream(request: web.Request, length: int | None = None) -> web.StreamResponse:
    response = web.StreamResponse(headers={"X-Accel-Buffering": "no"})
    response.content_length = length
    await response.prepare(request)
    return response


def _version(request: web.Request, name: str) -> int:
    text = request.query.get(name, "0")
    if not (text.isascii() and text.isdigit() and len(text) < 20):
        raise PeerError(f"`{name}` is not a version")
    return int(text)
