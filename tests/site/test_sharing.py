"""Neighbours on loopback, with no multicast: whatever they do not bring comes over HTTPS."""

import asyncio

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from tests.rig import noise

FILE = 4 * BLOCK_BYTES + 1000
FILES = 4


@pytest.fixture
async def origin(rig):
    rig.publish({f"film-{n}": noise(FILE, n) for n in range(FILES)})
    return await rig.origin(coordinate=4)


async def sharer(rig, cache_size=0, **settings):
    return await rig.device(share=rig.address(), cache_size=cache_size, **settings)


def states(device):
    return {each.name: each.state for each in device.stats().sharing.neighbours}


@pytest.fixture
async def site(rig, origin):
    """Four caches of a little over half, so that every cell has two holders."""
    devices = [await sharer(rig, FILES * FILE * 9 // 16) for _ in range(4)]
    await asyncio.gather(*(device.fill() for device in devices))
    known = [n for device in devices for n in device.daemon.neighbourhood.calls.asking.neighbours]
    await rig.until(lambda: all((n.levels.values >= 140).sum() == FILES for n in known))
    assert len(known) == 12
    return devices


async def test_a_lone_request_costs_the_link_nothing(rig, origin, site):
    await site[0].get("film-0")
    assert site[0].files() == rig.files("film-0")
    assert origin.counters.https_bytes == 0
    assert site[0].counters.bytes_from_neighbours + site[0].counters.bytes_from_cache == FILE


async def test_the_site_works_after_a_restart_with_no_origin(rig, origin, site):
    newcomer = await sharer(rig)
    await origin.stop()
    for device in (*site, newcomer):
        await device.stop()
    for device in (*site, newcomer):
        await device.start(ready=False)
    await asyncio.gather(*(d.get(f"film-{n % FILES}") for n, d in enumerate([*site, newcomer])))
    for n, device in enumerate([*site, newcomer]):
        assert device.files() == rig.files(f"film-{n % FILES}")


async def test_a_newcomer_fills_from_its_neighbours(rig, origin, site):
    before = origin.counters.fill_bytes
    newcomer = await sharer(rig, FILE)
    await newcomer.fill()
    assert newcomer.counters.bytes_filled_by_neighbours == newcomer.stats().cache.bytes > 0
    assert origin.counters.fill_bytes == before
    assert (await newcomer.verify())["damaged"] == 0


async def test_a_delivered_file_is_served_until_its_user_edits_it(rig, origin, monkeypatch):
    # No timer brings the news here: the start of a transfer must.
    monkeypatch.setattr("cachedaemon.device.suppliers.neighbours.server._IDLE_TICK", None)
    first, second, third = [await sharer(rig) for _ in range(3)]
    await first.get("film-0")
    known = second.daemon.neighbourhood.calls.asking.neighbours
    await rig.until(lambda: any(neighbour.levels.values.any() for neighbour in known))
    await second.get("film-0")
    assert (second.counters.bytes_from_neighbours, second.counters.bytes_from_https) == (FILE, 0)
    for device in (first, second):
        (device.settings.output / "film-0").write_bytes(bytes(FILE))
    await third.get("film-0")
    assert third.files() == rig.files("film-0")
    assert (third.counters.blocks_rejected, third.counters.bytes_from_https) == (0, FILE)


async def test_a_file_that_all_want_at_once_crosses_the_link_once(rig, origin, monkeypatch):
    # Long enough for them to hear of each other, however slow the machine is.
    monkeypatch.setattr("cachedaemon.device.suppliers.neighbours.asking.HOLD_SECONDS", 2)
    devices = [await sharer(rig) for _ in range(4)]
    await asyncio.gather(*(device.get("film-0") for device in devices))
    assert sum(device.counters.bytes_from_https for device in devices) == FILE
    assert all(device.files() == rig.files("film-0") for device in devices)


async def test_wrong_cells_are_traced_to_their_giver_at_no_cost_to_the_link(rig, origin, site):
    asker, liar, *_ = site
    local = liar.daemon.local
    honest = local.cells
    local.cells = lambda *asked: (honest(*asked)[0], honest(*asked)[1][::-1])
    newcomer = await sharer(rig)
    await asyncio.gather(asker.get("."), newcomer.get("."))
    assert asker.files() == newcomer.files() == rig.files()
    assert [name for name, state in states(newcomer).items() if state == "wrong"] == [
        liar.settings.name
    ]
    await rig.until(
        lambda: f"wrong bytes came from {liar.settings.name}" in str(newcomer.stats().troubles)
    )
    assert origin.counters.https_bytes < FILE / 20


@pytest.mark.parametrize("witnesses", [True, False])
async def test_a_liar_cannot_poison_a_fill(rig, origin, site, witnesses):
    liar, *others = site
    local = liar.daemon.local
    honest = local.cells
    local.cells = lambda *asked: (honest(*asked)[0], honest(*asked)[1][::-1])
    for device in () if witnesses else others:
        await device.stop()
    before = origin.counters.fill_bytes
    newcomer = await sharer(rig, FILE)
    await newcomer.fill()
    assert [name for name, state in states(newcomer).items() if state == "wrong"] == [
        liar.settings.name
    ]
    assert not witnesses or origin.counters.fill_bytes - before < FILE / 100
    await newcomer.get(".")
    assert (newcomer.files(), newcomer.counters.blocks_rejected) == (rig.files(), 0)
