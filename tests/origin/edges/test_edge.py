import asyncio
import os
import shutil
from contextlib import closing

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from cachedaemon.coding.policy import Policy
from cachedaemon.doctor.disk import check_disk
from cachedaemon.doctor.patient import Patient
from cachedaemon.errors import UserError
from cachedaemon_origin.catalog.served import Reading
from cachedaemon_origin.edges import checked_reads
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.source import Changed
from tests.rig import noise

FILES = {"a": noise(800_000), "b": noise(800_001)}


async def pair(rig, edges, edge):
    relay = await rig.relay(invite=edges.invite(edge))
    devices = [await edges.device(edge, relay=relay.address, cache_size=800_000) for _ in "ab"]
    await asyncio.gather(*(device.fill() for device in devices))
    return devices


@pytest.mark.parametrize("copied", [False, True])
async def test_an_edge_codes_and_checks_blocks_only_of_a_copy(rig, edges, monkeypatch, copied):
    edges.publish(FILES)
    catalog = shutil.copytree(rig.catalog, rig.folder / "copy") if copied else rig.catalog
    hashed, block_hash = [], checked_reads.block_hash
    monkeypatch.setattr(
        checked_reads, "block_hash", lambda data: hashed.append(1) or block_hash(data)
    )
    edge = await edges.start(catalog=catalog, gather=30, delivery=Policy.XOR)
    assert not hashed
    devices = await pair(rig, edges, edge)
    await asyncio.gather(*(d.get(path) for d, path in zip(devices, FILES, strict=True)))
    assert devices[0].files() | devices[1].files() == FILES
    assert edge.counters.payload_bytes < 0.8 * 800_000
    assert bool(hashed) == copied


@pytest.mark.parametrize("copied", [False, True])
async def test_no_cell_is_read_of_a_file_that_changed_since_publication(rig, edges, copied):
    content = edges.publish(FILES).entries["a"].content
    catalog = shutil.copytree(rig.catalog, rig.folder / "copy") if copied else rig.catalog
    edge = await edges.start(catalog=catalog)
    device = await edges.device(edge, cache_size=800_000)
    await device.fill()
    was = (catalog / "a").stat()
    (catalog / "a").write_bytes(noise(800_000, "other"))
    os.utime(catalog / "a", ns=(was.st_atime_ns, was.st_mtime_ns))
    with closing(Reading(edge.daemon.catalog)) as reading:
        assert reading.descriptor(content) == -1
        with pytest.raises(Changed):
            reading.reader(content).read(400_000, 1344)
    await edges.trouble(edge, "such as 'a'")

    newer = edges.publish(catalog=catalog)
    await rig.until(lambda: device.daemon.catalog.manifest.version == newer.version)
    await device.get("a")
    assert device.files() == {"a": noise(800_000, "other")}
    assert not edge.stats().troubles


async def test_an_edge_keeps_its_edition_against_an_older_a_foreign_or_no_head(rig, edges):
    edges.publish(FILES)
    head = edges.shelf / "head"
    older = head.read_bytes()
    edges.publish({"c": b"c"})
    edge = await edges.start()
    device = await edges.device(edge)

    head.write_bytes(older)
    await edge.restart()
    await edges.trouble(edge, "older than")
    shutil.rmtree(edges.shelf)
    await edge.restart()
    await edges.trouble(edge, "nothing is published")
    edges.publish({"d": b"d"}, state=rig.folder / "stranger")
    await edges.trouble(edge, f"signed by the publisher {edges.key}")
    await device.get("a", "c")
    assert device.files() == rig.files("a", "c")
    assert edge.stats().catalog_files == 3


async def test_an_edge_mends_its_own_copy(rig, edges):
    edges.publish(FILES)
    edge = await edges.start()
    for part in (edge.settings.state / "published").glob("?" * 64):
        part.write_bytes(b"rot")
    device = await edges.device(edge)
    await device.get("a")
    assert device.files() == rig.files("a")


async def test_a_plain_origin_on_a_published_catalog_names_the_missing_option(rig, edges):
    edges.publish(FILES)
    origin = await rig.origin()
    await edges.trouble(origin, f"--publisher {edges.key}")
    assert origin.stats().catalog_files == len(FILES)


async def test_settings_that_an_edge_cannot_follow_are_refused(edges):
    edges.publish(FILES)
    with pytest.raises(UserError, match="no publisher's key"):
        await edges.start(publisher="12ab")
    with pytest.raises(UserError, match="origin publish"):
        await edges.start(exclude=("b",))


async def test_the_doctor_knows_edges_and_remote_catalogs(rig, edges):
    def verdict(**given):
        settings = OriginSettings(state=rig.origin_state, publisher="ab" * 32, **given)
        return [*check_disk(Patient("origin", settings.state, settings, {}))][-1].verdict

    assert verdict(catalog=rig.catalog) == "failed"
    edges.publish(FILES)
    assert verdict(catalog=rig.catalog) == "ok"
    assert verdict(catalog="s3://bucket/films", source_cache=1 << 20) == "ok"
    assert verdict(catalog="s3://bucket/films", source_cache=1 << 60) == "warning"


async def test_the_doctor_knows_the_store_which_an_edge_lacks(rig):
    def last(**given):
        settings = OriginSettings(state=rig.origin_state, catalog=rig.catalog, **given)
        return [*check_disk(Patient("origin", settings.state, settings, {}))][-1]

    assert "no room" not in last(store_size=1000).text
    assert "no room for a store-size" in last(store_size=1 << 60).text
    assert "compressed" not in last(publisher="ab" * 32).text
    rig.origin_state.mkdir()
    (rig.origin_state / "store").touch()
    assert last().verdict == "failed"


async def test_an_edge_serves_a_web_server_s_folder_and_outlasts_the_server(rig, edges):
    content = edges.publish(FILES | {"c": noise(9000)}).entries["c"].content
    app = web.Application()
    app.router.add_static("/films", rig.catalog)
    async with TestServer(app) as server:
        url = str(server.make_url("/films/"))
        edge = await edges.start(catalog=url, gather=30, delivery=Policy.XOR)
        devices = await pair(rig, edges, edge)
        await asyncio.gather(*(d.get(path) for d, path in zip(devices, FILES, strict=True)))
        assert devices[0].files() | devices[1].files() == FILES
        assert edge.counters.payload_bytes < 0.8 * 800_000

        await edge.restart(source_cache=0)
        rig.publish({"c": noise(9000, "other")})
        with closing(Reading(edge.daemon.catalog)) as reading, pytest.raises(Changed):
            await asyncio.to_thread(reading.reader(content).read, 0, 1344)
        with pytest.raises(UserError, match="read-only"):
            await asyncio.to_thread(edges.publish, catalog=url, state=rig.folder / "other")
        await edge.restart(source_cache=1 << 24)
        await (await edges.device(edge)).get("a")

    await edge.restart()
    device = await edges.device(edge)
    await device.get("a")
    assert device.files() == rig.files("a")
