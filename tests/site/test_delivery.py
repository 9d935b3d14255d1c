import asyncio

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES, CELL_BYTES, GENERATION_BYTES
from cachedaemon.host.settings.off_peak import ALWAYS
from tests.rig import noise

SIZE = BLOCK_BYTES + 54321
EDGES = [n + step for n in (CELL_BYTES, GENERATION_BYTES, BLOCK_BYTES) for step in (-1, 0, 1)]
MIXED = {
    "empty": b"",
    "nested/also empty": b"",
    "one byte": b"x",
    "large": noise(2 * SIZE),
    "nested/deep/copy of large": noise(2 * SIZE),
    "zeros": bytes(2 * BLOCK_BYTES),
    "-ünï\ncode/.hidden": b"odd name",
    **{f"edges/{size}": noise(size) for size in EDGES},
    **{f"small/{n}": noise(37 * n) for n in range(1, 81)},
}


@pytest.mark.parametrize("link", ["https", "relay"])
async def test_empty_half_and_full_caches_get_only_what_they_lack(rig, link):
    rig.publish({"file": noise(SIZE)})
    await rig.origin()
    relay = (await rig.relay()).address if link == "relay" else None
    for cache_size in (0, SIZE // 2, SIZE):
        device = await rig.device(relay=relay, cache_size=cache_size)
        cached = (await device.fill())["cached"]
        assert cache_size - 2 * CELL_BYTES <= cached <= cache_size
        expected = {"files": 1, "bytes": SIZE, "problems": []}
        assert await device.get("file") == expected | {"place": f"{device.settings.output}/file"}
        assert device.files() == rig.files()
        counters = device.counters
        over_link = counters.bytes_from_packets if relay else counters.bytes_from_https
        assert (counters.bytes_from_cache, over_link) == (cached, SIZE - cached)
        assert device.stats().link == link


async def test_a_mixed_folder_reaches_unequal_caches_in_few_rounds(rig):
    rig.publish(MIXED)
    origin = await rig.origin()
    relay = await rig.relay()
    sizes = (0, 300_000, 1_500_000, 10_000_000)
    devices = await asyncio.gather(*(rig.device(relay=relay.address, cache_size=n) for n in sizes))
    await asyncio.gather(*(device.fill() for device in devices))
    await asyncio.gather(*(device.get(".") for device in devices))
    for device in devices:
        assert device.files() == MIXED
        assert device.counters.blocks_rejected == 0
    assert 0 < origin.counters.rounds < len(MIXED) // 2


async def test_packets_pass_down_a_chain_of_relays(rig):
    rig.publish({"file": noise(SIZE)})
    await rig.origin()
    lower = await rig.relay(parent=(await rig.relay()).address)
    device = await rig.device(relay=lower.address)
    await device.get("file")
    assert device.files() == rig.files()
    assert device.counters.bytes_from_packets == SIZE


async def test_a_device_that_loses_its_relay_gets_the_file_over_https(rig):
    rig.publish({"file": noise(SIZE)})
    await rig.origin()
    relay = await rig.relay()
    device = await rig.device(relay=relay.address, link_wait=0.3)
    await relay.stop()
    await device.get("file")
    assert device.files() == rig.files()


async def test_unknown_paths_are_named_and_the_rest_is_delivered(rig):
    rig.publish({"folder/film": b"film", "folder-2/other": b"other"})
    await rig.origin()
    device = await rig.device()
    misspelt, climbing = (await device.get("folder/flim", "../origin", "/folder/"))["problems"]
    assert "did you mean 'folder/film'?" in misspelt
    assert "not in the catalog" in climbing
    assert device.files() == {"folder/film": b"film"}


async def test_a_changed_file_is_delivered_anew(rig):
    rig.publish({"file": noise(SIZE)})
    origin = await rig.origin()
    device = await rig.device(cache_size=SIZE // 2, off_peak=ALWAYS)
    await rig.until(lambda: device.stats().cache.bytes)
    await device.get("file")
    rig.publish({"file": noise(SIZE + 1)})
    await origin.rescan()
    await rig.until(lambda: device.stats().catalog_bytes == SIZE + 1)
    await device.get("file")
    assert device.files() == rig.files()


async def test_a_catalog_cannot_overwrite_state_that_lies_in_the_output_folder(rig):
    rig.publish({"state/identity.json": b"x", f"bulk/cache/{'0' * 64}": b"x", "fine": b"fine"})
    await rig.origin()
    home = rig.folder / "home"
    device = await rig.device(output=home, state=home / "state", cache_dir=home / "bulk")
    result = await device.get(".")
    assert (result["files"], len(result["problems"])) == (1, 2)
    assert b"x" not in device.files().values()
