"""Opening a delivered file from the page, by a link that is good for that file and a few hours."""

import posixpath
import secrets
import time
from contextlib import suppress
from urllib.parse import quote

from aiohttp import web
from aiohttp.abc import AbstractStreamWriter

from cachedaemon.device.files.folder import Output
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.errors import UserError
from cachedaemon.status.server import BY_TICKET

_TICKET_SECONDS, _MOST_TICKETS = 6 * 3600, 64
# A script in a file would run as the page, and could read its token. So only these are shown, and
# anything else is saved.
_SHOWN = {
    **{ending: f"image/{ending}" for ending in ("png", "jpeg", "gif", "webp")},
    **{ending: f"video/{ending}" for ending in ("mp4", "webm")},
    **{ending: f"audio/{ending}" for ending in ("ogg", "flac", "wav")},
    **{"jpg": "image/jpeg", "mp3": "audio/mpeg", "pdf": "application/pdf"},
    **dict.fromkeys(("txt", "md", "log"), "text/plain; charset=utf-8"),
}
_POLICY = "default-src 'none'; img-src 'self'; media-src 'self'; style-src 'unsafe-inline'"


class _ThatFile(web.FileResponse):
    async def prepare(self, request: web.BaseRequest) -> AbstractStreamWriter | None:
        # Otherwise a NAME.gz beside it would be sent in its place.
        headers = request.headers.copy()
        headers.popall("Accept-Encoding", None)
        return await super().prepare(request.clone(headers=headers))


class Tickets:
    def __init__(self, catalog: ManifestCopy, output: Output) -> None:
        self._catalog, self._output = catalog, output
        self._issued: dict[str, tuple[str, float]] = {}

    async def link_to(self, path: str) -> str:
        """Relative to the page."""
        if not await self._is_here(path):
            raise UserError("that file is not here, or has been changed")
        ticket = secrets.token_urlsafe(24)
        kept = list(self._issued.items())[-_MOST_TICKETS:]
        self._issued = dict(kept) | {ticket: (path, time.monotonic() + _TICKET_SECONDS)}
        return f"{BY_TICKET[1:]}{ticket}/{quote(posixpath.basename(path))}"

    async def serve(self, request: web.Request) -> web.StreamResponse:
        path, until = self._issued.get(request.match_info["ticket"], ("", 0))
        if time.monotonic() > until or not await self._is_here(path):
            raise web.HTTPNotFound(text="this link has ended; open the file from the page again")
        kind = _SHOWN.get(path.rpartition(".")[2].lower())
        headers = {
            "Content-Type": kind or "application/octet-stream",
            "Content-Disposition": "inline" if kind else "attachment",
            "Content-Security-Policy": _POLICY,
        }
        return _ThatFile(self._output.root / path, headers=headers)

    async def _is_here(self, path: str) -> bool:
        entry = self._catalog.manifest.entries.get(path)
        if entry and path in self._output.records:
            with suppress(OSError):  # A new mode, link or mount changes its stamp, but no byte.
                await self._output.examine(path)
        return entry is not None and self._output.has(entry)
