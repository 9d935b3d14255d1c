"""Compressed files and patches, from `origin publish` through an edge."""

import asyncio
import shutil

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from cachedaemon.cli.main import main
from cachedaemon.coding.policy import Policy
from cachedaemon.errors import UserError
from cachedaemon_origin.catalog.folder_source import FolderSource
from cachedaemon_origin.edges import upload
from cachedaemon_origin.source import SourceError
from tests.origin.edges.test_edge import pair
from tests.origin.edges.test_publish import head
from tests.rig import files_in, noise


def text(size, seed=0):
    """It compresses to about half."""
    return noise(size // 2, seed).hex().encode()


TEXT = text(600_000)
EDITED = TEXT[:1000] + b"new" + TEXT[1000:]


def names(manifest):
    return {part.id.hex() for part in manifest.forms.parts.values()}


async def cost(rig, device, path):
    before = device.counters.bytes_from_https
    await device.get(path)
    assert device.files()[path] == rig.files()[path]
    return device.counters.bytes_from_https - before


@pytest.mark.parametrize("remote", [False, True])
async def test_a_first_copy_is_compressed_and_an_update_is_a_patch(rig, edges, remote):
    edges.publish({"text": TEXT})
    app = web.Application()
    app.router.add_static("/site", rig.catalog)
    async with TestServer(app) as server:
        edge = await edges.start(catalog=str(server.make_url("/site/")) if remote else rig.catalog)
        device = await edges.device(edge)
        assert await cost(rig, device, "text") < 0.55 * len(TEXT)
        newer = edges.publish({"text": EDITED})
        assert not newer.pending
        await rig.until(lambda: device.daemon.catalog.manifest.version == newer.version)
        assert await cost(rig, device, "text") < 2000
        assert not edge.stats().troubles
        await edge.stop()


async def test_packs_are_cached_and_coded(rig, edges):
    files = {name: text(1_600_000, name) for name in "ab"}
    edges.publish(files)
    edge = await edges.start(gather=0.3, delivery=Policy.XOR)
    devices = await pair(rig, edges, edge)
    await asyncio.gather(*(d.get(path) for d, path in zip(devices, files, strict=True)))
    assert devices[0].files() | devices[1].files() == files
    assert all(device.counters.bytes_from_cache > 300_000 for device in devices)
    assert 0 < edge.counters.payload_bytes < 950_000


@pytest.mark.parametrize("is_gone", [False, True])
async def test_a_spoilt_pack_costs_only_bytes_until_it_is_stored_anew(rig, edges, is_gone):
    (form,) = edges.publish({"text": TEXT}).forms.by_recipe.values()
    pack = edges.shelf / form.packs[0].id.hex()
    pack.unlink() if is_gone else pack.write_bytes(noise(form.packs[0].size))
    edge = await edges.start()
    assert await cost(rig, await edges.device(edge), "text") >= len(TEXT)
    await edges.trouble(edge, "publish --force")
    edges.publish(force=True)
    await rig.until(lambda: not edge.stats().troubles)
    assert await cost(rig, await edges.device(edge), "text") < 0.55 * len(TEXT)


async def test_what_an_origin_has_packed_is_published_unless_it_has_rotted(rig, edges):
    rig.publish({"text": TEXT, "other": text(600_000, "other")})
    origin = await rig.origin()
    await origin.rescan()
    kept, rotten = origin.daemon.catalog.manifest.forms.by_recipe.values()
    await origin.stop()
    (rig.origin_state / "store" / rotten.packs[0].id.hex()).write_bytes(noise(rotten.packs[0].size))
    assert kept in edges.publish(state=rig.origin_state).forms.by_recipe.values()
    device = await edges.device(await edges.start())
    for path in ("text", "other"):
        assert await cost(rig, device, path) < 0.55 * len(TEXT)


@pytest.mark.parametrize("lost", ["store", "catalog.db"])
async def test_a_publisher_that_has_lost_state_packs_again(rig, edges, lost):
    edges.publish({"text": TEXT})
    shutil.rmtree(edges.state / lost) if lost == "store" else (edges.state / lost).unlink()
    assert names(edges.publish()) <= set(files_in(edges.shelf))
    assert await cost(rig, await edges.device(await edges.start()), "text") < 0.55 * len(TEXT)


async def test_dropped_forms_stay_for_edges_that_are_behind(edges, monkeypatch):
    packed = names(edges.publish({"text": TEXT}))
    assert packed
    assert not edges.publish(store_size=0).forms
    assert packed < set(files_in(edges.shelf))
    monkeypatch.setattr(upload, "GRACE_SECONDS", -1)
    edges.publish(store_size=0)
    assert set(files_in(edges.shelf)) == {"head", *head(edges).parts}


async def test_one_publication_removes_every_edition_of_a_withdrawn_file(rig, edges):
    small = {f"notes/{n}": text(4000, n) for n in range(9)}
    before = names(edges.publish(small | {"text": TEXT})) | names(edges.publish({"text": EDITED}))
    for path in ("text", "notes/3"):
        (rig.catalog / path).unlink()
    after = edges.publish()
    (bundle,) = after.forms.by_recipe.values()
    assert len(bundle.makes) == len(after.entries) == 8
    assert before.isdisjoint(files_in(edges.shelf))


async def test_the_command_forgets_editions_and_heeds_the_store_size(rig, edges, capsys):
    async def run(*options):
        words = ["--catalog", rig.catalog, "--state", edges.state, "--settle=0s", *options]
        assert await asyncio.to_thread(main, ["origin", "publish", *map(str, words)]) == 0

    rig.publish({"text": TEXT})
    await run("--store-size=200kB")
    assert "No room to compress 1 file" in capsys.readouterr().err
    assert sum(map(len, files_in(edges.shelf).values())) < 10_000
    secret = names(edges.publish())
    edges.publish({"text": EDITED})
    assert set() < secret < set(files_in(edges.shelf))
    await run("--forget-editions")
    assert secret.isdisjoint(files_in(edges.shelf))
    assert await cost(rig, await edges.device(await edges.start()), "text") < 0.55 * len(TEXT)


async def test_a_file_that_is_renamed_and_edited_keeps_its_patch(rig, edges):
    edges.publish({"app-1.0": TEXT})
    (rig.catalog / "app-1.0").unlink()
    forms = edges.publish({"app-1.1": EDITED}).forms.by_recipe.values()
    assert [form.is_patch for form in forms] == [False, True]


@pytest.mark.parametrize("writes", range(7))
async def test_a_crash_publishes_no_form_and_leaves_no_pack(rig, edges, monkeypatch, writes):
    edges.publish({f"old/{n}": b"old" for n in range(9)})
    write, left = FolderSource.write_side, iter(range(writes))

    def failing(source, name, data):
        if next(left, None) is None:
            raise SourceError("the bucket has gone")
        write(source, name, data)

    before = head(edges)
    with monkeypatch.context() as patch:
        patch.setattr(FolderSource, "write_side", failing)
        with pytest.raises(UserError, match="has gone"):
            edges.publish({"text": TEXT})
    assert head(edges) == before
    (rig.catalog / "text").unlink()
    edges.publish()
    assert set(files_in(edges.shelf)) <= {"head", *head(edges).parts, *head(edges).retired}
    assert max(map(len, files_in(edges.shelf).values())) < 10_000
