import asyncio

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES, CELL_BYTES
from cachedaemon.device.filling import steps
from cachedaemon_origin.delivery import fill_group
from tests.rig import noise

FILES = {f"film-{n}": noise(3 * BLOCK_BYTES + n, n) for n in range(4)} | {
    f"note-{n}": noise(700 * n, n) for n in range(30)
}
CATALOG = sum(map(len, FILES.values()))


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    monkeypatch.setattr(steps, "_JOINT_REQUEST_BYTES", BLOCK_BYTES)
    for patience in ("_QUIET_SECONDS", "_GATHER_SECONDS", "_STORING_SECONDS"):
        monkeypatch.setattr(fill_group, patience, 50)


async def site(rig, fractions, **origin_settings):
    rig.publish(FILES)
    origin = await rig.origin(**origin_settings)
    relay = (await rig.relay()).address
    return origin, [await rig.device(relay=relay, cache_size=int(CATALOG * s)) for s in fractions]


async def assert_sound(device):
    cached = device.stats().cache
    assert cached.bytes == cached.target_bytes > 0
    await device.get(".")
    assert device.files() == FILES
    assert device.counters.blocks_rejected == 0
    assert device.counters.bytes_from_cache == cached.bytes


async def test_caches_that_fill_together_cost_about_one_catalog(rig):
    origin, devices = await site(rig, [0.5, 0.5, 0.7, 0.3, 1.0], fill_rate=5e7)
    await asyncio.gather(*(device.fill() for device in devices))
    assert CATALOG < origin.counters.fill_bytes < 1.15 * CATALOG
    assert origin.counters.packet_bytes == origin.counters.no_cache_bytes == 0
    await asyncio.gather(*map(assert_sound, devices))


async def test_lost_cells_are_sent_again(rig):
    origin, devices = await site(rig, [0.5, 0.5], fill_rate=5e7)
    wants, give = devices[0].daemon.wants, devices[0].daemon.wants.give
    lost = []

    def lose_first_cells(want, mask, cells, via):
        if len(lost) < 10 and want.key not in lost:
            lost.append(want.key)
            mask, cells = mask & mask - 1, cells[CELL_BYTES:]
        give(want, mask, cells, via)

    wants.give = lose_first_cells
    await asyncio.gather(*(device.fill() for device in devices))
    assert len(lost) == 10
    assert origin.counters.fill_bytes < 0.95 * CATALOG
    await asyncio.gather(*map(assert_sound, devices))


async def test_a_fill_outlives_its_company_and_its_origin(rig, monkeypatch):
    origin, (stayer, leaver) = await site(rig, [0.5, 0.5], fill_rate=1e6)
    filling = asyncio.create_task(stayer.fill())
    other = asyncio.create_task(leaver.fill())
    await rig.until(lambda: stayer.counters.bytes_filled)
    other.cancel()
    await leaver.stop()
    await origin.restart(fill_rate=5e7)
    await filling
    await assert_sound(stayer)


async def test_delivery_goes_before_a_joint_fill(rig):
    origin, devices = await site(rig, [1, 1], fill_rate=5e5)
    fills_ = [asyncio.create_task(device.fill()) for device in devices]
    await rig.until(lambda: origin.counters.fill_bytes)
    asker = await rig.device(relay=devices[0].settings.relay)
    await asker.get("note-29")
    assert asker.counters.bytes_from_packets == len(FILES["note-29"])
    assert not any(fill.done() for fill in fills_)
    for fill in fills_:
        fill.cancel()
