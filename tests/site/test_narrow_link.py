"""HTTPS on a link that has little room for it."""

import asyncio

from cachedaemon.cells.geometry import BLOCK_BYTES, CELL_BYTES
from cachedaemon_origin.delivery.scheduler import Scheduler
from tests.rig import noise


async def test_a_slow_block_is_kept_as_it_comes_and_stats_show_the_wait(rig):
    rig.publish({"a": noise(BLOCK_BYTES - 5)})
    origin = await rig.origin(rate=5000)
    device = await rig.device()
    getting = asyncio.create_task(device.get("a"))
    await rig.until(lambda: device.counters.bytes_from_https >= 2 * CELL_BYTES)
    assert 2 * CELL_BYTES <= device.stats().transfers[0].done < BLOCK_BYTES / 2
    await rig.until(lambda: origin.stats().https_waiting == 1)

    await origin.restart(rate=None)
    await getting
    assert device.files() == rig.files()
    assert device.counters.bytes_from_https == BLOCK_BYTES - 5
    assert origin.stats().https_waiting == 0


async def test_rate_control_is_told_of_https_beside_a_round(rig, monkeypatch):
    told, sent = [], Scheduler.sent

    def note(scheduler, round_, packets, link_bytes, now):
        told.append(link_bytes)
        sent(scheduler, round_, packets, link_bytes, now)

    monkeypatch.setattr(Scheduler, "sent", note)
    rig.publish({"long": noise(16 << 20), "short": noise(40_000)})
    origin = await rig.origin(rate=200_000)
    device = await rig.device(relay=(await rig.relay()).address)
    getting = asyncio.create_task(device.get("long"))
    await rig.until(lambda: told)
    contents = origin.daemon.catalog.manifest.entries
    asked = [(contents["short"].content, 0, (1 << 30) - 1)]
    async with device.daemon.uplink.cells(asked, fill=False) as answers:
        assert b"".join([data async for _, data in answers]) == rig.files("short")["short"]
    await rig.until(lambda: sum(told) - origin.counters.packet_bytes > 30_000)
    getting.cancel()
    await asyncio.wait([getting])
