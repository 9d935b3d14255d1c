"""Each scenario runs once to list its writes, renames and syncs, and then fails each in turn."""

import shutil
from contextlib import nullcontext, suppress

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.cache import SMALL_BYTES
from cachedaemon.device.files import placing
from cachedaemon.device.filling import filler
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.settings.off_peak import ALWAYS
from tests.rig import noise
from tests.site.faults import Disk

FILES = {"large": noise(BLOCK_BYTES + 5000), "small": noise(20_000)}
CACHE_SIZE = 70_000


@pytest.fixture
async def origin(rig):
    rig.publish(FILES)
    return await rig.origin()


@pytest.fixture
def disk(rig, monkeypatch):
    monkeypatch.setattr(filler, "_RETRY_SECONDS", 0.01)
    disk, register = Disk(monkeypatch, rig.folder / "home"), Uplink.register

    def watched(uplink, levels):
        disk.steps += ["tell"] * bool(levels)
        register(uplink, levels)

    monkeypatch.setattr(Uplink, "register", watched)
    return disk


def faults_of(disk):
    return [fault for fault in disk.faults() if fault[0] != "tell"]


def check_levels(origin, device):
    """The origin believes no more than the database, and the database no more than the files."""
    cache = device.daemon.cache
    recorded = dict(cache._db.execute("SELECT content, level FROM holdings").fetchall())
    assert recorded == {content: held.level for content, held in cache.holdings.items()}
    for content, held in cache.holdings.items():
        if held.size > SMALL_BYTES:
            length = (device.settings.state / "cache" / content.hex()).stat().st_size
            assert length >= held.layout.disk_bytes(held.level)
    assert origin.stats().devices[0].level <= device.stats().cache.level + 1e-9


async def test_enrolment_needs_no_second_invite_whichever_write_fails(rig, origin, disk):
    device = await rig.device(name="home")

    async def enrol(fault):
        await device.stop()
        shutil.rmtree(device.settings.state)
        known = len(origin.stats().devices)
        with disk.failing(fault):
            try:
                await device.start(invite=(rig.invite(),))
            except (OSError, UserError):
                await device.start()  # As a service manager would.
            await device.stop()
        steps = disk.steps.copy()
        await device.start(invite=())
        assert len(origin.stats().devices) == known + 1
        disk.steps = steps

    await enrol(None)
    assert disk.saw_in_order("fsync state/DRAFT", "replace state/identity.json", "fsync state")
    for fault in faults_of(disk):
        await enrol(fault)
    assert disk.failed.count("replace state/identity.json") == 2


async def test_filling_goes_on_whichever_write_fails(rig, origin, disk):
    device = await rig.device(name="home", cache_size=CACHE_SIZE)
    await rig.until((device.settings.state / "manifest").exists)

    async def fill(fault):
        await device.restart()
        named = pytest.raises(UserError, match=r"(Input/output|I/O) error")
        with disk.failing(fault), named if fault else nullcontext():
            await device.fill()
        await device.daemon.uplink.registered()
        check_levels(origin, device)

    await fill(None)
    full = device.stats().cache.bytes
    assert disk.saw_in_order(
        "pwrite state/cache/ID",
        "fsync state/cache/ID",
        "fsync state/cache",
        "commit state/device.db",
        "tell",
    )
    assert disk.steps.index("tell") > disk.steps.index("commit state/device.db")
    faults = [fault for fault in faults_of(disk) if "cache" in fault[0] or "commit" in fault[0]]
    for fault in faults:
        device.daemon.cache.lower(dict.fromkeys(device.daemon.cache.holdings, 0))
        await fill(fault)
        await device.fill()
        assert await device.verify() == {"checked": full, "damaged": 0}
        assert device.stats().troubles == []
    assert len(disk.failed) == len(faults)


async def test_off_peak_filling_tries_again_by_itself(rig, origin, disk):
    with disk.failing(("fsync state/cache/ID", 1)):
        device = await rig.device(name="home", cache_size=CACHE_SIZE, off_peak=ALWAYS)
        await rig.until(lambda: 0 < device.stats().cache.target_bytes == device.stats().cache.bytes)
    assert disk.failed
    await rig.until(lambda: not device.stats().troubles)


async def test_lowering_finishes_by_itself_whichever_write_fails(rig, origin, disk):
    device = await rig.device(name="home")

    def on_disk():
        return sum(path.stat().st_size for path in (device.settings.state / "cache").iterdir())

    async def lower(fault):
        await device.restart(cache_size=CACHE_SIZE)
        await device.fill()
        await device.stop()
        with disk.failing(fault):
            await device.start(cache_size=CACHE_SIZE // 2)
            await rig.until(lambda: on_disk() < CACHE_SIZE * 0.51 and not device.stats().troubles)
        await device.daemon.uplink.registered()
        check_levels(origin, device)
        assert (await device.verify())["damaged"] == device.counters.rotten_cells == 0

    await lower(None)
    assert disk.saw_in_order("tell", "commit state/device.db", "truncate state/cache/ID")
    for step in ("commit state/device.db", "truncate state/cache/ID"):
        await lower((step, 0))
    assert len(disk.failed) == 2


@pytest.mark.parametrize("replacing", [False, True], ids=["new", "replacing"])
@pytest.mark.parametrize("few", [16, 0], ids=["singly", "batched"])
async def test_an_output_is_whole_or_as_it_was_whichever_write_fails(
    rig, origin, disk, monkeypatch, replacing, few
):
    monkeypatch.setattr(placing, "_FEW_FILES", few)
    device = await rig.device(name="home")
    versions = iter(range(1000))

    async def deliver(fault):
        # Two paths with one content: the first is copied, and the second moved.
        version = next(versions)
        new = dict.fromkeys(("new/copy", "new/moved"), noise(30_000 + version))
        rig.publish(new)
        await origin.rescan()
        entries = lambda: map(device.daemon.catalog.manifest.entries.get, new)  # noqa: E731
        await rig.until(lambda: all(e and e.content.size == 30_000 + version for e in entries()))
        for path in () if replacing else new:
            with suppress(FileNotFoundError):
                (device.settings.output / path).unlink()
        old = device.files()
        with disk.failing(fault):
            problems = (await device.get("new"))["problems"]
        steps = [step for step in disk.steps if "state/DRAFT" not in step]
        for path in new:
            named = any(path in p and "Input/output error" in p for p in problems)
            assert device.files().get(path) in (new[path], old.get(path) if named else new[path])
        if fault and fault[0] == "fsync state/partial/ID":
            assert not list((device.settings.state / "partial").iterdir())
        assert (await device.get("new"))["problems"] == []
        assert device.files() == new
        disk.steps = steps

    await deliver(None)
    await deliver(None)
    rename = f"{'replace' if replacing else 'rename_new'} output/new/moved"
    before = "fsync state/partial/ID" if few else "sync_disk state/partial/ID"
    after = "fsync output/new" if few else "sync_disk output/new/moved"
    assert disk.saw_in_order(
        "pwrite state/partial/ID", before, rename, after, "commit state/device.db"
    )
    for fault in faults_of(disk):
        await deliver(fault)
    assert {before, rename, after, "link output/new/DRAFT"} <= set(disk.failed)
