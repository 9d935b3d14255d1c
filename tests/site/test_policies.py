import asyncio

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.coding.policy import Policy
from tests.rig import PATIENCE, noise

# The wait ends once every device has asked, so they share a round however slow the machine is.
TOGETHER = {"gather": PATIENCE, "max_delay": PATIENCE}


async def deliver(rig, policy, files, size, cache_size, requests):
    """Each device fills, then gets its file through one relay. Returns the origin's stats."""
    rig.publish({str(n): noise(size, n) for n in range(files)})
    origin = await rig.origin(delivery=policy, **TOGETHER)
    relay = await rig.relay()
    devices = await rig.devices(len(requests), relay=relay.address, cache_size=cache_size)
    await asyncio.gather(*(device.fill() for device in devices))
    await asyncio.gather(*(d.get(path) for d, path in zip(devices, requests, strict=True)))
    for device, path in zip(devices, requests, strict=True):
        assert device.files() == rig.files(path)
        counters = device.counters
        assert device.stats().link == "relay"
        assert counters.bytes_from_cache + counters.bytes_from_packets == size
        assert counters.blocks_rejected == counters.packets_dropped == 0
    return origin.stats()


@pytest.mark.parametrize("policy", Policy)
async def test_each_device_gets_its_own_file_from_cache_and_packets(rig, policy):
    size = 2 * BLOCK_BYTES + 12345
    stats = await deliver(rig, policy, 3, size, cache_size=size * 3 // 2, requests="012")
    saving = stats.counters.ordinary_cache_bytes / stats.counters.payload_bytes
    if policy in (Policy.UNCODED, Policy.LINEAR):
        assert saving == pytest.approx(1, abs=0.02)
    else:
        assert saving > 1.4


async def test_the_papers_example_costs_three_quarters_of_a_file(rig):
    size = 8 * BLOCK_BYTES
    stats = await deliver(rig, Policy.CHEAPEST, 2, size, cache_size=size, requests="01")
    assert stats.counters.payload_bytes / size == pytest.approx(0.75, rel=0.02)


async def test_small_caches_are_served_by_linear_combinations(rig):
    size = 2 * BLOCK_BYTES
    stats = await deliver(rig, Policy.THRESHOLD, 2, size, size * 4 // 5, requests="000111")
    assert max(stats.recent_rounds, key=lambda round: round.cells).scheme == "linear"
    assert stats.counters.payload_bytes / size < 1.38


async def test_a_file_that_all_want_is_sent_only_once(rig):
    size = 2 * BLOCK_BYTES
    stats = await deliver(rig, Policy.THRESHOLD, 6, size, size * 3 // 2, requests="0000")
    assert stats.counters.payload_bytes / size < 0.87
