import asyncio
import shutil

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.cache import Cache
from cachedaemon.device.filling import nightly_budget
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.settings.off_peak import ALWAYS
from cachedaemon_origin.demand.adviser import Adviser
from tests.rig import noise

FILES = {name: noise(BLOCK_BYTES, name) for name in "abcdefgh"}
QUARTER = 2 * BLOCK_BYTES


@pytest.fixture
async def origin(rig):
    rig.publish(FILES)
    return await rig.origin()


@pytest.fixture(autouse=True)
def never_over_size(rig, monkeypatch):
    """Checks the disk after every write to any cache of `QUARTER`, allowing for the checksums."""
    put, sizes = Cache.put, []

    def watched(cache, growth, pieces):
        put(cache, growth, pieces)
        sizes.append(sum(path.stat().st_size for path in cache.folder.iterdir()))

    monkeypatch.setattr(Cache, "put", watched)
    yield
    assert max(sizes, default=0) <= QUARTER * 1348 / 1344


async def levels(device):
    return {file["path"]: file["level"] for file in await device.ls()}


async def watch(devices, path, times=1):
    for _ in range(times):
        await asyncio.gather(*(device.get(path) for device in devices))
        for device in devices:
            (device.settings.output / path).unlink()


async def settled(rig, device):
    parts = device.daemon.filler
    await rig.until(lambda: not parts._offered.is_set())
    await device.daemon.uplink.registered()


async def test_a_popular_file_gains_level_and_cold_ones_lose_it(rig, origin):
    device, *viewers = await rig.device(cache_size=QUARTER), *await rig.devices(3)
    await device.fill()
    assert set((await levels(device)).values()) == {64}
    await watch(viewers, "c", times=4)
    await device.fill()
    after = await levels(device)
    assert after.pop("c") > 64
    assert min(after.values()) < 64
    assert (await device.verify())["damaged"] == 0
    ((path, requests),) = [(file.path, file.requests) for file in origin.stats().popular]
    assert (path, requests) == ("c", pytest.approx(3 * sum(n**-0.5 for n in (1, 2, 3, 4)), 0.01))
    await device.get(".")
    assert device.files() == FILES


async def test_even_demand_moves_nothing(rig, origin):
    device, viewer = await rig.device(cache_size=QUARTER), await rig.device()
    await device.fill()
    await viewer.get(".")
    await rig.until(lambda: len(origin.stats().popular) == len(FILES))
    assert (await device.fill())["bytes"] == 0
    assert set((await levels(device)).values()) == {64}


async def test_restarts_and_a_new_version_keep_the_popularity(rig, origin):
    device = await rig.device(cache_size=QUARTER)
    await watch(await rig.devices(3), "c", times=4)
    await device.fill()
    before = await levels(device)
    await origin.stop()
    await device.restart(ready=False)
    await rig.until(lambda: device.daemon.filler.targets.levels)
    assert device.daemon.filler.targets.lacking == 0
    await origin.start()
    assert (await device.fill())["bytes"] == 0
    assert await levels(device) == before
    rig.publish({"c": noise(BLOCK_BYTES, "new")})
    version = device.daemon.catalog.manifest.version
    await origin.rescan()
    await rig.until(lambda: device.daemon.catalog.manifest.version > version)
    await device.fill()
    assert (await levels(device))["c"] > 64


async def test_weights_place_files_that_have_no_history(rig, origin):
    await origin.restart(weight=(("[a-c]", 0), ("c", 50)))
    device = await rig.device(cache_size=QUARTER)
    await device.fill()
    found = await levels(device)
    assert (found["a"], found["b"], found["c"]) == (0, 0, 256)


async def test_advice_is_fetched_only_by_a_fill(rig, origin, monkeypatch):
    asked, advice = [], Adviser.advice
    monkeypatch.setattr(Adviser, "advice", lambda *given: asked.append(given) or advice(*given))
    relay = await rig.relay()
    alone = await rig.device(cache_size=QUARTER)
    linked, _ = await rig.devices(2, cache_size=QUARTER, relay=relay.address)
    await alone.get("a")
    await settled(rig, alone)
    assert not asked
    await alone.fill()
    await linked.fill()
    assert [link and link.name for _, _, link, *_ in asked] == [None, origin.stats().links[0].name]


async def test_the_origin_learns_that_devices_ask_alone(rig, origin):
    device, *_ = await rig.devices(4, relay=(await rig.relay()).address)
    await rig.until(lambda: origin.stats().links[0].together == 4)
    await watch([device], "a", times=4)
    assert origin.stats().links[0].together == pytest.approx(2.5, abs=0.2)


async def test_an_empty_cache_keeps_its_holding_of_a_delivery(rig, origin):
    rig.publish({"small": noise(50_001), "odd": noise(BLOCK_BYTES + 777), "empty": b""})
    await origin.rescan()
    device = await rig.device(cache_size=QUARTER)
    await device.get("a", "small", "odd", "empty")
    await settled(rig, device)
    kept = {path: level for path, level in (await levels(device)).items() if level}
    assert kept.keys() == {"a", "small", "odd"}
    assert await device.verify() == {"checked": device.counters.bytes_kept, "damaged": 0}
    assert origin.counters.fill_bytes == 0
    assert origin.stats().devices[0].level == pytest.approx(device.stats().cache.level)

    shutil.rmtree(device.settings.output)
    await device.restart()
    await device.get(*kept)
    assert device.files() == rig.files(*kept)
    assert device.counters.bytes_from_cache == device.counters.bytes_kept
    assert device.counters.blocks_rejected == 0
    filled = await device.fill()
    assert filled["bytes"] == filled["cached"] - device.counters.bytes_kept
    assert (await levels(device)).items() >= kept.items()


async def test_a_full_cache_makes_room_for_the_holding_of_a_new_file(rig, origin):
    device = await rig.device(cache_size=QUARTER)
    await device.fill()
    await device.get("b")
    assert not device.daemon.filler._offered.is_set()
    (rig.catalog / "a").unlink()
    rig.publish({"new": noise(BLOCK_BYTES, "new")})
    await origin.rescan()
    await rig.until(lambda: set(device.daemon.catalog.manifest.entries) == set(rig.files()))
    await device.get("new")
    await settled(rig, device)
    assert set((await levels(device)).values()) == {64}
    assert device.counters.bytes_kept == BLOCK_BYTES // 4
    assert (await device.fill())["bytes"] == 0


async def test_a_delivery_mends_a_damaged_holding(rig, origin):
    device = await rig.device(cache_size=QUARTER)
    await device.fill()
    for path in (device.settings.state / "cache").iterdir():
        path.write_bytes(b"")
    await device.get("a")
    await settled(rig, device)
    assert device.counters.bytes_kept == BLOCK_BYTES // 4
    assert await device.verify() == {"checked": BLOCK_BYTES // 4, "damaged": 7}


async def test_no_holding_is_kept_from_a_copy_that_changes(rig, origin, monkeypatch):
    device, begin = await rig.device(cache_size=QUARTER), Cache.begin

    def edit(*given):
        (device.settings.output / "a").write_bytes(FILES["b"])
        return begin(*given)

    monkeypatch.setattr(Cache, "begin", edit)
    await device.get("a")
    await settled(rig, device)
    assert device.files() == {"a": FILES["b"]}
    assert device.stats().cache.bytes == device.counters.bytes_kept == 0
    assert not list((device.settings.state / "cache").iterdir())


async def test_a_share_is_registered_only_once_it_is_durable(rig, origin, monkeypatch):
    def fail(*_):
        raise OSError(5, "Input/output error")

    device, registered = await rig.device(cache_size=QUARTER), []
    monkeypatch.setattr(Uplink, "register", lambda _, levels: registered.extend(levels))
    monkeypatch.setattr(Cache, "_sync", fail)
    assert not (await device.get("a"))["problems"]
    await settled(rig, device)
    assert not registered
    assert device.stats().cache.bytes == 0


async def test_filling_keeps_to_its_budget_each_night_across_restarts(rig, origin, monkeypatch):
    monkeypatch.setattr(nightly_budget, "night_of", lambda now: "first")
    budget = QUARTER // 3

    async def night():
        await device.restart(off_peak=ALWAYS)
        parts = device.daemon.filler
        await rig.until(lambda: parts._satisfied_until and not parts.filling)
        return device.counters.bytes_filled

    device = await rig.device(cache_size=QUARTER, fill_budget=budget)
    first = await night()
    assert budget / 2 < first <= budget
    assert device.stats().cache.budget_left == budget - first
    assert await night() <= budget
    monkeypatch.setattr(nightly_budget, "night_of", lambda now: "second")
    assert budget < await night() <= 2 * budget
    assert (await device.fill())["cached"] == QUARTER
    assert device.stats().cache.budget_left == 0


@pytest.mark.parametrize(("role", "name"), [("origin", "popularity"), ("device", "advice")])
async def test_damaged_state_is_replaced_and_newer_state_refused(rig, origin, role, name):
    device = await rig.device(cache_size=QUARTER)
    node = origin if role == "origin" else device
    await node.stop()
    (node.settings.state / name).write_bytes(f"cachedaemon {name} 2\n".encode())
    with pytest.raises(UserError, match="newer release"):
        await node.start()
    (node.settings.state / name).write_bytes(f"cachedaemon {name} 1\nrubbish".encode())
    await node.start()
    assert (await device.fill())["cached"] == QUARTER
