"""What the origin's page asks of the daemon."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Annotated

from aiohttp import web
from msgspec import Meta, Struct, to_builtins
from msgspec.structs import asdict, replace

from cachedaemon.cli.stats_text import coordination_lines
from cachedaemon.host.tasks import running
from cachedaemon.protocol.limits import MAX_DEVICES
from cachedaemon.status.search import folded, matches
from cachedaemon.status.server import answer, body_of, serve_page, whole_number
from cachedaemon_origin.origin import Origin
from cachedaemon_origin.stats import Counters, DeviceStats
from cachedaemon_origin.status.traffic import DAY, POINTS, Traffic

PAGE_DEVICES = 25


class _Terms(Struct):
    uses: Annotated[int, Meta(ge=1, le=MAX_DEVICES)]
    lifetime: Annotated[float, Meta(gt=0, le=3650 * DAY)]


class _Invite(Struct):
    invite: str


class _Device(Struct):
    device: str


class _Renaming(_Device):
    name: str


_ACTIONS: dict[str, type[Struct]] = {
    "create_invite": _Terms,
    "cancel_invite": _Invite,
    "rename": _Renaming,
    "revoke": _Device,
}


@asynccontextmanager
async def status_page(origin: Origin) -> AsyncIterator[None]:
    settings = origin.settings
    if settings.status is None:
        yield
        return
    counters = origin.stats().counters  # The origin's own record, which keeps counting.
    traffic = Traffic(counters)
    routes = [web.get("/api/status", partial(_status, origin, traffic))]
    routes += [web.post(f"/api/{action}", partial(_act, origin, action)) for action in _ACTIONS]
    async with (
        running(_keep_sampling(traffic, counters)),
        serve_page(__package__, routes, settings, settings.state) as origin.status_url,
    ):
        yield


async def _keep_sampling(traffic: Traffic, counters: Counters) -> None:
    start = time.monotonic()
    while True:
        await asyncio.sleep(1 - (time.monotonic() - start) % 1)
        traffic.sample(int(time.monotonic() - start), counters)


async def _act(origin: Origin, action: str, request: web.Request) -> web.Response:
    arguments = asdict(await body_of(request, _ACTIONS[action]))
    return answer(await origin.administer(lambda report: None, action, arguments))


async def _status(origin: Origin, traffic: Traffic, request: web.Request) -> web.Response:
    span, offset = whole_number(request, "span", POINTS), whole_number(request, "offset", 0)
    if span % POINTS or not 0 < span <= DAY:
        raise web.HTTPBadRequest(text=f"span must be a multiple of {POINTS} seconds, up to {DAY}")
    stats = origin.stats()
    devices = sorted(stats.devices, key=_urgency)
    found = matches(request.query.get("q", ""), [folded(f"{d.name} {d.id}") for d in devices])
    offset = min(offset, max(len(found) - 1, 0)) // PAGE_DEVICES * PAGE_DEVICES
    sending = [
        {
            "link": link.name,
            "fill": round_.fill,
            "devices": round_.devices,
            "scheme": round_.plan.scheme,
            "sent": round_.sent,
            "packets": round_.stop,
        }
        for link in origin.sessions.links
        for lane in link.scheduler.lanes
        for round_ in lane.sending
    ]
    return answer(
        {
            "now": time.time(),
            "stats": replace(stats, devices=[]),
            "traffic": traffic.series(span),
            "sending": sending,
            "invites": origin.open_invites()[-PAGE_DEVICES:],
            "coordination": coordination_lines(to_builtins(stats)),
            "devices": {
                "enrolled": sum(not d.revoked for d in devices if d.role == "device"),
                "connected": sum(d.connected for d in devices if d.role == "device"),
                "troubled": sum(bool(d.trouble) for d in devices),
                "found": len(found),
                "offset": offset,
                "page": PAGE_DEVICES,
                "rows": [devices[place] for place in found[offset : offset + PAGE_DEVICES]],
            },
        }
    )


def _urgency(device: DeviceStats) -> tuple[bool, bool, bool, str, str]:
    """Those in trouble, those away, those that are well, and last the revoked."""
    return device.revoked, not device.trouble, device.connected, folded(device.name), device.id
