"""Metrics and health over HTTP. Each scrape reads the same statistics that `stats` shows.

Label values come from short lists in the code, and never from a name or a path.
"""

import logging
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Generic, NamedTuple, Protocol, TypeVar

from aiohttp import web

from cachedaemon.host.address import Address
from cachedaemon.host.network.http_server import listening

log = logging.getLogger(__name__)


class Stats(Protocol):
    @property
    def role(self) -> str: ...
    @property
    def ready(self) -> bool: ...
    @property
    def troubles(self) -> Sequence[str]: ...


S = TypeVar("S", bound=Stats)


class Metric(NamedTuple):
    """A counter if its name ends in `_total`, and otherwise a gauge."""

    name: str
    help: str
    value: float | Mapping[str, float]
    label: str = ""
    """What the keys of a mapping are."""


@asynccontextmanager
async def monitoring(
    address: Address | None, stats: Callable[[], S], metrics: Callable[[S], Iterable[Metric]]
) -> AsyncIterator[None]:
    if address is None:
        yield
        return
    async with listening(_Routes(stats, metrics).application(), address) as bound:
        log.info("metrics are at http://%s/metrics", bound)
        yield


class _Routes(Generic[S]):
    def __init__(self, stats: Callable[[], S], metrics: Callable[[S], Iterable[Metric]]) -> None:
        self._stats, self._metrics = stats, metrics

    def application(self) -> web.Application:
        app = web.Application()
        app.router.add_get("/metrics", self._scrape)
        app.router.add_get("/health", self._health)
        app.router.add_get("/ready", self._ready)
        return app

    async def _health(self, request: web.Request) -> web.Response:
        return web.Response(text="alive\n")

    async def _ready(self, request: web.Request) -> web.Response:
        if self._stats().ready:
            return web.Response(text="ready\n")
        return web.Response(status=503, text="not ready; see `cachedaemon stats`\n")

    async def _scrape(self, request: web.Request) -> web.Response:
        # Imported here, so that a daemon with no metrics pays nothing for them.
        from cachedaemon.host.service.exposition import CONTENT_TYPE, expose

        stats = self._stats()
        shared = (
            Metric("ready", "1 once the daemon can do its job.", stats.ready),
            Metric("troubles", "Troubles that `cachedaemon stats` lists.", len(stats.troubles)),
        )
        body = expose(stats.role, shared, self._metrics(stats))
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE})
