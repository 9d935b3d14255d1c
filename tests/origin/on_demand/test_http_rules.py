"""The origin and a gateway together as one HTTP cache: redirects, indexes, headers and bad days."""

import asyncio
import hashlib
import threading
from dataclasses import replace

import pytest

from cachedaemon.protocol.on_demand import FetchRequest, Verdict
from cachedaemon_origin.on_demand import download, fetches, turns
from cachedaemon_origin.remote import connections
from tests.origin.remote.upstream import Answer, Upstream
from tests.plain_http import ANY_PORT, request
from tests.rig import PATIENCE, until

HOUR = {"Cache-Control": "max-age=3600"}


@pytest.fixture
async def origin(rig, upstream):
    return await rig.origin(catalog=upstream.url, on_demand=True)


@pytest.fixture
async def device(rig, origin):
    return await rig.device(gateway=ANY_PORT)


@pytest.fixture
def ask(device):
    return lambda target, **headers: request(device.stats().gateway, target, **headers)


def redirect(upstream, path, location, status=302, **headers):
    answer = Answer(status, headers={"Location": location} | headers)
    upstream.meddle = lambda request, _: request.path == path and answer


def fail(upstream):
    upstream.meddle = lambda request, answer: Answer(503)


@pytest.mark.parametrize(
    ("status", "headers", "second"),
    [
        (302, {}, b"2"),
        (301, {"Cache-Control": "no-cache"}, b"2"),
        (302, HOUR, b"1"),
        (301, {}, b"1"),
    ],
)
async def test_a_redirect_has_its_own_lifetime_and_validators(
    ask, upstream, status, headers, second
):
    upstream.files, upstream.headers = {"1": b"1", "2": b"2"}, HOUR | {"ETag": '"same"'}
    redirect(upstream, "latest", "1", status, **headers)
    assert (await ask("latest")).body == b"1"
    redirect(upstream, "latest", "2", status, **headers)
    assert (await ask("latest")).body == second
    assert not any("If-None-Match" in each.headers for each in upstream.requests)


async def test_a_url_that_is_signed_anew_is_only_confirmed(ask, upstream):
    upstream.files = {"stored": b"bytes"}
    for signature in "ab":
        redirect(upstream, "file", f"stored?id=1&Expires={signature}&Signature={signature}")
        reply = await ask("file")
    assert (reply.body, "fwd-status=304" in reply.headers["Cache-Status"]) == (b"bytes", True)


async def test_a_notice_page_is_never_taken_for_a_package(ask, upstream):
    upstream.files = {"held.deb": b"held", "new.deb": b"new", "notice.html": b"back soon"}
    await ask("held.deb")
    away = Answer(302, headers={"Location": "notice.html"})
    upstream.meddle = lambda request, _: request.path.endswith(".deb") and away
    assert (await ask("held.deb", Cache_Control="no-cache")).body == b"held"
    assert (await ask("new.deb")).status == 502
    upstream.meddle = lambda request, answer: None
    assert (await ask("new.deb")).body == b"new"


@pytest.mark.parametrize("is_elsewhere", [False, True])
async def test_a_redirected_playlists_links_work(origin, ask, upstream, stack, is_elsewhere):
    holder = stack.enter_context(Upstream()) if is_elsewhere else upstream
    holder.files = {"v2/list.m3u8": b"#EXTM3U", "v2/1.ts": b"segment"}
    await origin.restart(allow_host=(f"127.0.0.1:{holder.server_port}",))
    redirect(upstream, "film.m3u8", f"{holder.url}v2/list.m3u8")
    for _ in range(2):
        location = (await ask("film.m3u8")).headers["Location"]
        assert "/files/" in location
        assert (await ask(location)).body == b"#EXTM3U"
        assert (await ask(location.replace("list.m3u8", "1.ts"))).body == b"segment"


async def test_headers_pass_both_ways_but_no_cookie(ask, upstream):
    upstream.files = {"about": b"page"}
    upstream.headers = {"Content-Type": "text/html; charset=koi8-r", "Set-Cookie": "a=b"}
    reply = await ask("about", Cache_Control="no-cache")
    assert reply.headers["Content-Type"] == "text/html; charset=koi8-r"
    assert "Set-Cookie" not in reply.headers
    assert upstream.requests[0].headers["Cache-Control"] == "no-cache"


def repository(edition):
    packages = f"packages {edition}".encode()
    digest = hashlib.sha256(packages).hexdigest()
    repomd = f'<data type="primary"><location href="repodata/{digest}-p"/>'
    return {
        "dists/s/InRelease": f"SHA256:\n {digest} 10 main/Packages\n".encode(),
        "dists/s/main/Contents-all": f"contents {edition}".encode(),
        f"dists/s/main/by-hash/SHA256/{digest}": packages,
        "r/repodata/repomd.xml": repomd.encode(),
        f"r/repodata/{digest}-p": packages,
    }


async def test_a_set_of_indexes_changes_together_and_outlasts_the_upstream(origin, ask, upstream):
    upstream.files, upstream.headers = repository(1), HOUR
    for path in (*upstream.files, "dists/s/Release.gpg"):
        await ask(path)
    upstream.files = new = repository(2)
    for path in ("dists/s/InRelease", "r/repodata/repomd.xml"):
        await ask(path, Cache_Control="max-age=0")
    await until(lambda: not origin.stats().on_demand.fetching + origin.stats().on_demand.waiting)
    fail(upstream)
    await origin.restart()
    assert {path: (await ask(path)).body for path in new} == new
    assert (await ask("dists/s/Release.gpg")).status == 404


async def test_a_signature_fits_its_file(ask, upstream):
    upstream.files = {"a.iso": b"1", "a.iso.sig": b"1"}
    upstream.meddle = lambda r, a: r.path == "a.iso" and replace(a, headers=HOUR)
    assert [(await ask(path)).body for path in upstream.files] == [b"1", b"1"]
    upstream.files = {"a.iso": b"2", "a.iso.sig": b"2"}
    assert [(await ask(path)).body for path in upstream.files] == [b"1", b"1"]
    await ask("a.iso", Cache_Control="no-cache")
    assert [(await ask(path)).body for path in upstream.files] == [b"2", b"2"]


async def test_any_404_outlasts_the_upstream_and_the_origin(origin, ask, upstream):
    await ask("none")
    fail(upstream)
    assert (await ask("none", Cache_Control="no-cache")).status == 404
    await origin.stop()
    assert (await ask("none")).status == 404


async def test_listed_404s_are_bounded_and_end_when_the_file_appears(
    origin, ask, upstream, monkeypatch
):
    monkeypatch.setattr(fetches, "_MOST_NOTES", 2)
    assert [(await ask(f"{name}/InRelease")).status for name in "abcd"] == [404] * 4
    assert origin.stats().catalog_files == 2
    upstream.files = {"d/InRelease": b"here"}
    assert (await ask("d/InRelease", Cache_Control="no-cache")).body == b"here"
    assert origin.stats().catalog_files == 2


async def test_reading_ahead_leaves_no_404(ask, device, upstream):
    guess = await device.daemon.uplink.fetch(FetchRequest("next", is_guess=True))
    upstream.files = {"next": b"segment"}
    assert (guess.verdict, (await ask("next")).body) == (Verdict.MISSING, b"segment")


async def test_one_paths_retry_after_closes_only_that_path(ask, upstream):
    upstream.files = {"calm": b"calm"}
    upstream.meddle = lambda r, a: r.path == "hot" and Answer(429, headers={"Retry-After": "300"})
    assert [(await ask(path)).status for path in ("hot", "calm", "hot")] == [502, 200, 502]
    assert [each.path for each in upstream.requests] == ["hot", "calm"]


async def test_waiting_for_a_turn_is_not_the_upstreams_silence(origin, ask, upstream, monkeypatch):
    upstream.files = {"InRelease": b"old", "slow": b"slow"}
    await ask("InRelease")
    monkeypatch.setattr(turns, "SHORT_EACH", 1)
    monkeypatch.setattr(fetches, "_PATIENCE", 0.4)
    await origin.restart()
    release, upstream.files["InRelease"] = threading.Event(), b"new"
    upstream.meddle = lambda r, a: r.path == "slow" and release.wait(PATIENCE) and None
    slow = asyncio.create_task(ask("slow"))
    await until(lambda: origin.stats().on_demand.fetching)
    assert (await ask("InRelease")).body == b"new"
    release.set()
    await slow


async def test_large_files_leave_turns_for_small_ones(origin, device, ask, upstream, monkeypatch):
    release, count = threading.Event(), download.Download._count
    monkeypatch.setattr(download, "_LARGE_BYTES", 10)
    monkeypatch.setattr(
        download.Download, "_count", lambda d, n: (n < 10 or release.wait(PATIENCE)) and count(d, n)
    )
    monkeypatch.setattr(turns, "SHORT_EACH", 1)
    monkeypatch.setattr(turns, "LONG_EACH", 1)
    await origin.restart()
    upstream.files = {name: name.encode() * 99 for name in "abc"} | {"small": b"small"}
    getting = asyncio.create_task(device.get(*"abc"))
    await until(lambda: len(upstream.requests) == 3)
    assert (await ask("small")).body == b"small"
    release.set()
    assert (await getting)["files"] == 3


async def test_a_pattern_of_hosts_reaches_only_public_addresses(
    origin, ask, upstream, stack, monkeypatch
):
    other = stack.enter_context(Upstream())
    other.files = {"a": b"elsewhere"}
    redirect(upstream, "a", other.url.replace("127.0.0.1", "localhost") + "a")
    await origin.restart(allow_host=(f"*host:{other.server_port}",))
    assert (b"private address" in (await ask("a")).body, other.requests) == (True, [])
    monkeypatch.setattr(connections, "is_public", lambda address: True)
    assert (await ask("a")).body == b"elsewhere"
    assert other.requests[0].headers["Host"] == f"localhost:{other.server_port}"


async def test_syncing_a_file_and_a_folder_of_one_name_keeps_the_first(rig, ask, upstream):
    upstream.files = {"a": b"file", "a/b": b"below", "c": b"other"}
    synced = await rig.device(sync=("**",))
    await ask("a")
    await until(lambda: synced.files() == {"a": b"file"})
    for path in ("a/b", "InRelease", "c"):
        await ask(path)
    await until(lambda: "a/b" in str(synced.stats().troubles) and "c" in synced.files())
    assert synced.files() == {"a": b"file", "c": b"other"}
