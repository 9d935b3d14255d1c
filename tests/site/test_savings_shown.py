"""What statistics, listings and progress say of files that travel compressed or as patches."""

import asyncio

import msgspec
import pytest

from cachedaemon.cli.stats_summary import summary_lines
from cachedaemon.cli.stats_text import delivered_bytes
from cachedaemon.device import bulletin
from tests.rig import noise


def text(size, seed=0):
    """It compresses to about half."""
    return noise(size // 2, seed).hex().encode()


def delivered(device):
    return delivered_bytes(msgspec.to_builtins(device.counters))


def screen(node):
    return " ".join(" ".join(summary_lines(msgspec.to_builtins(node.stats()))).split())


@pytest.fixture(autouse=True)
def prompt_bulletins(monkeypatch):
    monkeypatch.setattr(bulletin, "GAP_SECONDS", 0)
    monkeypatch.setattr(bulletin, "LOOK_SECONDS", 0.02)


async def test_a_first_copy_and_an_update_are_counted_once_at_both_ends(rig):
    old = text(3_000_000)
    rig.publish({"table": old})
    origin = await rig.origin()
    await origin.rescan()
    device = await rig.device(cache_size=400_000)
    await device.fill()
    assert 50 < (await device.ls())[0]["level"] < 80
    await device.get("table")
    first = device.stats().savings
    assert delivered(device) == len(old)
    assert 1_300_000 < first["compression"] < 1_500_000
    assert 300_000 < first["cache"] <= 400_000

    rig.publish({"table": b"a new row" + old})
    await origin.rescan()
    await device.get("table")
    saved, total = device.stats().savings, 2 * len(old) + 9
    assert delivered(device) == total
    assert saved["compression"] == first["compression"]
    assert saved["differences"] > 0.99 * len(old)

    await rig.until(lambda: sum(origin.counters.delivered_bytes.values()) == total)
    at_origin = origin.stats().savings
    assert origin.counters.no_cache_bytes == total
    assert sum(at_origin.values()) == total - origin.counters.https_bytes
    assert -0.1 * origin.counters.https_bytes < at_origin.pop("coding") < 0
    assert at_origin == saved
    assert "MB by compression, 3 MB by differences" in screen(device)
    assert "Differences 3 MB" in screen(origin)


async def test_a_cached_pack_counts_only_for_the_file_that_is_taken_from_it(rig):
    rig.publish({f"page-{n}": text(10_000, n) for n in range(40)})
    origin = await rig.origin()
    await origin.rescan()
    device = await rig.device(cache_size=1 << 20, relay=(await rig.relay()).address)
    await device.fill()
    assert {file["level"] for file in await device.ls()} == {256}
    await device.get("page-7")
    assert delivered(device) == device.counters.bytes_from_cache == 10_000
    (device.settings.output / "page-7").unlink()
    await device.get("page-7")
    assert device.counters.bytes_from_packets + device.counters.bytes_from_https == 0
    await rig.until(lambda: sum(origin.counters.delivered_bytes.values()) == 20_000)
    assert origin.counters.no_cache_bytes == 20_000


async def test_progress_moves_before_the_first_block_of_a_pack_is_whole(rig):
    rig.publish({"table": text(400_000)})
    await (await rig.origin(rate=200_000)).rescan()
    device = await rig.device(relay=(await rig.relay()).address)
    getting, seen = asyncio.create_task(device.get("table")), set()
    while not getting.done():
        seen.update(transfer.done for transfer in device.stats().transfers)
        await asyncio.sleep(0.01)
    assert any(0 < done < 390_000 for done in seen)


async def test_stats_say_that_the_store_is_full(rig):
    rig.publish({"table": text(3_000_000)})
    origin = await rig.origin(store_size=100_000)
    await origin.rescan()
    assert "full, with 1 file left uncompressed" in screen(origin)
