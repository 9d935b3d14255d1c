"""An origin that fetches on demand, before an upstream that does as each test says."""

import asyncio
import gzip
import threading
from dataclasses import replace
from unittest import mock

import pytest

from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import ask as command
from cachedaemon.protocol.on_demand import FetchRequest, Verdict
from cachedaemon_origin.catalog.ledger import Ledger
from cachedaemon_origin.on_demand import fetches, turns
from cachedaemon_origin.on_demand.copies import Copies
from cachedaemon_origin.source import SourceError
from tests.origin.remote.upstream import Answer, Upstream
from tests.plain_http import ANY_PORT, request
from tests.rig import PATIENCE, noise, until

FILM = noise(1 << 20)


@pytest.fixture
async def origin(rig, upstream):
    upstream.files = {"film": FILM, "page": b"one", "d/a": b"a"}
    upstream.headers = {"Cache-Control": "max-age=3600"}
    return await rig.origin(catalog=upstream.url, on_demand=True)


@pytest.fixture
async def device(rig, origin):
    return await rig.device(gateway=ANY_PORT)


@pytest.fixture
def ask(device):
    return lambda target, **headers: request(device.stats().gateway, target, **headers)


def paths(upstream):
    return [each.path for each in upstream.requests]


async def test_devices_that_ask_together_cost_one_fetch_and_nothing_is_listed(
    rig, origin, upstream
):
    devices = await rig.devices(4, relay=(await rig.relay()).address)
    assert paths(upstream) == []
    await asyncio.gather(*(device.get("film") for device in devices))
    assert [device.files() for device in devices] == [{"film": FILM}] * 4
    await origin.restart()
    assert (await (await rig.device()).get("film"))["files"] == 1
    assert paths(upstream) == ["film"]


async def test_what_was_fetched_fills_caches(rig, device):
    await device.get("film")
    other = await rig.device(cache_size=2 * len(FILM))
    await other.fill()
    await other.get("film")
    assert other.counters.bytes_from_cache == len(FILM)


async def test_a_stale_copy_is_confirmed_or_replaced(ask, upstream):
    upstream.headers = {"Cache-Control": "no-cache"}
    first, second = await ask("page"), await ask("page")
    assert (
        first.headers["Cache-Status"]
        == "cachedaemon-origin; fwd=miss; stored, cachedaemon; fwd=miss"
    )
    assert "fwd-status=304" in second.headers["Cache-Status"]
    upstream.files["page"] = b"two"
    assert [first.body, second.body, (await ask("page")).body] == [b"one", b"one", b"two"]
    del upstream.files["page"]
    assert (await ask("page")).status == 404


async def test_a_client_can_insist_on_a_fresh_copy(ask, upstream):
    await ask("page")
    upstream.files["page"] = b"two"
    assert (await ask("page")).body == b"one"
    assert (await ask("page", Cache_Control="max-age=0")).body == b"two"


async def test_an_update_is_fetched_unasked(origin, device, upstream):
    upstream.headers = {"Cache-Control": "max-age=0"}
    await device.get("page")
    upstream.files["page"] = b"the second"
    await origin.restart(poll=0.05)
    await until(lambda: device.stats().catalog_bytes == len(b"the second"))


@pytest.mark.parametrize("fault", [Answer(503), Answer(500), Answer(200, b"half", cut=2), None])
async def test_the_last_good_copy_outlasts_the_upstream(origin, ask, upstream, fault, monkeypatch):
    upstream.headers = {"Cache-Control": "max-age=0"}
    await ask("page")
    if not fault:
        monkeypatch.setattr(fetches, "_PATIENCE", 0.05)
    release = threading.Event()
    upstream.meddle = lambda request, answer: fault or (release.wait(PATIENCE) and Answer(503))
    reply = await ask("page")
    release.set()
    assert (reply.body, "upstream-down" in reply.headers["Cache-Status"]) == (b"one", True)
    assert (await ask("film")).status == 502
    assert upstream.url in str(origin.stats().troubles)
    upstream.meddle = lambda request, answer: None
    assert ((await ask("film")).body, origin.stats().troubles) == (FILM, [])


async def test_what_must_be_revalidated_is_not_served_stale(ask, upstream):
    upstream.headers = {"Cache-Control": "max-age=0, must-revalidate"}
    await ask("page")
    upstream.meddle = lambda request, answer: Answer(503)
    assert (await ask("page")).status == 502


async def test_a_404_is_remembered_briefly(ask, device, upstream, monkeypatch):
    assert [(await ask("new")).status for _ in range(3)] == [404] * 3
    assert "upstream does not have it" in (await device.get("new"))["problems"][0]
    assert paths(upstream) == ["new"]
    upstream.files["new"] = b"new"
    monkeypatch.setattr(fetches, "_REMEMBERED_SECONDS", 0)
    assert (await ask("new")).body == b"new"


@pytest.mark.parametrize(
    "headers",
    [
        {"Cache-Control": "Private"},
        {"Cache-Control": "no-store"},
        {"Vary": "*"},
    ],
)
async def test_what_is_private_is_never_published(origin, ask, upstream, headers):
    upstream.headers = {"Cache-Control": "max-age=0"}
    await ask("page")
    upstream.headers = headers
    assert [(await ask(path)).status for path in ("page", "film")] == [403, 403]
    assert origin.stats().catalog_files == origin.stats().on_demand.bytes == 0


async def test_the_coldest_leaves_first_and_a_large_file_is_refused(rig, origin, upstream):
    upstream.files = {name: noise(1000, name) for name in "abcd"} | {"large": noise(1501)}
    await origin.restart(source_cache=3000, max_file_size=1500)
    for name in "abcad":
        await (await rig.device()).get(name)
    assert origin.daemon.catalog.edition.items.keys() == set("acd")
    device = await rig.device()
    assert "--max-file-size" in (await device.get("large"))["problems"][0]
    upstream.meddle = lambda r, a: replace(
        a, body=gzip.compress(bytes(9999)), headers={"Content-Encoding": "gzip"}
    )
    assert "--max-file-size" in (await device.get("bomb", "b"))["problems"][1]
    assert len(list((rig.origin_state / "fetched").iterdir())) == 3


async def test_a_rotten_copy_is_fetched_again_and_never_published_as_new(rig, origin, device):
    await (await rig.device()).get("film")
    (copy,) = (rig.origin_state / "fetched").iterdir()
    copy.write_bytes(FILM[::-1])
    assert (await request(device.stats().gateway, "film")).body == FILM


async def test_no_copy_is_read_to_be_published_unless_the_ledger_is_lost(
    rig, upstream, monkeypatch
):
    upstream.files, upstream.headers = {"film": FILM}, {"Cache-Control": "max-age=3600"}
    origin = await rig.origin(catalog=upstream.url, on_demand=True, store_size=0)
    opened, open_ = [], Copies.open
    monkeypatch.setattr(
        Copies, "open", lambda *given: opened.append(given[1].path) or open_(*given)
    )
    device = await rig.device(cache_size=0)
    assert (await device.daemon.uplink.fetch(FetchRequest("film"))).verdict is Verdict.FETCHED
    entry = origin.daemon.catalog.manifest.entries["film"]
    await device.stop()
    await origin.restart()
    assert (opened, origin.daemon.catalog.manifest.entries) == ([], {"film": entry})
    await origin.stop()
    (rig.origin_state / "catalog.db").unlink()
    await origin.start()
    assert (opened, origin.daemon.catalog.manifest.entries) == (["film"], {"film": entry})
    assert paths(upstream) == ["film"]


async def test_a_rescan_makes_copies_stale_and_a_forced_one_drops_them(origin, device):
    async def verdict():
        return (await device.daemon.uplink.fetch(FetchRequest("page"))).verdict

    assert [await verdict(), await verdict()] == [Verdict.FETCHED, Verdict.FRESH]
    await asyncio.to_thread(command, origin.settings.state, "origin", "rescan", force=False)
    assert await verdict() is Verdict.CONFIRMED
    await origin.rescan()
    assert (origin.stats().on_demand.bytes, origin.stats().catalog_files) == (0, 1)


async def test_a_copy_that_could_not_be_published_follows_by_itself(origin, ask, monkeypatch):
    await origin.restart(poll=0.05)
    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "publish", mock.Mock(side_effect=SourceError("the disk is full")))
        await until(lambda: origin.daemon.sessions.connected)
        assert (await ask("page")).status == 502
        assert origin.stats().troubles == ["the disk is full"]
    await until(lambda: origin.stats().catalog_files == 1 and not origin.stats().troubles)


async def test_a_folder_has_its_page_and_a_file_may_become_a_folder(ask, device, upstream):
    upstream.meddle = lambda r, a: r.path == "d" and Answer(301, headers={"Location": "/bucket/d/"})
    assert (await ask("d")).headers["Location"] == "d/"
    assert "name the files" in (await device.get("d"))["problems"][0]
    page = await ask("d/")
    assert (page.headers["Content-Type"], b'href="a"' in page.body) == ("text/html", True)
    upstream.files["page/inner"] = b"inner"
    assert [(await ask(p)).body for p in ("page", "page/inner")] == [b"one", b"inner"]
    assert [each["path"] for each in await device.ls()] == ["d/index.html", "page", "page/inner"]


@pytest.mark.parametrize(
    "path",
    ["../x", "a/../../x", "/x", "a//b", "%2e%2e/x", "..\\x", "..;/x", "a\0", ".cachedaemon/head"],
)
async def test_no_path_leaves_the_upstreams_folder(device, upstream, path):
    assert (await device.daemon.uplink.fetch(FetchRequest(path))).verdict is Verdict.MISSING
    assert paths(upstream) == []


async def test_a_path_is_never_a_query_or_a_host(device, upstream):
    upstream.files = odd = {"a?b#c": b"1", "@127.0.0.1:1/x": b"2", "http:/x": b"3", "a\r\nb": b"4"}
    await device.get(*odd)
    assert device.files() == odd


async def test_a_redirect_reaches_only_allowed_hosts_and_takes_no_login(
    origin, ask, upstream, stack
):
    other = stack.enter_context(Upstream())
    other.files = {"page": b"elsewhere"}
    upstream.meddle = lambda r, a: Answer(302, headers={"Location": f"{other.url}page"})
    reply, host = await ask("page"), f"127.0.0.1:{other.server_port}"
    assert (reply.status, other.requests) == (502, [])
    assert f"--allow-host {host}".encode() in reply.body
    await origin.restart(allow_host=(host,), catalog=upstream.url.replace("//", "//ann:secret@"))
    assert (await ask("page")).body == b"elsewhere"
    assert "authorization" in upstream.requests[-1].headers
    assert "authorization" not in other.requests[0].headers


async def test_several_upstreams_are_folders_and_can_be_asked_for_by_url(
    origin, device, upstream, stack
):
    other = stack.enter_context(Upstream())
    other.files = {"page": b"other"}
    upstreams = (("one", upstream.url.replace("//", "//ann:secret@")), ("two/deep", other.url))
    await origin.restart(catalog="", upstream=upstreams)
    await until(lambda: len(device.daemon.on_demand.folders) == 2)
    url = device.stats().gateway
    assert (await request(url, "two/deep/page")).body == b"other"
    assert b'href="two/"' in (await request(url, "")).body
    assert (await request(url, upstream.url + "page")).body == b"one"
    outside = [
        f"{upstream.endpoint}/page",
        f"{upstream.url}../page",
        "http://127.0.0.1:1/bucket/page",
    ]
    assert [(await request(url, target)).status for target in outside] == [403] * 3
    assert paths(upstream) == ["page"]
    assert "secret" not in (device.settings.state / "upstreams.json").read_text()

    await until(lambda: len(device.files()) == 2)
    await origin.stop()
    await device.stop()
    await device.start(ready=False)
    assert (await request(device.stats().gateway, other.url + "page")).body == b"other"


async def test_one_device_has_few_fetches_at_once_and_stats_show_the_rest(
    rig, origin, device, upstream, monkeypatch
):
    monkeypatch.setattr(turns, "SHORT_EACH", 4)
    monkeypatch.setattr(fetches, "_QUICK_SECONDS", PATIENCE)
    await origin.restart()
    upstream.files |= {f"slow/{number}": b"x" for number in range(10)}
    release = threading.Event()
    upstream.meddle = lambda r, answer: "slow" in r.path and release.wait(PATIENCE) and None
    getting = asyncio.create_task(device.get(*(f"slow/{number}" for number in range(10))))
    await until(
        lambda: (origin.stats().on_demand.fetching, origin.stats().on_demand.waiting) == (4, 6)
    )
    assert (await (await rig.device()).get("page"))["files"] == 1
    release.set()
    assert (await getting)["files"] == 10


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"on_demand": True}, "must be an http"),
        ({"catalog": "", "upstream": (("a", "http://127.0.0.1:1/"),) * 2}, "same prefix"),
        ({"catalog": ""}, "needs a catalog"),
    ],
)
async def test_settings_that_do_not_fit_are_refused(rig, settings, cause):
    with pytest.raises(UserError, match=cause):
        await rig.origin(**settings)
