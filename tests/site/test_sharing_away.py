"""A sharing site whose origin has stopped, or has fallen silent."""

import asyncio
from ipaddress import ip_interface
from types import SimpleNamespace

import aiohttp
import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device import standing
from cachedaemon.device.files import shortage, streamer
from cachedaemon.device.filling.size_fitting import content_budget
from cachedaemon.device.suppliers.neighbours.mdns import Mdns
from cachedaemon.host.address import Address
from cachedaemon.host.troubles import Troubles
from cachedaemon.host.units import format_size
from tests.rig import noise

FILE = 2 * BLOCK_BYTES + 1000


@pytest.fixture
async def origin(rig, monkeypatch):
    monkeypatch.setattr(standing, "ORIGIN_SILENCE", standing.Wait(0.1, 0))
    monkeypatch.setattr(shortage, "START_SECONDS", 0)
    monkeypatch.setattr(shortage, "LOOK_SECONDS", 0.02)
    rig.publish({"held": noise(FILE, 1), "absent": noise(FILE, 2)})
    return await rig.origin()


@pytest.fixture
async def pair(rig, origin):
    giver = await rig.device(share=rig.address())
    await giver.get("held", wait=60)
    taker = await rig.device(share=rig.address(), gateway=Address("127.0.0.1", 0))
    await knows_holder(rig, taker)
    return giver, taker


async def knows_holder(rig, device):
    await rig.until(
        lambda: any(
            n.levels.values.any() for n in device.daemon.neighbourhood.calls.asking.neighbours
        )
    )


async def stream(device, path):
    async with aiohttp.request("GET", device.stats().gateway + path) as answer:
        return answer.status, await answer.read()


@pytest.mark.parametrize("silently", [False, True])
async def test_what_the_site_holds_comes_and_the_rest_is_counted(
    rig, origin, pair, silently, monkeypatch
):
    _, taker = pair
    if silently:
        monkeypatch.setattr(taker.daemon.uplink, "send", lambda message: None)
        monkeypatch.setattr(taker.daemon.uplink, "connected", asyncio.Event().wait)
        monkeypatch.setattr(taker.daemon.uplink, "acknowledge", lambda serial: None)
    else:
        await origin.stop()
        for device in pair:
            await device.restart(ready=False)
        await knows_holder(rig, taker)
    assert [row["path"] for row in await taker.ls()] == ["absent", "held"]
    assert await stream(taker, "held") == (200, noise(FILE, 1))
    amount = f"{format_size(FILE)} of its {format_size(FILE)} is missing"
    status, text = await stream(taker, "absent")
    assert status == 503
    assert amount in text.decode()
    (problem,) = (await taker.get("."))["problems"]
    assert problem.startswith(f"absent: {amount}")
    assert taker.files() == rig.files("held")


async def test_an_origin_that_is_only_slow_is_waited_for(rig, pair, monkeypatch):
    uplink = pair[1].daemon.uplink
    monkeypatch.setattr(standing, "ORIGIN_SILENCE", standing.Wait(30, 0))
    released, hashes, before = asyncio.Event(), uplink.hashes, uplink.heard_at

    async def late(contents):
        await released.wait()
        return await hashes(contents)

    monkeypatch.setattr(uplink, "hashes", late)
    getting = asyncio.create_task(pair[1].get("absent"))
    await rig.until(lambda: uplink.heard_at > before)
    monkeypatch.setattr(standing, "ORIGIN_SILENCE", standing.Wait(0, 0))
    await asyncio.sleep(0.1)
    released.set()
    assert (await getting)["problems"] == []


async def test_a_rate_limited_neighbour_is_waited_for(rig, origin, pair, monkeypatch):
    giver, taker = pair
    monkeypatch.setattr(streamer, "FIRST_PATIENCE", 0)
    await giver.restart(share_rate=FILE)
    await knows_holder(rig, taker)
    await origin.stop()
    began = asyncio.get_running_loop().time()
    assert await stream(taker, "held") == (200, noise(FILE, 1))
    assert asyncio.get_running_loop().time() - began > 0.4  # Load can only lengthen it.


async def test_kept_hashes_count_as_bookkeeping(pair):
    manifest = pair[0].daemon.catalog.manifest
    manifest.sizes[:] = 256 << 30
    assert content_budget(manifest, 1 << 30) == 1 << 30
    hashes = 2 * (256 << 30) // BLOCK_BYTES * 32
    taken = (1 << 30) - content_budget(manifest, 1 << 30, shares=True)
    assert 0 < hashes - taken < 0.02 * (1 << 30)


@pytest.mark.parametrize("host", ["127.0.0.1/8", "::1/128", "192.0.2.1/24"])
async def test_mdns_keeps_off_loopback_and_its_failure_is_a_trouble(host, monkeypatch):
    async def fail(self, hosts):
        raise OSError("port taken")

    monkeypatch.setattr(Mdns, "_take_part", fail)
    troubles, own = Troubles(), ip_interface(host)
    calls = SimpleNamespace(subnets=SimpleNamespace(hosts=[own]))
    task = asyncio.create_task(Mdns("ab", calls, troubles).run())
    await asyncio.sleep(0)
    assert ("port taken" in str(troubles.all())) != own.ip.is_loopback
    assert task.cancel()
