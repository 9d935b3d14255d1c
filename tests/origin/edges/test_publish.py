import asyncio
import shutil
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachedaemon.cli.main import main
from cachedaemon.errors import PeerError, UserError
from cachedaemon_origin.catalog.folder_source import FolderSource
from cachedaemon_origin.edges import upload
from cachedaemon_origin.edges.published_format import verify_head
from cachedaemon_origin.source import SourceError
from tests.rig import files_in, noise

FILES = {"film": noise(800_000), "a/note": b"note", "a/copy": b"note", "empty": b""}


def head(edges):
    return verify_head((edges.shelf / "head").read_bytes(), bytes.fromhex(edges.key))


async def served(edges, *paths):
    device = await edges.device(await edges.start())
    await device.get(*paths)
    return device.files()


async def test_the_command_prints_the_key_that_an_edge_serves_by(rig, edges, capsys):
    rig.publish(FILES | {"draft.part": b"secret"})
    words = ["--catalog", rig.catalog, "--state", edges.state, "--exclude=*.part", "--settle=0s"]
    assert await asyncio.to_thread(main, ["origin", "publish", *map(str, words)]) == 0
    (edges.key,) = capsys.readouterr().out.splitlines()
    edge = await edges.start()
    device = await edges.device(edge)
    await device.get("film", "a", "empty")
    assert device.files() == FILES
    assert edge.stats().catalog_files == len(FILES)
    assert not {"publisher.pem", "catalog.db"} & set(files_in(edge.settings.state))


async def test_publishing_what_has_not_changed_reads_and_writes_nothing(edges, monkeypatch):
    edges.publish(FILES)
    monkeypatch.delattr(FolderSource, "open")
    monkeypatch.delattr(FolderSource, "write_side")
    assert edges.publish().entries.keys() == FILES.keys()


async def test_an_origin_becomes_an_edge_and_its_devices_notice_nothing(rig, edges):
    rig.publish(FILES)
    origin = await rig.origin()
    device = await rig.device(cache_size=400_000)
    await device.fill()
    with pytest.raises(UserError, match="an origin without --publisher"):
        edges.publish(state=rig.origin_state)
    await origin.stop()
    assert edges.publish(state=rig.origin_state).entries == device.daemon.catalog.manifest.entries
    await origin.start(publisher=edges.key, poll=0.05)
    assert (await device.fill())["bytes"] == 0
    edges.publish({"new": b"new"}, state=rig.origin_state)
    await rig.until(lambda: "new" in device.daemon.catalog.manifest.entries)
    await device.get("new", "film")
    assert device.files() == rig.files("new", "film")


@pytest.mark.parametrize("from_backup", [False, True])
async def test_a_lost_or_old_ledger_changes_no_number(rig, edges, from_backup):
    edges.publish(FILES)
    shutil.copy(edges.state / "catalog.db", rig.folder / "backup")
    gone = edges.publish({"kept": b"kept", "short-lived": b"gone"}).entries["short-lived"]
    (rig.catalog / "short-lived").unlink()
    before = edges.publish()
    (edges.state / "catalog.db").unlink()
    if from_backup:
        shutil.copy(rig.folder / "backup", edges.state / "catalog.db")
    after = edges.publish({"0": b"first in order"})
    entries = dict(after.entries)
    assert entries.pop("0").content.number > gone.content.number
    assert entries == before.entries
    assert await served(edges, "film", "0") == rig.files("film", "0")


async def test_a_device_follows_even_if_all_but_the_key_is_lost(rig, edges):
    edges.publish({"b": noise(300_000), "c": noise(200_000)})
    edge = await edges.start()
    device = await edges.device(edge, cache_size=1_000_000)
    await device.fill()
    (edges.state / "catalog.db").unlink()
    shutil.rmtree(edges.shelf)
    manifest = edges.publish({"a": noise(100_000)})
    (session,) = edge.daemon.sessions.connected.values()
    numbers = [manifest.entries[path].content.number for path in "abc"]
    await rig.until(lambda: session.peer.levels.at(numbers).tolist() == [0, 256, 256])
    await device.get(*"abc")
    assert device.files() == rig.files(*"abc")


@pytest.mark.parametrize("writes", range(5))
async def test_a_crash_leaves_the_edition_before_and_no_litter(rig, edges, monkeypatch, writes):
    edges.publish({"old": b"old"})
    write, left = FolderSource.write_side, iter(range(writes))

    def failing(source, name, data):
        if next(left, None) is None:
            raise SourceError("the bucket has gone")
        write(source, name, data)

    with monkeypatch.context() as patch:
        patch.setattr(FolderSource, "write_side", failing)
        with pytest.raises(UserError, match="has gone"):
            edges.publish({"new": b"new"})
    edge = await edges.start()
    assert list(edge.daemon.catalog.manifest.entries) == ["old"]
    edges.publish({"newer": b"newer"})
    await rig.until(lambda: edge.stats().catalog_files == 3)
    assert set(files_in(edges.shelf)) > {"head", *head(edges).parts}
    monkeypatch.setattr(upload, "GRACE_SECONDS", -1)
    edges.publish()
    assert set(files_in(edges.shelf)) == {"head", *head(edges).parts}


async def test_packs_stay_few_and_full_ones_are_not_written_again(rig, edges, monkeypatch):
    monkeypatch.setattr(upload, "PACK_BYTES", 10 * 32)
    edges.publish({f"f/{n}": noise(9, n) for n in range(20)})
    full = set(head(edges).packs)
    for n in range(20, 28):
        edges.publish({f"f/{n}": noise(9, n)})
    assert len(full) == 2
    assert full < set(head(edges).packs)
    assert len(head(edges).packs) == 4
    assert await served(edges, "f") == {f"f/{n}": noise(9, n) for n in range(28)}


async def test_another_key_cannot_publish_over_a_catalog(rig, edges):
    edges.publish(FILES)
    before = files_in(edges.shelf)
    with pytest.raises(UserError, match=edges.key):
        edges.publish(state=rig.folder / "other", force=True)
    assert files_in(edges.shelf) == before


async def test_damaged_parts_are_refused_until_they_are_stored_anew(rig, edges):
    edges.publish(FILES)
    for name in head(edges).parts:
        (edges.shelf / name).write_bytes(b"rot")
    edge = await edges.start(ready=False)
    await edges.trouble(edge, "is damaged")
    with pytest.raises(UserError, match="--force"):
        edges.publish()
    edges.publish(force=True)
    await rig.until(lambda: edge.stats().ready)
    assert await served(edges, "film") == rig.files("film")


async def test_no_edit_makes_another_head(edges):
    edges.publish(FILES)
    signed, genuine = (edges.shelf / "head").read_bytes(), head(edges)

    @settings(max_examples=200)
    @given(st.integers(0, len(signed)), st.integers(0, 40), st.binary(max_size=8))
    def edited(at, cut, put):
        with suppress(PeerError):
            data = signed[:at] + put + signed[at + cut :]
            assert verify_head(data, bytes.fromhex(edges.key)) == genuine

    edited()


async def test_empty_folders_reach_devices_through_an_edge(rig, edges):
    (rig.catalog / "first").mkdir()
    edges.publish({"file": b"1"})
    device = await edges.device(await edges.start(), sync=("*",))
    await rig.until((device.settings.output / "first").is_dir)
    (rig.catalog / "first").rename(rig.catalog / "second")
    assert edges.publish().folders == {"second"}
    await rig.until((device.settings.output / "second").is_dir)
    assert not (device.settings.output / "first").exists()
