"""A miss concerns only those who ask, and old files make way for new ones."""

import asyncio
import os
from types import SimpleNamespace

import pytest

from cachedaemon.host.settings.patterns import Patterns
from cachedaemon.protocol import limits
from cachedaemon.protocol.manifest import Manifest
from cachedaemon_origin.api.announcements import Announcements
from cachedaemon_origin.catalog.served import Edition
from cachedaemon_origin.packing import packer
from tests.rig import noise, until

FILES = {f"{number}.deb": noise(1000, number) for number in range(30)}


@pytest.fixture
async def origin(rig, upstream):
    upstream.files = dict(FILES)
    rig.publish({"book": b"listed"})
    return await rig.origin(upstream=(("pool", upstream.url),))


def known(node):
    return set(node.daemon.catalog.manifest.entries)


async def test_only_a_device_that_syncs_them_hears_of_misses_at_once(rig, origin):
    asker, idle = await rig.device(), await rig.device(sync=("/book",))
    synced = await rig.device(sync=("*.deb",))
    await asyncio.gather(*(asker.get(f"pool/{name}") for name in FILES))
    await until(lambda: synced.files() == asker.files())
    assert (len(asker.files()), known(idle)) == (len(FILES), {"book"})
    rig.publish({"another": b"listed too"})
    await origin.rescan()
    await until(lambda: known(idle) == known(origin))


async def test_a_device_catches_up_to_list_and_to_fill(rig, origin):
    asker, lister, filler = await rig.devices(3, cache_size=1 << 20)
    await asker.get("pool/1.deb")
    assert "pool/1.deb" in [each["path"] for each in await lister.ls()]
    await filler.fill()
    assert filler.daemon.cache.level(asker.daemon.catalog.manifest.entries["pool/1.deb"].content.id)


def test_a_device_that_shares_is_told_at_a_few_pauses_and_then_rarely():
    def times_told(device):
        editions = ((now, Edition(Manifest(now), announced=0)) for now in range(10, 700, 10))
        return [now for now, edition in editions if device.take(edition, now - 2, now)]

    told = times_told(Announcements(can_lag=True, shares=True))
    assert (told[:5], [time // 100 for time in told[5:]]) == ([10, 20, 30, 40, 50], [3, 6])
    assert times_told(Announcements(can_lag=True)) == []
    assert len(times_told(Announcements())) == 69


@pytest.mark.parametrize(
    ("line", "fits"),
    [
        *((line, True) for line in ("*.deb", "films/", "/pool", "pool/a", "p*/a", "./", "**/a")),
        *((line, False) for line in ("/films/", "films/*.mp4", "./films", "!pool/")),
    ],
)
def test_a_pattern_may_fit_in_a_folder_unless_it_is_anchored_elsewhere(line, fits):
    assert Patterns([line]).may_fit_in("pool/") == fits


async def test_the_coldest_files_leave_a_full_catalog_and_listed_ones_stay(
    rig, origin, monkeypatch
):
    monkeypatch.setattr(limits, "MAX_FILES", 5)
    device = await rig.device()
    for number in (0, 1, 2, 3, 4):
        await device.get(f"pool/{number}.deb")
    assert known(origin) == {"book", "pool/2.deb", "pool/3.deb", "pool/4.deb"}


async def test_old_copies_make_way_on_a_disk_that_is_smaller_than_the_limit(
    rig, origin, upstream, monkeypatch
):
    folder, real = rig.origin_state / "fetched", os.statvfs

    def small_disk(path):
        if path != folder:
            return real(path)
        free = 5000 - sum(file.stat().st_size for file in folder.iterdir())
        return SimpleNamespace(f_bavail=free, f_frsize=1, f_blocks=5000, f_files=0, f_favail=0)

    monkeypatch.setattr(os, "statvfs", small_disk)
    device = await rig.device()
    for number in range(8):
        await device.get(f"pool/{number}.deb")
    upstream.files["huge.deb"] = noise(6000)
    assert "larger than the origin's disk" in str(await device.get("pool/huge.deb"))
    assert sorted(file.read_bytes() for file in folder.iterdir()) == sorted(
        FILES[f"{number}.deb"] for number in (4, 5, 6, 7)
    )
    assert len(known(origin)) == 9


async def test_between_reviews_a_new_file_is_packed_and_its_next_version_is_a_patch(
    rig, upstream, monkeypatch
):
    monkeypatch.setattr(packer.Packer, "seconds_to_review", 3600)
    monkeypatch.setattr(packer.Packer, "run", None)
    old = noise(100_000).hex().encode()
    upstream.files = {"tool-1.0.tar": old, "tool-1.1.tar": old + b"more"}
    origin = await rig.origin(catalog=upstream.url, on_demand=True)
    device = await rig.device()
    for path in upstream.files:
        await device.get(path)
    assert device.files() == upstream.files
    assert device.counters.bytes_from_https < 0.6 * len(old)
    base, patch = origin.daemon.catalog.manifest.forms.by_recipe.values()
    assert (base.cached, patch.cached, patch.needs) == (True, True, (base.recipe.number,))
