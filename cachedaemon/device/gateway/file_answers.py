"""Answering with a file, or with ranges of it.

An answer is of one version, and of verified bytes only. If it cannot be finished, the connection is
broken off, so the client never takes it for whole.
"""

import asyncio
import logging
import secrets
import socket
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple

from aiohttp import HttpVersion11, web

from cachedaemon.device.contents.local_bytes import LocalBytes
from cachedaemon.device.contents.want import Unavailable
from cachedaemon.device.files.arrival import BrokenOff
from cachedaemon.device.files.arriving import Arriving, AskOn
from cachedaemon.device.files.offered_dates import OfferedDates
from cachedaemon.device.files.streamer import FAILURES
from cachedaemon.device.gateway.access_log import Exchange
from cachedaemon.device.gateway.conditions import Version, answer_for
from cachedaemon.device.gateway.documents import Relinker, headers_at
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.stats import Counters
from cachedaemon.device.viewing.hints import hints_of
from cachedaemon.device.viewing.viewers import Client, Viewers
from cachedaemon.host.failures import describe
from cachedaemon.host.network.http_dates import format_date
from cachedaemon.host.settings.patterns import Patterns
from cachedaemon.protocol.arrivals import Early, Head
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.keys import without_mark
from cachedaemon.protocol.limits import MAX_FILE_BYTES
from cachedaemon.protocol.manifest import Entry
from cachedaemon.protocol.media_types import type_headers
from cachedaemon.protocol.on_demand import FetchAnswer

log = logging.getLogger(__name__)

_FILMS = ("video/", "audio/", "application/octet-stream")
# Bytes that wait in our socket would hide how fast a player takes them.
_UNSENT_BYTES = 1 << 18
_TCP_NOTSENT_LOWAT = 25  # Linux's number. Some builds of Python lack the name.
_CONDITIONS = ("If-Range", "If-Match", "If-None-Match")
_LEFT = "the client left"


class _Early(NamedTuple):
    head: Head
    ask_on: AskOn


class FileAnswers:
    def __init__(
        self,
        settings: DeviceSettings,
        local: LocalBytes,
        dates: OfferedDates,
        viewers: Viewers,
        arriving: Arriving,
        counters: Counters,
    ) -> None:
        self._local, self._dates, self._viewers, self._counters = local, dates, viewers, counters
        self._arriving = arriving
        rules = reversed(settings.gateway_cache_control)
        self._cache_control = [(Patterns([pattern]), header) for pattern, header in rules]

    def early_for(self, request: web.Request, path: str) -> Early:
        """What this request could use of a body that the origin is still fetching."""
        if request.method == "HEAD":
            return Early.HEAD
        is_usual = "," not in request.headers.get("Range", "") and not self._viewers.follows(path)
        return Early.BODY if is_usual else Early.NOTHING

    async def send_early(
        self, exchange: Exchange, answer: FetchAnswer, ask_on: AskOn, base: str
    ) -> web.StreamResponse | None:
        """As `send`, of a body that is still arriving. None if the client has to wait for all."""
        request, head = exchange.request, self._arriving.head_in(answer)
        # Without a length, HTTP/1.0 cannot tell a cut body from a whole one.
        needs_size = request.version < HttpVersion11 or "Range" in request.headers
        if not head or (head.size is None and (needs_size or request.method == "HEAD")):
            return None
        exchange.caches.append("cachedaemon-origin; fwd=miss; stored")
        # Its token stands in for the id that it has yet to get.
        content, headers = Content(0, head.token, head.size or 0), tuple(head.headers.items())
        entry = Entry(head.path, content, head.mtime * 10**9, False, headers)
        return await self.send(exchange, entry, base, _Early(head, ask_on))

    async def send(
        self, exchange: Exchange, entry: Entry, base: str = "", early: _Early | None = None
    ) -> web.StreamResponse:
        """`base` is our URL for its upstream. Raises one of `FAILURES` while nothing is sent."""
        request, size = exchange.request, entry.content.size
        given, relinker = headers_at(base, entry.headers), Relinker(entry, base)
        token = self._arriving.tokens.get((entry.path, entry.content.id), b"")
        etag = relinker.etag if relinker.links else given.get("ETag", _etag(request, entry, token))
        if early and request.method == "HEAD":
            date: int | None = early.head.mtime  # No bytes go out under it, so it is not recorded.
        else:
            date = await self._dates.of(entry, token)
        # Links shift a document's bytes, so it is sent whole. So is whatever has no size.
        version = Version(etag, date, 0 if relinker.links else size)
        status, spans = answer_for(request.headers, version)
        spans = (range(size),) if spans and relinker.links else spans
        headers = {"ETag": etag, "Accept-Ranges": "none" if relinker.links else "bytes"}
        if version.date is not None:
            headers["Last-Modified"] = format_date(version.date)
        if status < HTTPStatus.BAD_REQUEST:
            path = without_mark(entry.path)
            fitting = (header for rule, header in self._cache_control if rule.matches(path))
            headers["Cache-Control"] = next(fitting, "no-cache")
        if status is HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            headers["Content-Range"] = f"bytes */{size}"
        found = "fwd=miss" if early else self._cache_status(entry, spans)
        exchange.caches.append(f"cachedaemon; {found}")
        headers |= exchange.cache_status
        if request.method == "GET" and status < HTTPStatus.BAD_REQUEST and not early:
            await self._viewers.notice(entry)
        headers = given | headers
        if not spans:
            return web.Response(status=status, headers=headers)
        headers = type_headers(entry.path) | headers
        parts, ending = [(b"", spans[0])], b""
        if len(spans) > 1:
            parts, ending = _as_multipart(headers, spans, size)
        elif status is HTTPStatus.PARTIAL_CONTENT:
            headers["Content-Range"] = _content_range(spans[0], size)
        # len() of a range stops at sys.maxsize.
        length = sum(len(head) + span.stop - span.start for head, span in parts) + len(ending)
        response = web.StreamResponse(status=status, headers=headers)
        response.content_length = relinker.size if relinker.links else length
        if early and early.head.size is None:
            response.content_length, parts = None, [(b"", range(MAX_FILE_BYTES))]
        if request.method == "GET":
            await self._stream(exchange, entry, response, parts, ending, relinker, early)
        return response

    async def _stream(
        self,
        exchange: Exchange,
        entry: Entry,
        response: web.StreamResponse,
        parts: list[tuple[bytes, range]],
        ending: bytes,
        relinker: Relinker,
        early: _Early | None,
    ) -> None:
        request, head = exchange.request, b""
        hints = hints_of(request.headers, request.query.get("CMCD", ""))
        client = Client(request.remote or "", request.headers.get("User-Agent", "")[:200], hints)
        may_be_film = len(parts) == 1 and type_headers(entry.path)["Content-Type"].startswith(
            _FILMS
        )
        if socket_ := request.transport and request.transport.get_extra_info("socket"):
            with suppress(OSError):
                socket_.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, _UNSENT_BYTES)

        async def write(data: bytes) -> None:
            nonlocal head
            # Not sooner, so that a failure can have its status.
            await response.prepare(request)
            data = relinker.feed(data) if relinker.links else data
            data, head = head + data if head else data, b""
            exchange.status, exchange.sent = response.status, exchange.sent + len(data)
            self._counters.gateway_bytes += len(data)
            await response.write(data)

        try:
            for part in parts:
                head, span = part
                if early:
                    await self._arriving.follow(*early).stream(span, write)
                else:
                    await self._viewers.stream(client, entry, span, write, may_be_film)
            await write(ending)
        except asyncio.CancelledError:
            if exchange.sent != response.content_length:
                exchange.cause = _LEFT
            raise
        except FAILURES as error:
            if not response.prepared:
                raise
            exchange.cause = _LEFT if isinstance(error, ConnectionError) else cause_of(error)
            if exchange.cause is not _LEFT:  # Players leave at every seek.
                log.warning("a download of %r broke off: %s", entry.path, exchange.cause)
            if request.transport:
                request.transport.close()

    def _cache_status(self, entry: Entry, spans: tuple[range, ...]) -> str:
        if self._local.has(entry.content.id, spans):
            return "hit"
        return "fwd=partial" if self._local.cache.level(entry.content.id) else "fwd=miss"


def _etag(request: web.Request, entry: Entry, token: bytes) -> str:
    """A client that began while the file was arriving knows it by the token that it had then."""
    named = "".join(request.headers.get(name, "") for name in _CONDITIONS)
    return f'"{(token if token and token.hex() in named else entry.content.id).hex()}"'


def cause_of(error: Exception) -> str:
    if isinstance(error, BrokenOff):
        return str(error)
    if isinstance(error, Unavailable):
        return "the file has changed, or the origin cannot read it just now"
    return describe(error)


def _as_multipart(
    headers: dict[str, str], spans: tuple[range, ...], size: int
) -> tuple[list[tuple[bytes, range]], bytes]:
    """What goes before each range, and after the last. It alters the headers to fit."""
    boundary, kind = secrets.token_hex(12), headers["Content-Type"]
    headers["Content-Type"] = f"multipart/byteranges; boundary={boundary}"
    headers.pop("Content-Encoding", None)
    start = f"\r\n--{boundary}\r\nContent-Type: {kind}\r\nContent-Range: "
    parts = [(f"{start}{_content_range(span, size)}\r\n\r\n".encode(), span) for span in spans]
    return parts, f"\r\n--{boundary}--\r\n".encode()


def _content_range(span: range, size: int) -> str:
    return f"bytes {span.start}-{span.stop - 1}/{size}"
