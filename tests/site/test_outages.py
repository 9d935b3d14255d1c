"""A relay that goes away in mid-transfer."""

import asyncio
from contextlib import asynccontextmanager

from tests.rig import noise, until

SIZE = 1_500_000


async def test_a_download_waits_for_its_relay_and_says_so(rig):
    rig.publish({"file": noise(SIZE)})
    await rig.origin()
    relay = await rig.relay()
    device = await rig.device(relay=relay.address, link_wait=600)
    await relay.stop()
    await until(lambda: device.stats().link == "https")
    get = asyncio.create_task(device.get("file"))
    await until(lambda: device.daemon.wants.is_downloading)
    assert "downloads wait" in device.stats().troubles[0]
    await relay.start()
    await get
    assert device.files() == rig.files()
    assert device.counters.bytes_from_https == 0
    assert device.stats().troubles == []


async def test_a_request_under_way_is_broken_off_when_the_relay_returns(rig):
    """The whole file fits in one HTTPS request, which the origin never finishes."""
    rig.publish({"file": noise(SIZE)})
    origin = await rig.origin()
    relay = await rig.relay()
    device = await rig.device(relay=relay.address, link_wait=0)
    await relay.stop()
    asked, broken_off = asyncio.Event(), asyncio.Event()

    @asynccontextmanager
    async def endless(*_, **__):
        asked.set()
        try:
            yield await asyncio.Future()
        finally:
            broken_off.set()

    device.daemon.uplink.cells = endless
    get = asyncio.create_task(device.get("file"))
    await until(asked.is_set)
    await relay.start()
    await get
    assert broken_off.is_set()
    assert device.files() == rig.files()
    assert origin.counters.payload_bytes >= SIZE


async def test_a_device_stops_cleanly_with_a_request_under_way(rig):
    rig.publish({"file": noise(SIZE)})
    await rig.origin(rate=100_000)
    device = await rig.device()
    get = asyncio.create_task(device.get("file"))
    await until(lambda: device.counters.bytes_from_https)
    await device.stop()
    get.cancel()
    await asyncio.wait([get])
    assert device.files() == {}
