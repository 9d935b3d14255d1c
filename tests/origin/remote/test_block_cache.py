"""The origin's cache of a remote catalog's blocks."""

import asyncio
import math

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.coding.policy import Policy
from cachedaemon_origin.delivery import xor_sweep
from cachedaemon_origin.remote import block_cache
from tests.origin.remote.upstream import contents
from tests.rig import noise

FILES = {
    f"film-{number}": noise(3 * BLOCK_BYTES + 1000 * number + 7, number) for number in range(4)
}
TOTAL = sum(map(len, FILES.values()))


@pytest.fixture(autouse=True)
def little_memory(monkeypatch, upstream):
    monkeypatch.setattr(block_cache, "MEMORY_BYTES", 2 * BLOCK_BYTES)
    upstream.files = dict(FILES)


def used(folder):
    return sum(path.stat().st_size for path in (folder / "blocks").iterdir())


def test_the_cache_keeps_to_its_limit_even_when_that_shrinks(source_at, upstream, tmp_path):
    for limit in (5 * BLOCK_BYTES, 2 * BLOCK_BYTES):
        assert contents(source_at(upstream.url, source_cache=limit)) == FILES
        assert 0 < used(tmp_path / "state") <= limit


def test_after_a_restart_only_rotten_blocks_are_fetched(source_at, upstream, tmp_path):
    contents(source_at(upstream.url))
    whole = [p for p in (tmp_path / "state/blocks").iterdir() if p.stat().st_size > BLOCK_BYTES]
    flipped, cut, swapped, other = whole[:4]
    flipped.write_bytes(flipped.read_bytes()[:-8] + bytes(8))
    cut.write_bytes(b"")
    swapped.write_bytes(other.read_bytes())
    upstream.sent.clear()
    assert contents(source_at(upstream.url)) == FILES
    assert sum(upstream.sent) == 3 * BLOCK_BYTES


def test_a_cache_that_cannot_be_written_stops_nothing(source_at, upstream, tmp_path, caplog):
    source = source_at(upstream.url)
    (tmp_path / "state/blocks").write_text("in the way")
    assert contents(source) == FILES
    assert caplog.text.count("cannot write") == 1


async def test_a_cached_block_that_fails_its_hash_is_fetched_again(rig, upstream):
    origin = await rig.origin(catalog=upstream.url)
    await origin.stop()
    cache = block_cache.BlockCache(rig.origin_state / "blocks", 1 << 30)
    for path in list((rig.origin_state / "blocks").iterdir()):
        size = len(cache.get(path.name))
        cache.drop(path.name)
        cache.put(path.name, bytes(size))
    await origin.start()
    device = await rig.device()
    await device.get("film-0")
    assert device.files() == {"film-0": FILES["film-0"]}


@pytest.mark.parametrize(
    ("policy", "ranges"), [(Policy.XOR, True), (Policy.XOR, False), (Policy.LINEAR, True)]
)
async def test_a_round_larger_than_the_cache_is_fetched_only_a_few_times(
    rig, upstream, monkeypatch, policy, ranges
):
    monkeypatch.setattr(xor_sweep, "PACKETS", 600)
    origin = await rig.origin(
        catalog=upstream.url, source_cache=2 * BLOCK_BYTES, delivery=policy, gather=30, max_delay=60
    )
    relay = await rig.relay()
    devices = await rig.devices(5, relay=relay.address, cache_size=TOTAL // 2)
    await asyncio.gather(*(device.fill() for device in devices))
    upstream.sent.clear()
    upstream.ranges = ranges
    paths = [*FILES, "film-0"]  # Two devices' cells of one block meet in a packet.
    await asyncio.gather(*(d.get(path) for d, path in zip(devices, paths, strict=True)))
    assert [device.files() for device in devices] == [{path: FILES[path]} for path in paths]
    assert origin.counters.packets > 600
    assert origin.counters.https_bytes == 0
    sweeps = math.ceil(origin.counters.packets / 600) if policy is Policy.XOR else 1
    assert sum(upstream.sent) <= (sweeps + 3) * TOTAL


async def test_a_file_that_vanishes_before_its_round_spoils_no_other(rig, upstream):
    await rig.origin(catalog=upstream.url, source_cache=0, delivery=Policy.XOR, gather=30)
    relay = await rig.relay()
    devices = await rig.devices(3, relay=relay.address, cache_size=TOTAL // 2)
    await asyncio.gather(*(device.fill() for device in devices))
    del upstream.files["film-0"]
    waiting = asyncio.create_task(devices[0].get("film-0"))
    await asyncio.gather(devices[1].get("film-1"), devices[2].get("film-2"))
    waiting.cancel()
    await asyncio.wait([waiting])
    assert [device.files() for device in devices] == [
        {},
        {"film-1": FILES["film-1"]},
        {"film-2": FILES["film-2"]},
    ]
