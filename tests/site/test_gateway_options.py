import os
import socket

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.files import streamer
from cachedaemon.device.gateway import access_log
from cachedaemon.device.gateway.options import CACHE_CONTROL, SITE
from cachedaemon_origin.planning.logs.records import Layout, Records
from tests.plain_http import ANY_PORT, request
from tests.rig import noise, until

PORTAL = "https://portal.example"


@pytest.fixture
async def origin(rig):
    rig.publish({name: noise(3 * BLOCK_BYTES, name) for name in ("a.ts", "b.ts", "c.m3u8")})
    return await rig.origin()


@pytest.fixture
def start(rig, origin):
    async def start(**settings):
        device = await rig.device(gateway=ANY_PORT, **settings)
        return device, lambda *asked, **headers: request(device.stats().gateway, *asked, **headers)

    return start


async def test_no_date_ever_matches_two_versions(rig, origin, start):
    device, ask = await start()
    dates = []
    for data, mtime in ((b"aaaa", 5000), (b"bbbb", 5000), (b"cccc", 4000), (b"dddd", 5000)):
        rig.publish({"f": data})
        os.utime(rig.catalog / "f", (mtime, mtime))
        await origin.rescan()
        await device.restart()
        for old in dates:
            assert (await ask("f", If_Modified_Since=old)).body == data
            assert (await ask("f", Range="bytes=2-", If_Range=old)).body == data
            assert (await ask("f", Range="bytes=2-", If_Unmodified_Since=old)).status == 412
        dates.append((await ask("f")).headers["Last-Modified"])
        assert (await ask("f", If_Modified_Since=dates[-1])).status == 304


async def test_only_the_chosen_sites_may_read_and_they_see_failures_too(start):
    _, ask = await start(gateway_cors=(SITE.parse("HTTPS://Portal.example:443/"),))
    for path, site in (("a.ts", PORTAL), ("missing", PORTAL), ("a.ts", f"{PORTAL}.evil")):
        headers = (await ask(path, Origin=site)).headers
        assert headers["Access-Control-Allow-Origin"] == (site if site == PORTAL else None)
        assert headers["Vary"] == "Origin"
    reply = await ask("a.ts", "OPTIONS", Origin=PORTAL, Access_Control_Request_Headers="range")
    assert (reply.status, reply.headers["Access-Control-Allow-Headers"]) == (204, "range")


async def test_the_last_pattern_that_fits_sets_cache_control(start):
    rules = tuple(map(CACHE_CONTROL.parse, ["*.ts=max-age=60, immutable", "b.*=no-store"]))
    _, ask = await start(gateway_cache_control=rules)
    headers = [
        (await ask(p, "HEAD")).headers["Cache-Control"] for p in ("a.ts", "b.ts", "c.m3u8", "x.ts")
    ]
    assert headers == ["max-age=60, immutable", "no-store", "no-cache", "no-cache"]


async def test_the_machines_own_name_is_accepted(start):
    _, ask = await start()
    name = socket.gethostname().partition(".")[0]
    hosts = [name, f"{name}.local:80", f"{name}.evil.example"]
    assert [(await ask("a.ts", "HEAD", Host=host)).status for host in hosts] == [200, 200, 403]


async def test_what_only_the_gateway_fetched_is_bounded(start, monkeypatch):
    monkeypatch.setattr(streamer, "_LINGER_SECONDS", 0.05)
    device, ask = await start(gateway_keep=3 * BLOCK_BYTES)
    await device.get("c.m3u8")
    for path in ("c.m3u8", "a.ts", "b.ts"):
        await ask(path)
        await until(lambda path=path: device.files().keys() == {path, "c.m3u8"})
    await ask("a.ts", Range="bytes=0-9")
    await until(lambda: not any((device.settings.state / "partial").iterdir()))
    assert device.files().keys() == {"b.ts", "c.m3u8"}


async def test_the_access_log_is_read_by_plan_and_tells_hits(rig, start):
    device, ask = await start(gateway_log=rig.folder / "access.log")
    assert (await ask("a.ts")).headers["Cache-Status"] == "cachedaemon; fwd=miss"
    reply = await ask("a.ts", Range="bytes=0-9", User_Agent='x" 200 1 "\ty')
    assert reply.headers["Cache-Status"] == "cachedaemon; hit"
    await ask("missing")
    await device.stop()
    log = rig.folder / "access.log"
    read = Records(log, iter(log.read_text().splitlines()), Layout())
    records = [(r.client, r.path, r.size, r.status) for _, r in read]
    assert records == [
        ("127.0.0.1", "/files/a.ts", str(3 * BLOCK_BYTES), "200"),
        ("127.0.0.1", "/files/a.ts", "10", "206"),
        ("127.0.0.1", "/files/missing", "0", "404"),
    ]
    assert '"x\\x22 200 1 \\x22\\x09y"' in (rig.folder / "access.log").read_text()


async def test_the_trouble_with_the_access_log_ends_without_a_request(rig, start, monkeypatch):
    monkeypatch.setattr(access_log, "RETRY_SECONDS", 0.02)
    (logs := rig.folder / "logs").mkdir()
    device, ask = await start(gateway_log=logs / "access.log")
    logs.rename(rig.folder / "moved")
    await ask("missing")
    await rig.until(lambda: "--gateway-log" in str(device.stats().troubles))
    logs.mkdir()
    await rig.until(lambda: not device.stats().troubles)
