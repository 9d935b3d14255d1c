"""Scenarios that mount small disks, so each runs in a private mount namespace."""

import asyncio
import errno
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import pytest

from benchmarks.testbed.network import is_isolated
from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device import daemon
from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.files import commands, placing, sync
from cachedaemon.device.filling import filler
from cachedaemon.device.store.space import DoesNotFit
from cachedaemon.errors import UserError
from cachedaemon.host.settings.off_peak import ALWAYS
from tests.editions import edited, prose
from tests.rig import Rig, noise, until

MIB = 1 << 20
EXFAT_NEEDS = ("/dev/fuse", "/dev/loop-control", "/sbin/mkfs.exfat", "/sbin/mount.exfat-fuse")
FILES = {"a": noise(MIB, 1), "b": noise(MIB, 2), "small": noise(9000)}


def mount(folder, size):
    folder.mkdir(exist_ok=True)
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder], check=True)
    return folder


def stuff(disk, leave=0):
    """Takes all the room there is, and returns the file that holds it."""
    path = disk / "ballast"
    with suppress(OSError), path.open("ab", buffering=0) as file:
        file.write(bytes(shutil.disk_usage(disk).free - leave))
    return path


def says(device, words):
    return any(words in trouble for trouble in device.stats().troubles)


async def refusal(command):
    try:
        return " ".join((await command)["problems"])
    except UserError as error:
        return str(error)


async def a_full_disk_is_named_and_outlived(rig):
    disk = mount(rig.folder / "disk", 8 * MIB)
    device = await rig.device(state=disk / "state", output=disk / "output", cache_size=MIB // 2)
    await device.fill()
    await device.get("small")
    cached = device.stats().cache.bytes
    for leave in (MIB // 4, 0):
        ballast = stuff(disk, leave)
        assert "No space left" in await refusal(device.get("a"))
        assert device.files() == rig.files("small")

    await device.restart(cache_size=MIB, off_peak=ALWAYS)
    await rig.until(lambda: says(device, "full"))
    assert await device.verify() == {"checked": device.stats().cache.bytes, "damaged": 0}
    assert device.stats().cache.bytes >= cached

    ballast.unlink()
    await rig.until(lambda: device.stats().cache.bytes > 0.9 * MIB and not device.stats().troubles)
    assert await refusal(device.get(".")) == ""
    assert device.files() == FILES

    # The reserve is for delivery.
    ballast = stuff(disk, leave=3 * MIB // 2)
    await device.restart(cache_size=3 * MIB, reserve=5 * MIB // 4)
    await rig.until(lambda: says(device, "in reserve"))
    assert shutil.disk_usage(disk).free > 1.1 * MIB
    (device.settings.output / "a").rename(disk / "moved")
    assert await refusal(device.get("a")) == ""
    assert device.files() == FILES


async def an_output_disk_may_fill_and_go_away(rig):
    disk, shelf = mount(rig.folder / "disk", 3 * MIB), rig.folder / "shelf"
    device = await rig.device(output=disk / "output")
    await device.get("a")
    ballast = stuff(disk, leave=MIB // 2)
    assert "No space left" in await refusal(device.get("b"))
    assert device.files() == rig.files("a")
    ballast.unlink()

    shelf.mkdir()
    subprocess.run(["mount", "--bind", disk, shelf], check=True)
    subprocess.run(["umount", disk], check=True)
    await rig.until(lambda: says(device, "not mounted"))
    assert "not mounted" in await refusal(device.get("b"))
    await device.restart()
    assert "not mounted" in await refusal(device.get("b"))
    assert not list(disk.iterdir())

    subprocess.run(["mount", "--bind", shelf, disk], check=True)
    assert await refusal(device.get(".")) == ""
    assert device.files() == FILES


async def publish(rig, device, files):
    rig.publish(files)
    entries = lambda: device.daemon.catalog.manifest.entries  # noqa: E731
    sizes = lambda: {p: e.content.size for p, e in entries().items() if p in files}  # noqa: E731
    await rig.until(lambda: sizes() == {path: len(data) for path, data in files.items()})


async def watch(device, path, span=None):
    """Reads as the gateway does."""
    entry, parts = device.daemon.catalog.manifest.entries[path], []

    async def write(data):
        parts.append(data)

    await device.daemon.streamer.stream(entry, span or range(entry.content.size), write, Pace(0))
    if not span:
        await until(lambda: device.daemon.output.has(entry) and not device.stats().transfers)
    return b"".join(parts)


async def room_is_made_in_order_and_never_from_the_users_files(rig):
    disk = mount(rig.folder / "disk", 24 * MIB)
    device = await rig.device(
        state=disk / "state", output=disk / "output", cache_size=2 * MIB, sync=("synced*",)
    )
    names = (
        "synced",
        "synced-gone",
        "old",
        "newer",
        "edited",
        "got",
        "touched",
        "x",
        "y",
        "z",
        "last",
    )
    files = {name: noise(MIB, name) for name in names}
    await publish(rig, device, files)
    await rig.until(lambda: device.counters.files_written == 2)
    for name in ("got", "touched", "edited", "newer", "old", "newer", "synced"):
        assert await watch(device, name) == files[name]
    await device.get("got")
    os.utime(disk / "output/touched", (1, 1))
    (disk / "output/edited").write_bytes(mine := noise(MIB, "mine"))
    (rig.catalog / "synced-gone").unlink()
    await rig.until(lambda: device.counters.files_trashed)
    await device.restart()
    await device.fill()
    cached = device.stats().disk.cache
    await rig.until(lambda: device.stats().disk.trash == MIB)
    assert (device.stats().disk.gateway, device.stats().disk.kept) == (4 * MIB, 2 * MIB)

    stuff(disk, leave=MIB // 2)

    async def squeeze_in(name):
        assert await refusal(device.get(name)) == ""
        use = device.stats().disk
        return use.trash, {"old", "newer"} & device.files().keys(), use.cache == cached

    assert await squeeze_in("x") == (0, {"old", "newer"}, True)
    assert await squeeze_in("y") == (0, {"newer"}, True)
    assert await squeeze_in("z") == (0, set(), True)
    assert await squeeze_in("last") == (0, set(), False)
    assert device.files() == rig.files("synced", "got", "touched", "x", "y", "z", "last") | {
        "edited": mine
    }
    assert device.counters.bytes_given_up > 3 * MIB
    assert (await device.verify())["damaged"] == 0


async def a_small_system_disk_holds_up_nothing(rig):
    card = mount(rig.folder / "card", 4 * MIB)
    device = await rig.device(state=card / "state", sync=("big*",))
    output, block = device.settings.output, noise(BLOCK_BYTES)
    files = {"big": noise(5 * MIB), "film": block + noise(16 * BLOCK_BYTES) + block + block}
    await publish(rig, device, files)
    await rig.until(lambda: os.listdir(output) == ["big"])
    assert device.files() == rig.files("big")

    span = range(17 * BLOCK_BYTES + 5, 19 * BLOCK_BYTES)
    assert await watch(device, "film", span) == files["film"][span.start :]
    await device.restart()
    await rig.until(lambda: os.listdir(output) == ["big"])
    await device.get("film")
    assert device.counters.bytes_from_https == 5 * MIB + 17 * BLOCK_BYTES
    assert not os.listdir(card / "state/partial")

    (rig.catalog / "big").unlink()
    await rig.until(lambda: device.counters.bytes_given_up)
    assert device.files() == rig.files("film")
    assert shutil.disk_usage(card).free > 2 * MIB


async def a_disk_that_takes_no_gaps_is_written_in_order(rig):
    disk = mount(rig.folder / "disk", 8 * MIB)
    device = await rig.device(output=disk / "output")
    with patch("os.ftruncate", side_effect=PermissionError(errno.EPERM, "cannot lengthen")):
        folder = device.daemon.staging.unfinished.folder_for("a", MIB, 0, to_the_end=True)
        assert folder == device.settings.state / "partial"
        assert await refusal(device.get(".")) == ""
    assert device.files() == FILES


async def what_cannot_fit_is_not_fetched_until_it_can(rig):
    sync.FIRST_RETRY_SECONDS = commands.ROOM_SECONDS = 0.05
    disk = mount(rig.folder / "disk", 4 * MIB)
    ballast = stuff(disk, leave=MIB // 2)
    device = await rig.device(state=disk / "state", output=disk / "output", sync=("a",))
    device.daemon.downloads.start(["b"])
    await rig.until(lambda: says(device, "No space left"))
    await rig.until(lambda: "No space left" in (device.stats().downloads[0].problem or ""))
    with pytest.raises(DoesNotFit):
        await watch(device, "a")
    assert device.counters.bytes_from_https == 0
    ballast.unlink()
    await rig.until(lambda: device.counters.files_written == 2)
    assert device.files() == rig.files("a", "b")
    assert device.counters.bytes_from_https == 2 * MIB


async def a_target_that_cannot_take_a_file_costs_nothing(rig):
    device = await rig.device()
    output = device.settings.output
    mount(output / "tiny", MIB // 2)
    subprocess.run(["mount", "-o", "remount,ro", mount(output / "locked", MIB)], check=True)
    (output / "file").touch()
    causes = {"tiny/x": "No space left", "locked/x": "Read-only", "file/x": "in the way"}
    await publish(rig, device, {path: noise(MIB, path) for path in causes})
    for path, cause in causes.items():
        assert cause in await refusal(device.get(path))
    with patch("resource.getrlimit", return_value=(MIB - 1, MIB - 1)):
        assert "no file over" in await refusal(device.get("a"))
    assert device.counters.bytes_from_https == 0


async def a_disk_that_loses_a_file_is_not_fed_for_ever(rig):
    sync.FIRST_RETRY_SECONDS = 0.01
    with patch.object(placing, "_sync", side_effect=lose):
        device = await rig.device(sync=("a",))
        await rig.until(lambda: says(device, "rests for 1 h"))
    assert device.counters.bytes_from_https == 2 * MIB
    assert await refusal(device.get("a")) == ""


def lose(prepared):
    error = prepared[0].placement.transfer.failure = OSError(errno.EIO, "lost")
    raise error


async def an_update_needs_room_for_the_file_alone(rig):
    disk = mount(rig.folder / "disk", 16 * MIB)
    device = await rig.device(state=disk / "state", output=disk / "output")
    book = prose(3 * MIB)
    for edition in (book, edited(book), prose(3 * MIB + 1, "rewritten")):
        await publish(rig, device, {"book": edition})
        await rig.until(lambda: not device.daemon.catalog.manifest.pending)
        for part in (disk / "state/partial").glob("*"):
            device.daemon.staging.discard(part)
        ballast = stuff(disk, leave=len(edition) + MIB // 2)
        assert await refusal(device.get("book")) == ""
        assert device.files() == {"book": edition}
        ballast.unlink()
    assert device.counters.bytes_from_differences > 2 * MIB


async def exfat_works_and_names_what_it_cannot_hold(rig):
    image, disk = rig.folder / "image", rig.folder / "disk"
    disk.mkdir()
    image.touch()
    os.truncate(image, 16 * MIB)
    subprocess.run(["mkfs.exfat", image], check=True, capture_output=True)
    attach = ["mount", "-t", "exfat-fuse", "-o", "loop", image, disk]
    subprocess.run(attach, check=True, capture_output=True)
    try:
        device = await rig.device(output=disk / "output")
        await publish(rig, device, {"A": b"upper", "what?/c": b"c", "d: e": b"d"})
        os.utime(rig.catalog / "a", (10**9, 10**9))
        await rig.until(lambda: device.daemon.catalog.manifest.entries["a"].mtime_ns == 10**18)
        assert await refusal(device.get("a", "b")) == ""
        for name in ("A", "what?/c", "d: e"):
            assert "cannot hold this name" in await refusal(device.get(name))
        assert device.counters.bytes_from_https == 2 * MIB

        await device.stop()
        subprocess.run(["umount", disk], check=True)
        subprocess.run(attach, check=True, capture_output=True)
        await device.start()
        assert [entry["path"] for entry in await device.ls() if entry["local"]] == ["a", "b"]
        assert sorted(os.listdir(disk / "output")) == ["a", "b"]
        assert (disk / "output/a").stat().st_mtime == 10**9
        assert device.files() == rig.files("a", "b")
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


SCENARIOS = {
    scenario.__name__: scenario
    for scenario in (
        a_full_disk_is_named_and_outlived,
        an_output_disk_may_fill_and_go_away,
        room_is_made_in_order_and_never_from_the_users_files,
        a_small_system_disk_holds_up_nothing,
        a_disk_that_takes_no_gaps_is_written_in_order,
        what_cannot_fit_is_not_fetched_until_it_can,
        a_target_that_cannot_take_a_file_costs_nothing,
        a_disk_that_loses_a_file_is_not_fed_for_ever,
        an_update_needs_room_for_the_file_alone,
        exfat_works_and_names_what_it_cannot_hold,
    )
}


async def main(name, folder):
    assert is_isolated()
    filler._RETRY_SECONDS = daemon._DISK_SECONDS = 0.05
    sync.RENAME_SECONDS = 0.0
    async with Rig(Path(folder)) as rig:
        rig.publish(FILES)
        await rig.origin()
        await SCENARIOS[name](rig)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
