"""The origin as an aiohttp application: on its own port, or mounted in another program."""

import logging
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import product
from urllib.parse import urlsplit

from aiohttp import web

from cachedaemon.errors import UserError
from cachedaemon.host.address import Address
from cachedaemon.host.network.http_server import listening
from cachedaemon.host.network.multicast import interface_addresses
from cachedaemon.host.network.origin_mdns import advertise
from cachedaemon.host.redaction import without_secrets
from cachedaemon.host.tasks import running
from cachedaemon_origin.api.routes import METHODS
from cachedaemon_origin.checks import check_server, check_url
from cachedaemon_origin.keys import own_certificate, pin_of, tls_context
from cachedaemon_origin.origin import Origin
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.status.page import status_page

log = logging.getLogger(__name__)


def create_app(settings: OriginSettings) -> web.Application:
    """An application to mount with `add_subapp`. `settings.url` is where devices reach it."""
    if not settings.url:
        raise UserError("a mounted origin needs `url`: its https:// address, with the prefix")
    url = settings.url
    check_url(url)
    opened: list[Origin] = []

    async def lifetime(app: web.Application) -> AsyncIterator[None]:
        async with Origin.open(settings) as origin, status_page(origin):
            await origin.reachable_at(url)
            opened.append(origin)
            yield
            opened.clear()

    app = _application(lambda: opened[0], {""})
    app.cleanup_ctx.append(lifetime)
    return app


@asynccontextmanager
async def run_origin(settings: OriginSettings) -> AsyncIterator[Origin]:
    if settings.listen is None:
        raise UserError("an origin needs --listen")
    check_server(settings)
    url = settings.url
    async with Origin.open(settings) as origin, status_page(origin):
        # A proxy may pass the prefix on, or strip it.
        app = _application(lambda: origin, {"", urlsplit(url or "").path.rstrip("/")})
        tls = None if settings.behind_proxy else tls_context(settings.state)
        async with listening(app, settings.listen, tls) as address:
            await origin.reachable_at(url or f"https://{_public(address, settings.interface)}")
            places = filter(None, [str(settings.catalog), *(url for _, url in settings.upstream)])
            log.info("serving %s at %s", ", ".join(map(without_secrets, places)), origin.url)
            pin = tls and pin_of(own_certificate(settings.state))
            async with running(*([advertise(pin, address)] if pin else [])):
                yield origin


def _application(origin: Callable[[], Origin], prefixes: set[str]) -> web.Application:
    async def answer(name: str, request: web.Request) -> web.StreamResponse:
        return await origin().routes.answer(name, request)

    async def hang_up(app: web.Application) -> None:
        for device in list(origin().sessions.connected):
            origin().sessions.cut_off(device)

    app = web.Application()
    for prefix, (name, method) in product(prefixes, METHODS.items()):
        app.router.add_route(method, f"{prefix}/v1/{name}", partial(answer, name))
    app.on_shutdown.append(hang_up)
    return app


def _public(address: Address, interface: str | None) -> Address:
    """For an origin that listens everywhere, the address that devices most likely reach."""
    if address.host not in ("", "0.0.0.0", "::"):
        return address
    ipv6 = address.host == "::"
    addresses = interface_addresses()
    candidates = list(addresses.get(interface or "", []))
    family = socket.AF_INET6 if ipv6 else socket.AF_INET
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as lookup:
        # This only consults the routing table. Nothing is sent.
        lookup.connect(("2001:db8::1" if ipv6 else "192.0.2.1", 9))
        candidates.append(lookup.getsockname()[0])
    candidates += [host for name, hosts in addresses.items() if name != "lo" for host in hosts]
    usable = [host for host in candidates if (":" in host) == ipv6 and not host.startswith("fe80")]
    return Address(usable[0] if usable else "::1" if ipv6 else "127.0.0.1", address.port)
