import asyncio
import errno
import os
import time

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.files import sync, trash
from tests.rig import files_in, noise

FILM = noise(4 * BLOCK_BYTES + 5)


@pytest.fixture(autouse=True)
def brief_wait_for_renames(monkeypatch):
    monkeypatch.setattr(sync, "RENAME_SECONDS", 0.0)


@pytest.fixture
async def origin(rig):
    rig.publish({"films/a.mkv": FILM, "films/notes.txt": b"one", "other/b": b"not wanted"})
    return await rig.origin()


@pytest.fixture
async def device(rig, origin):
    device = await rig.device(sync=("films/",))
    await rig.until(lambda: device.counters.files_written == 2)
    return device


def trashed(device):
    found = files_in(device.daemon.trash.folder)
    return {path.partition("/")[2]: data for path, data in found.items()}


async def test_only_matching_files_come_and_new_ones_follow(rig, origin, device):
    rig.publish({"films/new/c": b"new"})
    await rig.until(lambda: device.counters.files_written == 3)
    assert device.files() == rig.files("films/a.mkv", "films/notes.txt", "films/new/c")


async def test_the_time_and_the_executable_bit_follow_without_a_fetch(rig, origin, device):
    fetched = device.counters.bytes_from_https
    (rig.catalog / "films/a.mkv").chmod(0o755)
    os.utime(rig.catalog / "films/a.mkv", (10**9, 10**9))
    output = device.settings.output / "films/a.mkv"
    await rig.until(lambda: output.stat().st_mtime == 10**9)
    assert output.stat().st_mode & 0o100
    assert device.counters.bytes_from_https == fetched


async def test_an_update_fetches_only_what_changed(rig, origin, device):
    fetched = device.counters.bytes_from_https
    edited = FILM[:BLOCK_BYTES] + b"edit" + FILM[BLOCK_BYTES + 4 :]
    rig.publish({"films/a.mkv": edited})
    await rig.until(lambda: device.files()["films/a.mkv"] == edited)
    assert device.counters.bytes_from_https - fetched <= BLOCK_BYTES


async def test_a_local_edit_survives_an_update_and_is_reported(rig, origin, device):
    own = device.settings.output / "films/notes.txt"
    own.write_bytes(b"mine")
    for version in (b"two", b"three"):
        rig.publish({"films/notes.txt": version})
        await rig.until(
            lambda v=version: device.files().get("films/notes (catalog version).txt") == v
        )
    await rig.until(lambda: "edited here" in "".join(device.stats().troubles))
    assert own.read_bytes() == b"mine"
    assert len(device.files()) == 3


async def test_a_deleted_file_returns_and_its_stand_in_goes(rig, origin, device):
    own = device.settings.output / "films/notes.txt"
    own.write_bytes(b"mine")
    rig.publish({"films/notes.txt": b"two"})
    await rig.until(lambda: device.counters.conflicts)
    own.unlink()
    await device.restart()
    await rig.until(lambda: device.counters.files_trashed)
    assert device.files() == rig.files("films/a.mkv", "films/notes.txt")


async def test_removed_files_go_to_the_trash_but_the_users_stay(rig, origin, device):
    (device.settings.output / "films/notes.txt").write_bytes(b"mine")
    (device.settings.output / "films/own").write_bytes(b"made here")
    await device.get("other/b")
    for path in ("films/notes.txt", "other/b", "films/a.mkv"):
        (rig.catalog / path).unlink()
    await rig.until(lambda: device.counters.files_trashed)
    assert trashed(device) == {"films/a.mkv": FILM}
    kept = {"films/notes.txt": b"mine", "films/own": b"made here", "other/b": b"not wanted"}
    assert device.files() == kept


@pytest.mark.parametrize("name", ["films/b.mkv", "films/new/a.mkv", "films/a.mkv/inner"])
async def test_a_rename_is_a_rename(rig, origin, device, monkeypatch, name):
    monkeypatch.setattr(sync, "RENAME_SECONDS", 600.0)
    fetched, output = device.counters.bytes_from_https, device.settings.output
    inode = (output / "films/a.mkv").stat().st_ino
    (rig.catalog / "films/a.mkv").unlink()
    await rig.until(lambda: "films/a.mkv" not in device.daemon.catalog.manifest.entries)
    rig.publish({name: FILM})
    await rig.until(lambda: device.counters.files_renamed)
    assert device.files() == rig.files(name, "films/notes.txt")
    assert (output / name).stat().st_ino == inode
    assert (output / name).stat().st_mtime_ns == (rig.catalog / name).stat().st_mtime_ns
    assert device.counters.bytes_from_https == fetched
    assert not trashed(device)


async def test_renames_in_a_chain_free_each_name_first(rig, origin, device):
    await device.stop()
    (rig.catalog / "films/a.mkv").rename(rig.catalog / "films/old")
    (rig.catalog / "films/notes.txt").rename(rig.catalog / "films/a.mkv")
    await origin.rescan()
    await device.start()
    await rig.until(lambda: device.counters.files_renamed == 2)
    assert device.files() == {"films/old": FILM, "films/a.mkv": b"one"}


async def test_an_edited_file_is_not_renamed(rig, origin, device):
    (device.settings.output / "films/notes.txt").write_bytes(b"own")
    (rig.catalog / "films/notes.txt").rename(rig.catalog / "films/new.txt")
    await rig.until(lambda: device.counters.files_written == 3)
    assert device.files() == rig.files("films/a.mkv", "films/new.txt") | {"films/notes.txt": b"own"}


async def test_identical_blocks_come_once_and_zeros_stay_holes(rig, origin, device):
    block, speck = noise(BLOCK_BYTES, 7), b"speck".ljust(BLOCK_BYTES, b"\0")
    image = block + bytes(3 * BLOCK_BYTES) + block + speck + block + bytes(BLOCK_BYTES + 9)
    fetched = device.counters.bytes_from_https
    rig.publish({"other/image": image, "other/copy": image})
    await rig.until(lambda: len(device.daemon.catalog.manifest.entries) == 5)
    await origin.rescan()
    await device.get("other/image", "other/copy")
    assert device.counters.bytes_from_https - fetched < 2 * BLOCK_BYTES + 1000
    for name in ("other/image", "other/copy"):
        assert device.files()[name] == image
        assert (device.settings.output / name).stat().st_blocks * 512 < 3.2 * BLOCK_BYTES


async def test_a_file_can_become_a_folder_and_a_file_again(rig, origin, device):
    path = rig.catalog / "films/notes.txt"
    path.unlink()
    rig.publish({"films/notes.txt/inner": b"inner"})
    await rig.until(lambda: device.counters.files_written == 3)
    (path / "inner").unlink()
    path.rmdir()
    rig.publish({"films/notes.txt": b"again"})
    await rig.until(lambda: device.counters.files_written == 4)
    assert device.files() == rig.files("films/a.mkv", "films/notes.txt")


async def test_a_failure_is_named_and_tried_again(rig, origin, monkeypatch):
    monkeypatch.setattr(sync, "FIRST_RETRY_SECONDS", 0.05)
    obstacle = rig.folder / "blocked/output/films"
    obstacle.parent.mkdir(parents=True)
    obstacle.write_bytes(b"the user's")
    device = await rig.device(name="blocked", sync=("*.txt",))
    await rig.until(lambda: "in the way" in "".join(device.stats().troubles))
    obstacle.unlink()
    await rig.until(lambda: not device.stats().troubles)
    assert device.files() == rig.files("films/notes.txt")


async def test_syncing_devices_share_the_packets_of_a_new_file(rig):
    origin = await rig.origin(gather=30)
    devices = await rig.devices(3, relay=(await rig.relay()).address, sync=("*",))
    await asyncio.to_thread(rig.publish, {"film": FILM})
    await rig.until(lambda: all(device.files() == {"film": FILM} for device in devices))
    assert origin.counters.payload_bytes < 1.5 * len(FILM)


def test_the_trash_forgets_only_its_own_old_batches(tmp_path):
    bin_, now = trash.Trash(tmp_path, keep_seconds=100), time.time()
    for age in (200, 200, 50):
        bin_.new_batch(now - age).mkdir()
    (tmp_path / "holiday").mkdir()
    young = bin_.new_batch(now - 50).name.rstrip("+")
    assert len(os.listdir(tmp_path)) == 4
    bin_.expire(now)
    assert sorted(os.listdir(tmp_path)) == ["holiday", young]


def test_a_trash_on_another_disk_gets_a_whole_copy(tmp_path, monkeypatch):
    def other_disk(source, target):
        raise OSError(errno.EXDEV, "another disk")

    monkeypatch.setattr(trash, "rename_new", other_disk)
    file = tmp_path / "out/deep/film"
    file.parent.mkdir(parents=True)
    file.write_bytes(FILM)
    bin_, arguments = trash.Trash(tmp_path / "bin", 100), (tmp_path / "out", "deep/film")
    assert bin_.take(*arguments, "another stamp", tmp_path / "bin/1") == (False, 0)
    assert bin_.take(*arguments, trash.output_stamp(file.stat()), tmp_path / "bin/1") == (True, 0)
    assert files_in(tmp_path) == {"bin/1/deep/film": FILM}
    assert os.listdir(tmp_path / "out") == []


async def test_a_file_placed_just_before_a_crash_is_still_ours(rig, origin, device):
    try:
        os.setxattr(rig.folder, "user.trial", b"")
    except OSError:
        pytest.skip("needs extended attributes")
    await device.stop()
    (device.settings.state / "device.db").unlink()
    rig.publish({"films/notes.txt": b"two"})
    await origin.rescan()
    await device.start()
    await rig.until(lambda: device.counters.files_written == 3)
    assert device.files() == rig.files("films/a.mkv", "films/notes.txt")


async def test_a_disk_without_modes_or_attributes_keeps_times(rig, origin, device, monkeypatch):
    def unsupported(*arguments, **options):
        raise OSError(errno.ENOSYS, "not on this disk")

    for call in ("chmod", "setxattr", "ftruncate"):
        monkeypatch.setattr(os, call, unsupported)
    assert (await device.get("other/b"))["problems"] == []
    made = (device.settings.output / "other/b").stat()
    assert made.st_mtime_ns == (rig.catalog / "other/b").stat().st_mtime_ns
