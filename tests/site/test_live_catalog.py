"""Changes to a catalog, as devices see them."""

import asyncio
import os
import shutil
import unicodedata

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.protocol.manifest import verify
from cachedaemon_origin.catalog.folder_files import Disks, FileReader
from cachedaemon_origin.catalog.folder_source import FolderSource
from cachedaemon_origin.catalog.folder_watcher import Watcher
from tests.namespaces import run_isolated
from tests.rig import noise


def known(device):
    entries = device.daemon.catalog.manifest.entries
    return {path: entry.content.size for path, entry in entries.items()}


async def caught_up(rig, device):
    sizes = {path: len(data) for path, data in rig.files().items()}
    await rig.until(lambda: known(device) == sizes)


async def published(rig, origin, device):
    await origin.rescan()
    await rig.until(
        lambda: device.daemon.catalog.manifest.version == origin.daemon.catalog.manifest.version
    )


def overwrite_unnoticeably(path, data):
    before = path.stat()
    with path.open("r+b") as file:
        file.write(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


async def test_each_kind_of_change_reaches_a_device_as_a_small_signed_change(rig):
    rig.publish({f"many/{n}": noise(10, n) for n in range(200)})
    origin = await rig.origin()
    device = await rig.device()
    publisher = device.daemon.uplink.client.edge.publisher
    for act, touched in [
        (lambda: rig.publish({"new/a": b"added"}), {"new/a"}),
        (lambda: rig.publish({"new/a": b"and changed"}), {"new/a"}),
        (lambda: (rig.catalog / "new").rename(rig.catalog / "old"), {"new/a", "old/a"}),
        (lambda: (rig.catalog / "many/7").unlink(), {"many/7"}),
    ]:
        version = device.daemon.catalog.manifest.version
        act()
        await caught_up(rig, device)
        steps = origin.daemon.catalog.edition.since(version)
        assert max(map(len, steps)) < 300
        changes = [verify(step, publisher) for step in steps]
        assert {p for c in changes for p in [*c.removed, *(e.path for e in c.put)]} == touched
    await device.get("old")
    assert device.files() == {"old/a": b"and changed"}


async def test_an_older_manifest_is_refused_until_the_origin_moves_past_it(rig):
    rig.publish({f"many/{n}": noise(10, n) for n in range(20)})
    origin = await rig.origin()
    device = await rig.device()
    await origin.stop()
    shutil.copytree(rig.origin_state, rig.folder / "backup")
    rig.publish({"newer": b"newer"})
    await origin.start()
    await caught_up(rig, device)

    await origin.stop()
    (rig.catalog / "newer").unlink()
    shutil.rmtree(rig.origin_state)
    (rig.folder / "backup").rename(rig.origin_state)
    await origin.start()
    await rig.until(lambda: any("older catalog" in text for text in device.stats().troubles))
    assert "newer" in known(device)

    rig.publish({"newest": b"newest"})
    await caught_up(rig, device)
    await device.get("newest")
    assert device.files() == {"newest": b"newest"}


async def test_a_rename_or_a_duplicate_costs_no_refill(rig):
    rig.publish({"film": noise(300_000), "old film": noise(300_001)})
    origin = await rig.origin(settle=0.2)
    device = await rig.device(cache_size=1_000_000)
    assert (await device.fill())["bytes"] == 600_001
    for act in [
        lambda: (rig.catalog / "film").rename(rig.catalog / "renamed"),
        lambda: (rig.catalog / "renamed").rename(rig.catalog / "old film"),
        lambda: shutil.copy(rig.catalog / "old film", rig.catalog / "copy"),
    ]:
        act()
        await published(rig, origin, device)  # perhaps before the new name has settled
        assert (await device.fill())["bytes"] == 0
        await caught_up(rig, device)
        assert (await device.fill())["bytes"] == 0
    await device.get(".")
    assert device.files() == rig.files()
    assert device.counters.bytes_from_https == 0


@pytest.mark.parametrize("link", ["https", "relay"])
@pytest.mark.parametrize("how", ["replaced", "shrunk", "same size and time"])
async def test_a_file_that_changes_during_delivery_arrives_whole(rig, monkeypatch, link, how):
    old = noise(5 * BLOCK_BYTES)
    new = noise(BLOCK_BYTES if how == "shrunk" else len(old), "new")
    rig.publish({"film": old})
    origin = await rig.origin()
    relay = (await rig.relay()).address if link == "relay" else None
    device = await rig.device(relay=relay, cache_size=BLOCK_BYTES)
    await device.fill()
    path, read, changes = rig.catalog / "film", FileReader.read, [new]

    def change_midway(reader, offset, length):
        if offset >= 2 * BLOCK_BYTES and changes:
            if how == "replaced":
                (rig.folder / "next").write_bytes(changes.pop())
                (rig.folder / "next").rename(path)
            elif how == "shrunk":
                path.write_bytes(changes.pop())
            else:
                overwrite_unnoticeably(path, changes.pop())
        return read(reader, offset, length)

    monkeypatch.setattr(FileReader, "read", change_midway)
    assert (await device.get("film"))["problems"] == []
    assert not changes
    assert device.files()["film"] in (old, new)
    await published(rig, origin, device)
    await device.get("film")
    assert device.files() == {"film": new}


@pytest.mark.parametrize("link", ["https", "relay"])
async def test_a_change_that_leaves_no_trace_is_found_on_delivery(rig, monkeypatch, link):
    monkeypatch.setattr(Disks, "stamp", lambda disks, status: "always the same")
    monkeypatch.setattr(Watcher, "on_any_event", lambda watcher, event: None)
    rig.publish({"film": noise(100_000)})
    await rig.origin()
    relay = (await rig.relay()).address if link == "relay" else None
    device = await rig.device(relay=relay, cache_size=30_000)
    await device.fill()
    overwrite_unnoticeably(rig.catalog / "film", noise(100_000, "new"))
    await device.get("film")
    assert device.files() == {"film": noise(100_000, "new")}


async def test_a_rescan_mends_lost_events(rig, monkeypatch):
    monkeypatch.setattr(Watcher, "on_any_event", lambda watcher, event: None)
    monkeypatch.setattr(FolderSource, "rescan_seconds", 0.1)
    rig.publish({"a/kept": b"kept", "a/changed": b"1", "b/deleted": b"deleted"})
    await rig.origin()
    device = await rig.device()
    rig.publish({"a/changed": b"22", "c/added": b"added"})
    (rig.catalog / "b/deleted").unlink()
    await caught_up(rig, device)
    await device.get(".")
    assert device.files() == rig.files()


async def test_odd_names_arrive_as_they_are_or_are_named_as_skipped(rig, caplog):
    names = [unicodedata.normalize(form, "café") for form in ("NFC", "NFD")]
    names += ["Case", "case", "x" * 255, "é" * 127, "100%", "%2e%2e", "#1", "what?", "[a]", "-rf"]
    names += ["a\\b", " space ", "line\nbreak", "*", "~", "-d/" + "y" * 255]
    files = {name: noise(20, name) for name in names}
    rig.publish(files | {os.fsdecode(b"caf\xe9"): b"Latin", os.fsdecode(b"d\xff/in"): b"below"})
    origin = await rig.origin()
    device = await rig.device()
    results = await asyncio.gather(*map(device.get, names))
    assert [result["files"] for result in results] == [1] * len(names)
    assert device.files() == files
    assert known(device).keys() == files.keys()
    for shown in (r"'caf\udce9' is not UTF-8", r"'d\udcff/in' is not UTF-8"):
        assert shown in caplog.text
    assert "2 not published" in origin.stats().troubles[0]


async def test_a_file_becomes_a_folder_and_then_a_file_again(rig):
    rig.publish({"name": b"file"})
    origin = await rig.origin()
    watching = await rig.device()
    for remove, files in [
        (os.unlink, {"name/inner": b"inner"}),
        (shutil.rmtree, {"name": b"again"}),
    ]:
        remove(rig.catalog / "name")
        rig.publish(files)
        await published(rig, origin, watching)
        assert known(watching).keys() == files.keys()
        device = await rig.device()
        await device.get("name")
        assert device.files() == files


async def test_patterns_choose_what_devices_see(rig):
    rig.publish(dict.fromkeys(["a.mp4", "b.txt", "drafts/c.mp4", "films/d.mp4"], b"x"))
    origin = await rig.origin(include=("*.mp4",), exclude=("drafts/",))
    device = await rig.device()
    assert known(device).keys() == {"a.mp4", "films/d.mp4"}
    await origin.restart(include=(), exclude=("films",))
    await rig.until(lambda: known(device).keys() == {"a.mp4", "b.txt", "drafts/c.mp4"})


def test_unmounting_deletes_nothing(tmp_path):
    run_isolated("tests.origin.catalog.unmounts", tmp_path)
