import json

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.errors import UserError
from tests.rig import files_in, noise

FILES = {"large": noise(2 * BLOCK_BYTES + 1), "small": noise(50_000)}
HALF = BLOCK_BYTES + 25_000


@pytest.fixture
async def origin(rig):
    rig.publish(FILES)
    return await rig.origin()


@pytest.fixture
async def device(rig, origin):
    device = await rig.device(cache_size=HALF)
    await device.fill()
    return device


async def test_a_device_keeps_its_identity_and_its_cache(origin, device):
    (enrolled,) = origin.stats().devices
    cached = device.stats().cache.bytes
    for invite in (device.settings.invite, ()):
        await device.restart(invite=invite)
    assert [known.id for known in origin.stats().devices] == [enrolled.id]
    assert (await device.fill())["bytes"] == 0
    await device.get(".")
    assert device.files() == FILES
    assert device.counters.bytes_from_cache == cached > 0


async def test_devices_and_relays_return_to_a_restarted_origin(rig, origin):
    relay = await rig.relay()
    device = await rig.device(relay=relay.address, cache_size=HALF)
    await device.fill()
    await origin.stop()
    await rig.until(lambda: not device.stats().connected and not relay.stats().ready)
    await origin.start()
    await device.get(".")
    assert device.files() == FILES
    await rig.until(lambda: device.stats().link == "relay")


async def test_the_cache_stays_within_a_size_that_is_lowered(rig, device):
    def on_disk():
        return sum(map(len, files_in(device.settings.state / "cache").values()))

    assert 0.8 * HALF < on_disk() <= 1.02 * HALF
    await device.restart(cache_size=HALF // 4)
    await rig.until(lambda: device.stats().cache.bytes <= HALF // 4)
    assert 0 < on_disk() <= 1.02 * (HALF // 4)
    await device.get(".")
    assert device.files() == FILES


@pytest.mark.parametrize("victim", ["cache/*", "device.db", "manifest"])
async def test_damaged_state_costs_only_a_refill(device, victim):
    await device.stop()
    (path,) = device.settings.state.glob(victim)
    path.write_bytes(noise(path.stat().st_size))
    await device.start()
    await device.get(".")
    assert device.files() == FILES
    await device.fill()
    assert (await device.verify())["damaged"] == 0


@pytest.mark.parametrize("damage", [{"key": "x"}, {"seed": "-1"}, {"seed": "f" * 17}], ids=str)
async def test_a_damaged_identity_is_reported_and_not_replaced(rig, device, damage):
    await device.stop()
    path = device.settings.state / "identity.json"
    path.write_text(text := json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(UserError, match="is damaged"):
        await device.start()
    assert path.read_text() == text


async def test_a_device_knows_its_catalog_and_its_files_while_the_origin_is_away(rig, origin):
    device = await rig.device(cache_size=3 * HALF)
    await device.fill()
    await device.get("large")
    await origin.stop()
    await device.restart(ready=False)
    assert [entry["path"] for entry in await device.ls()] == sorted(FILES)
    assert (await device.get("large"))["problems"] == []
