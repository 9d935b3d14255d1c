"""Offsets past 4 GiB, in sparse files. `i386.sh` runs this where they could wrap."""

import asyncio
import os
import struct
import sys

import aiohttp
import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES, CELL_BYTES, FULL_LEVEL, bits
from cachedaemon.coding.policy import Policy
from cachedaemon.device.contents.cache_layout import Layout
from cachedaemon.host.address import Address
from cachedaemon.kernels import system_calls
from tests.rig import PATIENCE, noise

# High enough that the cache file too is over 4 GiB.
LEVEL = 250
FAR_BLOCK = 12_900
FAR = FAR_BLOCK * BLOCK_BYTES
END = noise(4 * BLOCK_BYTES)
SIZE = FAR + len(END)


@pytest.fixture
def large(rig):
    with (rig.catalog / "large").open("wb") as file:
        file.seek(FAR)
        file.write(END)
    return rig.catalog / "large"


def test_cells_are_read_from_past_4_gib(large):
    with large.open("rb") as file:
        read = struct.pack("4q", file.fileno(), FAR, CELL_BYTES, system_calls.UNCHECKED)
        assert system_calls.gather([b""], struct.pack("q", 1), read) == [END[:CELL_BYTES]]


def test_a_cache_files_rows_do_not_wrap():
    layout = Layout(1, bytes(32), 50 * SIZE + 1)
    assert layout.rows().tolist() == [layout.disk_bytes(rank) for rank in range(FULL_LEVEL)]


async def cache_the_end(device):
    """As a fill to `LEVEL` would, but with holes for all the blocks that no one will ask for."""
    cache = device.daemon.cache
    [content] = device.daemon.catalog.manifest.contents.values()
    growth = cache.begin(content, LEVEL)
    for start in range(0, len(END), BLOCK_BYTES):
        block = FAR_BLOCK + start // BLOCK_BYTES
        mask = cache.lacking(growth, block)
        cells = (END[start + cell * CELL_BYTES :][:CELL_BYTES] for cell in bits(mask))
        cache.put(growth, [(block, mask, b"".join(cells))])
    await cache.commit([growth])
    assert os.fstat(cache.descriptor(content.id)).st_size > 1 << 32
    await device.restart()


@pytest.mark.skipif(sys.maxsize > 1 << 32, reason="hashes 4 GiB, to find faults of 32-bit machines")
@pytest.mark.timeout(15 * PATIENCE)
async def test_the_end_of_a_large_file_comes_from_caches_and_coded_packets(rig, large, monkeypatch):
    monkeypatch.setattr("tests.rig.PATIENCE", 10 * PATIENCE)
    origin = await rig.origin(delivery=Policy.XOR, gather=PATIENCE, max_delay=PATIENCE)
    relay = await rig.relay()
    devices = await rig.devices(
        2, relay=relay.address, cache_size=SIZE, gateway=Address("127.0.0.1", 0)
    )
    for device in devices:
        await cache_the_end(device)
    half = len(END) // 2

    async def ask(device, start):
        url, span = device.stats().gateway + "large", f"{start}-{start + half - 1}"
        async with aiohttp.ClientSession() as http:
            assert (await http.head(url)).content_length == SIZE
            response = await http.get(url, headers={"Range": f"bytes={span}"})
            assert response.headers["Content-Range"] == f"bytes {span}/{SIZE}"
            return await response.read()

    assert b"".join(await asyncio.gather(*map(ask, devices, (FAR, FAR + half)))) == END
    for counters in (device.counters for device in devices):
        assert counters.bytes_from_cache + counters.bytes_from_packets == half
        assert counters.blocks_rejected == counters.packets_dropped == counters.rotten_cells == 0
    sent = origin.counters
    assert sent.payload_bytes < 0.75 * sent.ordinary_cache_bytes
