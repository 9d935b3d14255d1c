"""A delivered file is of use while its bytes are right, whatever else has happened to it."""

import os

import aiohttp
import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents import local_bytes
from cachedaemon.device.contents.copies import Copy
from cachedaemon.host.address import Address
from tests.rig import noise

DATA = noise(2 * BLOCK_BYTES + 5)


def lose_twin(output):
    (output / "b").unlink()


def edit_twin(output):
    (output / "a").write_bytes(b"mine")


def change_modes(output):
    for name in "ab":
        (output / name).chmod(0o400)


def add_links(output):
    for name in "ab":
        os.link(output / name, output.parent / name)


@pytest.fixture
async def pair(rig):
    rig.publish({"a": DATA, "b": DATA})
    origin = await rig.origin()
    giver = await rig.device(share=rig.address(), gateway=Address("127.0.0.1", 0))
    await giver.get("a", "b")
    taker = await rig.device(share=rig.address())
    await rig.until(lambda: taker.stats().sharing.held == 1)
    return origin, giver, taker


@pytest.mark.parametrize("mishap", [lose_twin, edit_twin, change_modes, add_links])
async def test_neighbours_and_the_gateway_get_it_with_no_origin(pair, mishap):
    origin, giver, taker = pair
    await origin.stop()
    mishap(giver.settings.output)
    await taker.get("a")
    assert taker.files() == {"a": DATA}
    await taker.stop()
    for name in "ab":
        async with aiohttp.request("GET", giver.stats().gateway + name) as answer:
            assert await answer.read() == DATA


async def test_it_is_shared_again_after_a_passing_fault(rig, pair, monkeypatch):
    _, giver, _ = pair
    local, content = giver.daemon.local, giver.daemon.catalog.manifest.entries["a"].content.id

    def fail(copy, block):
        raise OSError(5, "Input/output error")

    with monkeypatch.context() as patch:
        patch.setattr(Copy, "read", fail)
        assert local.block(content, 0) == b""
    assert local.level(content) == 0
    monkeypatch.setattr(local_bytes, "SPOILED_SECONDS", 0)
    local.look_again()
    assert local.block(content, 0) == DATA[:BLOCK_BYTES]


async def test_a_fill_takes_what_delivered_files_have(rig):
    rig.publish({"a": DATA})
    origin = await rig.origin()
    device = await rig.device()
    await device.get("a")
    await device.restart(cache_size=BLOCK_BYTES)
    await device.fill()
    assert device.counters.bytes_kept == device.stats().cache.bytes > 0
    assert origin.counters.fill_bytes == 0
