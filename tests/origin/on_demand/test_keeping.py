"""What leaves the origin's store has not been deleted, and what is secret stays at the origin."""

import asyncio
import shutil

import pytest

from cachedaemon.device.files import sync
from cachedaemon.host.admin.client import ask
from cachedaemon.host.settings.last_start import Launch, read_launch, save_launch
from cachedaemon_origin.source import without_secrets
from tests.origin.remote.upstream import Answer
from tests.plain_http import ANY_PORT, request
from tests.rig import noise, until

FILES = {name: noise(1000, name) for name in "abc"}
TOKEN = "Zk3vQ9xLp2"


@pytest.fixture
async def origin(rig, upstream, monkeypatch):
    monkeypatch.setattr(sync, "RENAME_SECONDS", 0.0)
    upstream.files, upstream.headers = dict(FILES), {"Cache-Control": "max-age=0"}
    return await rig.origin(catalog=upstream.url, on_demand=True, source_cache=2000)


def listed(origin):
    return set(origin.daemon.catalog.manifest.entries)


async def fetch(rig, paths):
    device = await rig.device(gateway=ANY_PORT)
    for path in paths:
        await device.get(path)
    return device


async def test_a_file_that_makes_way_stays_listed_fills_nothing_and_can_be_synced(
    rig, origin, upstream
):
    await fetch(rig, "abc")
    assert (listed(origin), origin.stats().on_demand.bytes) == (set("abc"), 2000)
    upstream.requests.clear()
    await (await rig.device(cache_size=1 << 20)).fill()
    assert upstream.requests == []
    synced = await rig.device(sync=("*",))
    await until(lambda: synced.files() == FILES)


async def test_a_lost_store_withdraws_nothing_but_a_deletion_does(rig, origin, upstream):
    await (await fetch(rig, "ab")).stop()
    await origin.stop()
    shutil.rmtree(rig.origin_state / "fetched")
    await origin.start()
    assert listed(origin) == set("ab")
    del upstream.files["b"]
    await fetch(rig, "ab")
    assert listed(origin) == {"a"}


@pytest.mark.parametrize("status", [401, 404])
async def test_a_wrong_url_or_password_withdraws_nothing(rig, origin, upstream, status):
    await (await fetch(rig, "ab")).stop()
    upstream.meddle = lambda request, answer: Answer(status)
    await origin.restart(catalog=f"{upstream.url}wrong/")
    assert (await fetch(rig, "abab")).files() == {}
    assert listed(origin) == set("ab")


async def test_an_upstream_that_is_taken_away_is_asked_about(rig, origin, upstream):
    await fetch(rig, "a")
    await origin.restart(catalog="", upstream=(("other", upstream.url),))
    assert listed(origin) == {"a"}
    assert "--withdraw" in origin.stats().troubles[0]
    await asyncio.to_thread(ask, rig.origin_state, "origin", "rescan", force=False, withdraw=True)
    assert (listed(origin), origin.stats().troubles) == (set(), [])


async def test_a_device_keeps_what_was_fetched_after_the_backup(rig, origin, upstream):
    await origin.stop()
    older = (rig.origin_state / "catalog.db").read_bytes()
    await origin.start(source_cache=9000)
    synced = await rig.device(sync=("*",))
    await synced.get("a")
    await origin.stop()
    shutil.rmtree(rig.origin_state / "fetched")
    (rig.origin_state / "catalog.db").write_bytes(older)
    await origin.start()
    await fetch(rig, "b")
    await until(lambda: listed(origin) == set("ab") == set(synced.files()))
    assert synced.counters.files_trashed == 0


async def test_no_secret_of_an_upstream_is_stored_shown_or_sent(rig, origin, upstream, caplog):
    upstream.files = {f"{TOKEN}/a": b"a"}
    url = f"{upstream.url}{TOKEN}/"
    await origin.restart(catalog=url.replace("//", "//ann:hunter2@"))
    device = await rig.device(gateway=ANY_PORT)
    assert (await request(device.stats().gateway, f"{url}a")).body == b"a"
    upstream.meddle = lambda request, answer: Answer(503)
    reply = await request(device.stats().gateway, "b")
    assert reply.status == 502
    save_launch(
        rig.origin_state, Launch({"upstream": (f"x={origin.settings.catalog}",)}, None, rig.folder)
    )
    assert read_launch(rig.origin_state).redacted == ("upstream",)
    shown = f"{reply.body} {origin.stats()} {caplog.text}".encode()
    await origin.stop()
    await device.stop()
    stored = b"".join(path.read_bytes() for path in rig.folder.rglob("*") if path.is_file())
    assert [word for word in (TOKEN, "hunter2") if word.encode() in shown + stored] == []


@pytest.mark.parametrize("path", ["debian-security/", "pub/rocky/9.4/BaseOS/x86_64/os/", "v2/", ""])
def test_an_ordinary_path_is_shown(path):
    assert without_secrets(f"https://ann:pw@example.org/{path}") == f"https://example.org/{path}"


@pytest.mark.parametrize("path", [TOKEN, "t/plain", "3f9a1c07be", "my-secret", "q" * 20])
def test_a_token_is_masked_once(path):
    shown = without_secrets(f"https://example.org/{path}/debian/")
    assert path not in shown
    assert shown.endswith("/debian/")
    assert without_secrets(shown) == shown
