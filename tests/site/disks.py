"""Scenarios that mount small disks, so each runs in a private mount namespace."""

import asyncio
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from benchmarks.testbed.network import is_isolated
from cachedaemon.device.filling import filler
from cachedaemon.errors import UserError
from cachedaemon.host.settings.off_peak import ALWAYS
from tests.rig import Rig, noise

MIB = 1 << 20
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
    assert "not mounted" in await refusal(device.get("b"))
    await device.restart()
    assert "not mounted" in await refusal(device.get("b"))
    assert not list(disk.iterdir())

    subprocess.run(["mount", "--bind", shelf, disk], check=True)
    assert await refusal(device.get(".")) == ""
    assert device.files() == FILES


SCENARIOS = {
    scenario.__name__: scenario
    for scenario in (a_full_disk_is_named_and_outlived, an_output_disk_may_fill_and_go_away)
}


async def main(name, folder):
    assert is_isolated()
    filler._RETRY_SECONDS = 0.05
    async with Rig(Path(folder)) as rig:
        rig.publish(FILES)
        await rig.origin()
        await SCENARIOS[name](rig)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
