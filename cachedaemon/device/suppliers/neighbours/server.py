"""Serving neighbours. A client gets nothing but a challenge until it has shown a permit."""

import asyncio
import logging
import os
import secrets
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from aiohttp import web

from cachedaemon.cells.geometry import MASK_BYTES
from cachedaemon.cells.seeds import scheme_of, word_of
from cachedaemon.device.contents.local_bytes import LocalBytes
from cachedaemon.device.contents.staging import Staging
from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.stats import Counters
from cachedaemon.device.suppliers.neighbours.calls import Calls
from cachedaemon.device.suppliers.neighbours.showing import levels_by_label, progress_by_label
from cachedaemon.errors import PeerError
from cachedaemon.host.address import Address
from cachedaemon.host.network.certificates import self_signed
from cachedaemon.host.network.channel import Channel
from cachedaemon.host.network.pacing import Pacer
from cachedaemon.host.network.subnets import bare_host
from cachedaemon.host.tasks import wait_for
from cachedaemon.protocol import limits, permits, sharing
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.messages import from_mask, to_word

log = logging.getLogger(__name__)

_BUSY_TICK, _IDLE_TICK = 0.04, 0.25
# A neighbour that wants the same file hears of progress at every tick, or else of nothing new.
_BEAT_SECONDS, _OTHERS_SECONDS = 0.2, 1.0
_FILES_LISTED_A_SECOND = 50_000
_LEVELS_IN_A_MESSAGE = 200_000
_HASH_BYTES_IN_A_MESSAGE = 1 << 18
# The part of the event loop's time that one neighbour's requests may take, after a first second.
_LOOP_FRACTION = 0.5


@dataclass(eq=False)
class _Client:
    permit: permits.Permit
    channel: Channel
    told: dict[int, sharing.Progress] = field(default_factory=dict)
    told_at: float = 0.0


class Server:
    def __init__(
        self,
        calls: Calls,
        local: LocalBytes,
        staging: Staging,
        wants: Wants,
        rate: float | None,
        counters: Counters,
    ) -> None:
        self.clients: dict[str, _Client] = {}
        self.local, self._staging, self._wants = local, staging, wants
        self._calls, self._trust, self._counters = calls, calls.trust, counters
        self._pacer, self._strangers = Pacer(rate), 0
        self._levels: dict[int, int] = {}
        self._seed, self._listed, self._list_at = local.cache.seed, -1, 0.0

    def application(self) -> web.Application:
        async def hang_up(app: web.Application) -> None:
            for client in self.clients.values():
                client.channel.close()

        app = web.Application()
        app.router.add_get(sharing.ROUTE, self._accept)
        app.on_shutdown.append(hang_up)
        return app

    def tls_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version, context.num_tickets = ssl.TLSVersion.TLSv1_3, 0
        pem = self_signed(self._trust.key, "device")
        with _as_file(pem) as certificate, _as_file(pem) as key:
            context.load_cert_chain(certificate, key)
        return context

    def shut_out(self) -> None:
        """Drops the clients whose permits are no longer good."""
        for client in self.clients.values():
            if self._trust.fault(client.permit):
                client.channel.close()

    async def keep_telling(self) -> None:
        while True:
            if self.clients:
                self.tell()
            # A neighbour that wants the same file holds back only briefly, to hear of ours.
            if self._staging.transfers or await wait_for(self._staging.opened.next(), _IDLE_TICK):
                await asyncio.sleep(_BUSY_TICK)

    def tell(self) -> None:
        """A transfer ends for the neighbours only once they know of the file that it became."""
        now = time.monotonic()
        if self._listed != self.local.changes and now >= self._list_at:
            self._tell_levels(now)
        current = progress_by_label(self._staging, self._wants, self._calls.asking)
        listed = self._listed == self.local.changes
        for device, client in self.clients.items():
            alike, waited = current.keys() & self._calls.receiving(device), now - client.told_at
            news = [
                progress
                for label, progress in current.items()
                if progress != (told := client.told.get(label))
                and (told is None or label in alike or waited > _OTHERS_SECONDS)
            ]
            client.told.update((progress.label, progress) for progress in news)
            for label in client.told.keys() - current.keys() if listed else ():
                news.append(sharing.Progress(client.told.pop(label).label, 0, b""))
            if news or (current and waited > (_BEAT_SECONDS if alike else _OTHERS_SECONDS)):
                client.told_at = now
                for at in range(0, max(len(news), 1), limits.MAX_SHOWN_TRANSFERS):
                    client.channel.send(
                        sharing.Receiving(news[at : at + limits.MAX_SHOWN_TRANSFERS])
                    )

    def _tell_levels(self, now: float) -> None:
        before, self._levels = self._levels, levels_by_label(self.local)
        self._listed, self._seed = self.local.changes, self.local.cache.seed
        self._list_at = now + len(self._levels) / _FILES_LISTED_A_SECOND
        changes = dict.fromkeys(before.keys() - self._levels.keys(), 0)
        changes |= dict(self._levels.items() - before.items())
        for message in self._holdings(changes):
            for client in self.clients.values():
                client.channel.send(message)

    def _holdings(self, levels: dict[int, int]) -> list[sharing.Holdings]:
        rows, seed = list(levels.items()), (scheme_of(self._seed), to_word(word_of(self._seed)))
        return [
            sharing.Holdings(*seed, Levels.of(dict(rows[at : at + _LEVELS_IN_A_MESSAGE])).pack())
            for at in range(0, max(len(rows), 1), _LEVELS_IN_A_MESSAGE)
        ]

    async def _accept(self, request: web.Request) -> web.StreamResponse:
        host = bare_host(request.remote)
        if (
            not self._calls.subnets.is_near(host)
            or not self._trust.permit
            or self._strangers >= 2 * limits.MAX_NEIGHBOURS
        ):
            raise web.HTTPForbidden(text="this device does not share with you")
        channel, response = await Channel.accept(request, limits.MAX_REQUEST_BYTES)
        async with channel:
            try:
                await self._converse(channel, host)
            except (PeerError, TimeoutError) as error:
                self._counters.neighbours_refused += 1
                log.debug("dropped a client at %s: %s", host, error)
        return response

    async def _converse(self, channel: Channel, host: str) -> None:
        nonce, incoming = (
            secrets.token_bytes(sharing.CHALLENGE_BYTES),
            channel.messages(sharing.FROM_CLIENT),
        )
        channel.send(sharing.Challenge(nonce))
        self._strangers += 1
        try:
            async with asyncio.timeout(limits.STRANGER_SECONDS):
                knock = await anext(incoming, None)
        finally:
            self._strangers -= 1
        if knock is None:  # It has called for another device, which once had this address.
            return
        if not isinstance(knock, sharing.Knock):
            raise PeerError("it did not start with Knock")
        permit = self._trust.admit(knock.permit)
        permits.check_knock(permit, knock.signature, self._trust.public, nonce)
        if earlier := self.clients.pop(permit.device, None):
            earlier.channel.close()
        if len(self.clients) >= limits.MAX_NEIGHBOURS:
            raise PeerError(f"this device serves its limit of {limits.MAX_NEIGHBOURS} neighbours")
        self.tell()
        client = self.clients[permit.device] = _Client(permit, channel)
        try:
            hosts = [str(own.ip) for own in self._calls.subnets.hosts]
            for message in (
                sharing.Greeting(self._trust.permit, hosts),
                *self._holdings(self._levels),
            ):
                channel.send(message)
            self.tell()
            self._calls.suggest(permit.device, Address(host, knock.port))
            effort = Pacer(_LOOP_FRACTION, slack=1 / _LOOP_FRACTION)
            async for request in incoming:
                started = time.thread_time()
                answers = self._answers(request)
                await effort.wait(time.thread_time() - started)
                for answer, size in answers:
                    await self._pacer.wait(size)
                    channel.send(answer)
                    self._counters.bytes_to_neighbours += size
                    await channel.drain(1 << 18)
        finally:
            if self.clients.get(permit.device) is client:
                del self.clients[permit.device]

    def _answers(self, request: object) -> list[tuple[sharing.Cells | sharing.Hashes, int]]:
        """Each with the bytes that it carries."""
        if isinstance(request, sharing.AskHashes):
            hashes, step = self.local.hashes(request.content), _HASH_BYTES_IN_A_MESSAGE
            parts = [*(hashes[at : at + step] for at in range(0, len(hashes), step)), b""]
            return [(sharing.Hashes(request.content, part), len(part)) for part in parts]
        if not isinstance(request, sharing.AskCells):
            raise PeerError("it knocked twice")
        if (
            sum(from_mask(part.mask).bit_count() for part in request.parts)
            > limits.MAX_NEIGHBOUR_CELLS
        ):
            raise PeerError(f"it asks for over {limits.MAX_NEIGHBOUR_CELLS} cells at once")
        found = [self.local.cells(p.content, p.block, from_mask(p.mask)) for p in request.parts]
        given = [(mask.to_bytes(MASK_BYTES, "little"), data) for mask, data in found]
        return [(sharing.Cells(request.serial, given), sum(len(data) for _, data in found))]


@contextmanager
def _as_file(pem: bytes) -> Iterator[str]:
    """A path that can be read once. OpenSSL takes keys only by path, and a pipe needs no disk."""
    reading, writing = os.pipe()
    with open(reading, "rb"):
        with open(writing, "wb") as pipe:
            pipe.write(pem)  # It is under a page, which the smallest pipe holds.
        yield f"/proc/self/fd/{reading}"
