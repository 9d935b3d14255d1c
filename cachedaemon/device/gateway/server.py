"""The catalog over plain HTTP, for programs that know nothing of us.

A response is of one version of a file, and of verified bytes only. If it cannot be finished, the
connection is broken off, so the client never takes it for whole.
"""

import logging
import mimetypes
import posixpath
import time
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from http import HTTPStatus
from urllib.parse import quote, unquote

from aiohttp import web

from cachedaemon.device.device import Device
from cachedaemon.device.gateway.conditions import answer_for
from cachedaemon.device.gateway.folder_page import folder_page
from cachedaemon.device.output.shortage import Missing
from cachedaemon.device.output.streamer import FIRST_PATIENCE, OriginAway
from cachedaemon.device.receiving.transfer import Unavailable
from cachedaemon.errors import UserError
from cachedaemon.host.address import Address
from cachedaemon.host.failures import describe
from cachedaemon.host.network.host_header import is_own_host
from cachedaemon.host.tasks import in_thread, wait_for
from cachedaemon.protocol.manifest import Entry, Manifest

log = logging.getLogger(__name__)

PREFIX = "/files/"
# A file that has just changed at the origin is back once it has settled.
_CHANGING_SECONDS = 10.0
_ALWAYS = {"Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff"}
_COMPRESSED = {
    "gzip": "application/gzip",
    "bzip2": "application/x-bzip2",
    "xz": "application/x-xz",
}
# Python knows these only where the system has a mime.types file.
_MEDIA = {
    ".flac": "audio/flac",
    ".m4a": "audio/mp4",
    ".mkv": "video/x-matroska",
    ".ogg": "audio/ogg",
    ".webp": "image/webp",
}


class Gateway:
    def __init__(self, device: Device, address: Address) -> None:
        self._device = device
        self._names = (address.host, *device.settings.gateway_host)

    def application(self) -> web.Application:
        app = web.Application()
        app.router.add_get(r"/{path:[\s\S]*}", self._answer)
        return app

    async def _answer(self, request: web.Request) -> web.StreamResponse:
        if not is_own_host(request.headers.get("Host"), self._names):
            raise web.HTTPForbidden(text="this is not the gateway's name; add --gateway-host\n")
        target = unquote(request.rel_url.raw_path, errors="surrogateescape")
        if target in ("/", PREFIX[:-1]):
            raise web.HTTPFound(PREFIX)
        if not target.startswith(PREFIX):
            raise web.HTTPNotFound(text=f"the catalog is under {PREFIX}\n")
        path, deadline = target.removeprefix(PREFIX), time.monotonic() + _CHANGING_SECONDS
        while True:
            changed = self._device.catalog.changed.next()
            try:
                manifest = await self._device.manifest(FIRST_PATIENCE)
                if entry := manifest.entries.get(path):
                    return await self._file(request, entry)
                return await _folder(manifest, path)
            except Unavailable:
                if time.monotonic() > deadline:
                    raise _try_later("the origin cannot read this file just now") from None
                await wait_for(changed, 1)
            except Missing as error:
                raise _try_later(str(error)) from None
            except (OriginAway, UserError):
                raise _try_later(self._device.why_away()) from None
            except OSError as error:
                raise _try_later(describe(error)) from None

    async def _file(self, request: web.Request, entry: Entry) -> web.StreamResponse:
        etag, size = f'"{entry.content.id.hex()}"', entry.content.size
        status, span = answer_for(request.headers, etag, size)
        headers = {**_ALWAYS, "ETag": etag, "Accept-Ranges": "bytes"}
        if status is HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            headers["Content-Range"] = f"bytes */{size}"
        if status >= HTTPStatus.MULTIPLE_CHOICES:
            return web.Response(status=status, headers=headers)
        if status is HTTPStatus.PARTIAL_CONTENT:
            headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{size}"
        headers["Content-Length"] = str(span.stop - span.start)  # len() stops at sys.maxsize.
        headers["Content-Type"] = _content_type(entry.path)
        headers["Last-Modified"] = _http_date(entry.mtime_ns)
        response = web.StreamResponse(status=status, headers=headers)

        async def write(data: bytes) -> None:
            await response.prepare(request)  # Not sooner, so that a failure can have its status.
            await response.write(data)
            self._device.counters.gateway_bytes += len(data)

        try:
            if request.method == "GET":
                await self._device.streamer.stream(entry, span, write)
        except (Unavailable, OriginAway, OSError) as error:
            if not response.prepared:
                raise
            log.debug("broke off %s: %r", entry.path, error)
            if request.transport:
                request.transport.close()
        return response


def _http_date(nanoseconds: int) -> str:
    """By arithmetic, since a 32-bit machine's own calendar ends in 2038."""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=nanoseconds // 10**9)
    return format_datetime(moment, usegmt=True)


async def _folder(manifest: Manifest, path: str) -> web.Response:
    page = await in_thread(folder_page, manifest, path.removesuffix("/"))
    if page is None:
        raise web.HTTPNotFound(text="that is not in the catalog\n")
    if path and not path.endswith("/"):
        raise web.HTTPFound(f"{PREFIX}{quote(path)}/")
    headers = {**_ALWAYS, "Content-Security-Policy": "default-src 'none'"}
    return web.Response(text=page, content_type="text/html", headers=headers)


def _try_later(cause: str) -> web.HTTPException:
    return web.HTTPServiceUnavailable(text=f"{cause}\n", headers={"Retry-After": "10"})


def _content_type(path: str) -> str:
    """A compressed file is sent as it is, and never as an encoding for the client to undo."""
    suffix = posixpath.splitext(path)[1].lower()
    kind, packing = mimetypes.guess_type(f"file{suffix}")
    known = _COMPRESSED.get(packing) if packing else _MEDIA.get(suffix, kind)
    return known or "application/octet-stream"
