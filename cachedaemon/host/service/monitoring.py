"""Metrics and health over HTTP. Each scrape reads the same statistics that `stats` shows.

Label values come from short lists in the code, and never from a name or a path.
"""

import logging
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import cache
from typing import Generic, NamedTuple, Protocol, TypeVar

from aiohttp import web

from cachedaemon.host.address import Address
from cachedaemon.host.network.http_server import listening

log = logging.getLogger(__name__)

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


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
        stats = self._stats()
        common = (
            Metric("ready", "1 once the daemon can do its job.", stats.ready),
            Metric("troubles", "Troubles that `cachedaemon stats` lists.", len(stats.troubles)),
        )
        body = _expose(stats.role, common, self._metrics(stats))
        return web.Response(body=body, headers={"Content-Type": _CONTENT_TYPE})


def _expose(role: str, common: Iterable[Metric], own: Iterable[Metric]) -> bytes:
    """Our metrics, and the process's own, in the text that Prometheus reads."""
    # Imported here, so that a daemon with no metrics pays nothing for them.
    from prometheus_client import CollectorRegistry, ProcessCollector, core, generate_latest
    from prometheus_client.registry import Collector

    def family(prefix: str, metric: Metric) -> core.Metric:
        counts = metric.name.endswith("_total")
        kind = core.CounterMetricFamily if counts else core.GaugeMetricFamily
        name = f"{prefix}_{metric.name}"
        if not isinstance(metric.value, Mapping):
            return kind(name, metric.help, float(metric.value))
        labelled = kind(name, metric.help, labels=[metric.label])
        for key, value in metric.value.items():
            labelled.add_metric([key], float(value))
        return labelled

    class Ours(Collector):
        def collect(self) -> Iterable[core.Metric]:
            info = core.GaugeMetricFamily(
                "cachedaemon_info", "Always 1.", labels=["role", "version"]
            )
            info.add_metric([role, _version()], 1)
            yield info
            yield from (family("cachedaemon", metric) for metric in common)
            yield from (family(f"cachedaemon_{role}", metric) for metric in own)

    registry = CollectorRegistry()
    registry.register(Ours())
    ProcessCollector(registry=registry)
    return generate_latest(registry)


@cache
def _version() -> str:
    from importlib.metadata import version

    return version("cachedaemon")
