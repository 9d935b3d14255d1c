"""Real disks that come and go under a catalog. It runs in a mount namespace of its own."""

import asyncio
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.testbed.network import is_isolated
from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import ask
from tests.rig import Rig, noise

FILES = {"film": noise(50_000), "inner/clip": noise(20_000)}


def mount(*arguments):
    subprocess.run(["mount", *arguments], check=True)


def unmount(point):
    """Lazily, since a scan may have the disk open."""
    subprocess.run(["umount", "--lazy", point], check=True)


async def survive_unmounts(rig):
    disk, inner_disk, inner = rig.folder / "disk", rig.folder / "inner", rig.catalog / "inner"
    # The catalog shows second mounts of these two, so their files outlive its unmounts.
    for point in (disk, inner_disk):
        point.mkdir()
        mount("-t", "tmpfs", "tmpfs", point)
    (disk / "inner").mkdir()
    mount("--bind", disk, rig.catalog)
    mount("--bind", inner_disk, inner)
    rig.publish(FILES)
    origin = await rig.origin()
    device = await rig.device(cache_size=100_000)
    await device.fill()
    version = origin.daemon.catalog.manifest.version

    async def rescan():
        await asyncio.to_thread(ask, rig.origin_state, "origin", "rescan", force=False)

    def check_nothing_is_lost(trouble):
        assert origin.daemon.catalog.manifest.version == version
        assert trouble in origin.stats().troubles[0]

    unmount(inner)
    await rig.until(lambda: origin.stats().troubles)
    check_nothing_is_lost(f"{inner} is not mounted")

    unmount(rig.catalog)
    rig.publish({"stray": b"written to the bare mount point"})
    with pytest.raises(UserError, match="is not mounted"):
        await rescan()
    await origin.stop()
    await origin.start(ready=False)
    await rig.until(lambda: origin.stats().troubles)
    check_nothing_is_lost(f"{rig.catalog} is not mounted")

    mount("-t", "tmpfs", "tmpfs", rig.catalog)
    with pytest.raises(UserError, match="an empty folder has replaced"):
        await rescan()
    unmount(rig.catalog)

    mount("--bind", disk, rig.catalog)
    await rescan()
    check_nothing_is_lost(f"{inner} is not mounted")
    mount("--bind", inner_disk, inner)
    await rig.until(lambda: not origin.stats().troubles)
    assert origin.daemon.catalog.manifest.version == version
    assert (await device.fill())["bytes"] == 0
    await device.get(".")
    assert device.files() == FILES

    rig.publish({"inner/later": b"the disk is watched again"})
    await rig.until(lambda: device.stats().catalog_files == 3)

    unmount(inner)
    await origin.rescan()  # with --force
    assert list(origin.daemon.catalog.manifest.entries) == ["film"]
    assert not origin.stats().troubles


async def main(folder):
    assert is_isolated()
    async with Rig(folder) as rig:
        await survive_unmounts(rig)


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
