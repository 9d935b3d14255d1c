import asyncio
import shutil

import pytest

from cachedaemon.coding.policy import Policy
from cachedaemon.device import connection
from cachedaemon.doctor.patient import Patient
from cachedaemon.doctor.reach import visit_origins
from cachedaemon.errors import UserError
from cachedaemon.host.storage.identity import Identity
from cachedaemon_origin.source import Unavailable
from tests.namespaces import run_isolated
from tests.rig import noise

SIZE = 700_000
FILES = {"a": noise(SIZE), "b": noise(SIZE, 1)}


def at(device, edge):
    return device.stats().ready and device.stats().origin == edge.daemon.url


@pytest.mark.parametrize("behind", [False, True])
async def test_a_device_that_moves_fetches_no_fill_and_is_coded_for(rig, edges, behind):
    edges.publish(FILES)
    copy = shutil.copytree(rig.catalog, rig.folder / "copy")
    if behind:
        edges.publish({"new": noise(40_000)})
    first = await edges.start()
    second = await edges.start(catalog=copy, gather=30, delivery=Policy.XOR)
    relay = await rig.relay(invite=edges.invite(second))
    local = await edges.device(second, relay=relay.address, cache_size=SIZE)
    mover = await edges.device(first, cache_size=SIZE)
    await asyncio.gather(local.fill(), mover.fill())
    filled = second.counters.fill_bytes

    await mover.restart(invite=(edges.invite(second),), relay=relay.address)
    assert at(mover, second)
    assert (await mover.fill())["bytes"] == 0
    await asyncio.gather(mover.get("a"), local.get("b"))
    assert mover.files() | local.files() == FILES
    assert second.counters.fill_bytes == filled
    assert second.stats().recent_rounds[0].devices == 2
    assert second.counters.payload_bytes < 0.8 * SIZE  # Uncoded, the two halves make one file.
    assert mover.counters.bytes_from_https == 0

    shutil.copytree(rig.catalog, copy, dirs_exist_ok=True)
    sessions = second.daemon.sessions.connected.values()
    peer = next(each.peer for each in sessions if each.account.name == mover.settings.name)
    numbers = mover.daemon.catalog.manifest.numbers
    await rig.until(lambda: peer.levels.at(numbers).all() and not mover.stats().troubles)


async def test_an_edge_without_history_leaves_a_shaped_cache_alone(rig, edges):
    edges.publish({f"f{n}": noise(100_000, n) for n in range(8)})
    first, second = await edges.start(weight=(("f0", 50.0),)), await edges.start()
    device = await edges.device(first, cache_size=200_000)
    await device.fill()
    contents = device.daemon.catalog.manifest.contents.values()
    levels = [device.daemon.cache.level(content.id) for content in contents]
    assert max(levels) == 256 > min(levels)
    await device.restart(invite=(edges.invite(second),))
    assert (await device.fill())["bytes"] == 0
    assert [device.daemon.cache.level(content.id) for content in contents] == levels


async def test_a_device_enrols_early_fails_over_and_goes_back(rig, edges, monkeypatch):
    monkeypatch.setattr(connection, "RETURN_SECONDS", 0.1)
    edges.publish(FILES)
    first, second = await edges.start(), await edges.start()
    await second.stop()
    device = await edges.device(first, second)
    await edges.trouble(device, "not enrolled at every edge")
    await second.start()
    await rig.until(lambda: len(Identity(device.settings.state).edges) == 2)

    await device.restart(invite=())
    assert at(device, first)
    await first.stop()
    await device.get("a")
    assert at(device, second)
    assert device.files() == rig.files("a")
    patient = Patient("device", device.settings.state, device.settings, {})
    visits = await asyncio.to_thread(visit_origins, patient)
    assert sorted(visit.finding.verdict for visit in visits) == ["ok", "warning"]
    await first.start()
    await rig.until(lambda: at(device, first))
    assert not device.stats().troubles


async def test_requests_that_hang_at_a_lost_edge_are_made_again_at_the_next(rig, edges):
    edges.publish(FILES)
    first, second = await edges.start(rate=100), await edges.start()
    device = await edges.device(first, second)
    get = asyncio.create_task(device.get("a"))
    await rig.until(lambda: device.daemon.wants.is_downloading and device.daemon.uplink._requests)
    first.daemon.sessions.cut_off(*first.daemon.sessions.connected)
    await get
    assert device.files() == rig.files("a")


async def test_only_when_every_invite_is_bad_does_a_device_give_up(rig, edges):
    edges.publish(FILES)
    first, second = await edges.start(), await edges.start()
    expired = [edges.invite(edge, lifetime=-1) for edge in (first, second)]
    device = await rig.device(invite=(expired[0], edges.invite(second)))
    assert at(device, second)
    await edges.trouble(device, "expired")
    with pytest.raises(UserError, match=f"{first.daemon.url}.*{second.daemon.url}"):
        await rig.device(invite=tuple(expired))


def test_a_get_finishes_from_another_edge_when_its_own_is_killed():
    run_isolated("benchmarks.failover", "--size", "1500000", "--links", "multicast")


async def test_a_device_leaves_an_edge_that_cannot_read_its_files(rig, edges, monkeypatch):
    monkeypatch.setattr(connection, "UNREADABLE_SECONDS", 0.2)
    rig.publish({"film": noise(500_000)})
    edges.publish()
    blind, sound = await edges.start(), await edges.start()

    def fail(item):
        raise Unavailable("the bucket does not answer")

    monkeypatch.setattr(blind.daemon._supply._source, "open", fail)
    device = await rig.device(invite=(edges.invite(blind), edges.invite(sound)))
    await device.get("film")
    assert (device.files()["film"], device.stats().origin) == (noise(500_000), sound.stats().url)
