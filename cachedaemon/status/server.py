"""Serving a status page: fixed files that hold no data, and JSON under `api/` behind the guard."""

import logging
import os
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from importlib.resources import files
from pathlib import Path
from typing import TypeVar

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from cachedaemon.errors import UserError
from cachedaemon.host.address import Address
from cachedaemon.host.admin.owner_link import TOKEN_FILE, owner_link
from cachedaemon.host.network.http_server import listening
from cachedaemon.host.settings.monitoring_options import LogFormat, WithStatusPage
from cachedaemon.status import guard

log = logging.getLogger(__name__)

T = TypeVar("T")

BY_TICKET = "/file/"
"""A browser that follows a link sends no token, so routes below this check their own secret."""
_LARGEST_REQUEST = 64 << 10
_TYPES = {".css": "text/css", ".js": "text/javascript"}
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
_HEADERS = {
    # Trusted Types make the browser refuse to turn any string into markup.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


@asynccontextmanager
async def serve_page(
    package: str, api: Iterable[web.RouteDef], settings: WithStatusPage, state: Path
) -> AsyncIterator[str]:
    """Yields its URL. `package` holds the role's `body.html`, `main.js` and what that imports."""
    address = settings.status
    assert address
    token = guard.own_token(state / TOKEN_FILE)
    own_names = (address.host, *settings.status_host)
    frame = (files(__package__) / "frame.html").read_text("utf-8")
    html = frame.replace("<!-- body -->", (files(package) / "body.html").read_text("utf-8"))
    assets = {
        f"/{file.name}": (file.read_text("utf-8"), kind)
        for folder in (files(__package__), files(package))
        for file in folder.iterdir()
        if (kind := _TYPES.get(Path(file.name).suffix))
    }

    async def page(request: web.Request) -> web.Response:
        if guard.is_admitted(request, token):
            return web.Response(text=html, content_type="text/html")
        # The same page, which then asks for the token.
        return web.Response(text=html, content_type="text/html", status=401, headers=_CHALLENGE)

    async def asset(request: web.Request) -> web.Response:
        text, kind = assets[request.path]
        return web.Response(text=text, content_type=kind)

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        guard.refuse_other_sites(request, own_names)
        public = request.match_info.handler in (page, asset) or request.path.startswith(BY_TICKET)
        if not public and not guard.is_admitted(request, token):
            raise web.HTTPUnauthorized(
                text=f"this needs the token in the state folder's {TOKEN_FILE}",
                headers=_CHALLENGE,
            )
        try:
            return await handler(request)
        except UserError as error:
            raise web.HTTPConflict(text=str(error)) from None

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)

    app = web.Application(middlewares=[check], client_max_size=_LARGEST_REQUEST)
    app.on_response_prepare.append(add_headers)
    app.add_routes([web.get("/", page), *(web.get(path, asset) for path in assets), *api])
    async with listening(app, address) as bound:
        url = f"http://{Address(_LOOPBACK.get(bound.host, bound.host), bound.port)}/"
        # The journal and collected logs have other readers than the daemon's owner.
        if "JOURNAL_STREAM" in os.environ or settings.log_format is LogFormat.JSON:
            log.info("the status page is at %s; `cachedaemon stats` has the link to open it", url)
        else:
            log.info("the status page is at %s", owner_link(url, state))
        yield url


def answer(record: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(record), content_type="application/json")


def whole_number(request: web.Request, name: str, default: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise web.HTTPBadRequest(text=f"{name} must be a whole number of up to nine digits")
    return int(text)


async def body_of(request: web.Request, kind: type[T]) -> T:
    # No form can send this type, and no other site's script may without asking first.
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="send application/json")
    try:
        return msgspec.json.decode(await request.read(), type=kind)
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        raise web.HTTPBadRequest(text=f"the request is malformed: {error}") from None
