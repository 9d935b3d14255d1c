import asyncio
import random
import shutil
from collections import Counter
from contextlib import closing

import pytest

from cachedaemon.cells.seeds import Slot
from cachedaemon.coding.policy import Policy
from cachedaemon_origin.access import dealing, invites
from cachedaemon_origin.access.registry import Registry
from tests.rig import PATIENCE, noise

FILE = 344_064


@pytest.fixture(autouse=True)
def catalog(rig):
    rig.publish({f"film-{n}": noise(FILE, n) for n in range(4)})


def slot(device):
    return Slot.of(device.daemon.cache.seed)


async def join(rig, count, **settings):
    return [await rig.device(cache_size=FILE, **settings) for _ in range(count)]


async def test_a_full_deck_delivers_at_the_centralized_load_beside_a_random_cache(rig):
    origin = await rig.origin(delivery=Policy.XOR, gather=PATIENCE, max_delay=PATIENCE)
    relay = (await rig.relay()).address
    (older,) = await join(rig, 1, relay=relay)
    await older.fill()
    await older.stop()
    await origin.restart(coordinate=4)
    devices = await join(rig, 4, relay=relay)
    await asyncio.gather(*(device.fill() for device in devices))
    await rig.until(lambda: all(device.stats().link == "relay" for device in devices))
    await asyncio.gather(*(device.get(f"film-{n}") for n, device in enumerate(devices)))
    assert origin.counters.payload_bytes == 1.5 * FILE

    await older.start()
    assert (slot(older), older.daemon.cache.bytes) == (None, FILE)
    await asyncio.gather(*(d.get(f"film-{(n + 1) % 4}") for n, d in enumerate([*devices, older])))
    assert origin.stats().recent_rounds[-1].devices == 5
    for device in (*devices, older):
        assert device.files() == rig.files(*device.files())
        assert device.counters.packets_dropped == device.counters.bytes_from_https == 0


async def test_a_site_grows_into_another_deck_and_freed_slots_are_dealt_again(rig):
    await rig.origin(coordinate=3)
    devices = await join(rig, 4)
    slots = list(map(slot, devices))
    assert [each.number for each in slots] == [0, 1, 2, 0]
    assert slots[0].deck == slots[2].deck != slots[3].deck
    for leave, gone in ((invites.revoke, 1), (invites.forget, 2)):
        await asyncio.to_thread(leave, rig.origin_state, devices[gone].settings.name)
        (newcomer,) = await join(rig, 1)
        assert slot(newcomer) == slots[gone]


async def test_slots_survive_restarts_and_a_restored_backup(rig):
    origin = await rig.origin()
    devices = await join(rig, 2)
    await origin.stop()
    shutil.copy(rig.origin_state / "registry.db", rig.folder / "backup")
    await origin.start(coordinate=3)
    await rig.until(lambda: all(map(slot, devices)))
    await asyncio.gather(*(device.fill() for device in devices))
    before = list(map(slot, devices))
    await origin.stop()
    shutil.copy(rig.folder / "backup", rig.origin_state / "registry.db")
    await origin.start()
    for device in devices:
        await device.restart()
    (third,) = await join(rig, 1)
    assert [slot(device) for device in (*devices, third)] == [*before, before[0]._replace(number=2)]
    assert [device.daemon.cache.bytes for device in devices] == [FILE, FILE]
    assert [device.coordinated for device in origin.stats().devices] == [True] * 3


async def test_a_filled_cache_changes_over_only_when_asked_and_reuses_its_cells(rig, monkeypatch):
    rig.publish({f"film-{n}": noise(FILE, n) for n in range(12)} | {"note": noise(20_000)})
    origin = await rig.origin()
    device = await rig.device(cache_size=6 * FILE + 10_000)
    await device.fill()
    await origin.restart(coordinate=4)
    await device.fill()
    filled, cache, former = device.counters.bytes_filled, device.daemon.cache, device.daemon.former
    assert (slot(device), cache.bytes) == (None, filled)

    sizes, commit = [], cache.commit

    async def measuring(growths):
        await commit(growths)
        sizes.append(cache.bytes + former.size)

    monkeypatch.setattr(cache, "commit", measuring)
    await asyncio.to_thread(invites.change_over, rig.origin_state, [])
    await device.fill()
    assert slot(device)
    assert 0.5 * filled < device.counters.bytes_filled - filled < 0.6 * filled
    assert max(sizes) <= device.settings.cache_size
    assert not former.size
    assert not list((device.settings.state / "former-cache").iterdir())
    (seen,) = origin.stats().devices
    assert (seen.coordinated, seen.level) == (True, device.stats().cache.level)
    await device.restart()
    assert (await device.verify())["damaged"] == 0
    await device.get(".")
    assert device.files() == rig.files()
    assert device.counters.blocks_rejected == 0


async def test_a_dealt_cache_works_with_an_origin_that_knows_no_decks(rig, monkeypatch):
    origin = await rig.origin(coordinate=4)
    (device,) = await join(rig, 1, relay=(await rig.relay()).address)
    await device.fill()
    monkeypatch.setattr("cachedaemon_origin.api.sessions.DEALT", 1)
    await origin.restart(coordinate=None)
    await rig.until(lambda: "too old" in str(device.stats().troubles))
    await device.get("film-0")
    assert device.files() == rig.files("film-0")
    assert origin.stats().devices[0].level == 0


async def test_the_slot_of_a_device_that_stays_away_is_dealt_again(rig):
    origin = await rig.origin(coordinate=2)
    present, absent = await join(rig, 2)
    newcomer = await rig.device()  # With no cache, it has asked for no slot.
    await origin.stop()
    with closing(Registry(rig.origin_state)) as registry:
        late = registry.find(absent.settings.name).last_seen + dealing.FORGET_SECONDS + 1
        registry.save({registry.find(present.settings.name).id: None}, late)
        device = registry.find(newcomer.settings.name).id
        assert registry.deal(device, None, 2, True, False, late) == slot(absent)


@pytest.mark.parametrize(("site", "sizes"), [(2, [2, 64, 64]), (64, [64, 64]), (200, [64, 64])])
def test_every_deck_but_the_first_is_of_the_largest_kind(site, sizes):
    slots = []
    for _ in range(100):
        slots.append(dealing.free_slot(dealing.deck_size(site), slots))
    assert len(set(slots)) == 100
    assert list({slot.deck: slot.size for slot in slots}.values()) == sizes


@pytest.mark.parametrize(("leave", "filled"), [(invites.forget, True), (invites.revoke, False)])
async def test_a_replacement_that_came_first_takes_the_place_of_the_dead(rig, leave, filled):
    origin = await rig.origin(coordinate=2)
    stays, dead, replacement = await join(rig, 3)
    places = [slot(stays), slot(dead)]
    await dead.stop()
    if filled:
        await replacement.fill()
    await asyncio.to_thread(leave, rig.origin_state, dead.settings.name)
    changing = [each.name for each in origin.stats().devices if each.changing_over]
    assert changing == [replacement.settings.name]
    await asyncio.gather(stays.fill(), replacement.fill())
    assert [slot(stays), slot(replacement)] == places
    assert replacement.daemon.cache.bytes == FILE


@pytest.mark.parametrize("site", [1, 3, 20, 64, 100])
def test_any_losses_are_made_good_by_moving_no_more_caches_than_were_lost(site):
    size, chance = dealing.deck_size(site), random.Random(site)
    for lost in (1, min(site, 3), size):
        slots = set()
        for _ in range(site + lost):
            slots.add(dealing.free_slot(size, slots))
        assert not dealing.misplaced(size, slots)
        slots -= set(chance.sample(sorted(slots, key=lambda each: each.size)[:site], lost))
        moving = dealing.misplaced(size, slots)
        assert len(moving) <= lost
        for old in moving:
            slots.remove(old)
            assert not dealing.is_proper(old, size, slots)
            slots.add(dealing.free_slot(size, slots))
        assert not dealing.misplaced(size, slots)
        assert max(Counter(each.deck for each in slots).values()) == size
