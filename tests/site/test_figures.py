"""What the origin learns from its devices: where their bytes came from, and their troubles."""

import asyncio

import msgspec
import pytest

from cachedaemon.cli.stats_text import stats_lines
from cachedaemon.device import bulletin, standing
from cachedaemon.device.uplink import Uplink
from cachedaemon.protocol.messages import Delivered, Troubled
from cachedaemon_origin.delivery.baselines import Baselines
from cachedaemon_origin.stats import Counters
from tests.rig import noise

FILE = 1 << 20


@pytest.fixture(autouse=True)
def prompt(monkeypatch):
    monkeypatch.setattr(bulletin, "LOOK_SECONDS", 0.02)
    monkeypatch.setattr(bulletin, "GAP_SECONDS", 0.02)


async def told(rig, origin, size):
    await rig.until(lambda: sum(origin.counters.delivered_bytes.values()) == size)
    return origin.counters


async def test_what_neighbours_gave_counts_as_saved(rig):
    rig.publish({"film": noise(FILE)})
    origin = await rig.origin()
    site = [await rig.device(share=rig.address(), cache_size=FILE) for _ in range(2)]
    await site[0].fill()
    await rig.until(lambda: site[1].stats().sharing.held == 1)
    for device in site:
        await device.get("film")
    counters = await told(rig, origin, 2 * FILE)
    assert counters.delivered_bytes == {"cache": FILE, "neighbours": FILE}
    assert (counters.no_cache_bytes, counters.ordinary_cache_bytes) == (2 * FILE, FILE)
    assert "From neighbours" in str(stats_lines(msgspec.to_builtins(origin.stats())))


@pytest.mark.parametrize("relayed", [False, True])
@pytest.mark.parametrize("cache_size", [FILE // 2, FILE])
async def test_cached_bytes_count_once_on_any_link(rig, relayed, cache_size):
    rig.publish({"film": noise(FILE)})
    origin = await rig.origin()
    relay = (await rig.relay()).address if relayed else None
    device = await rig.device(relay=relay, cache_size=cache_size)
    await device.fill()
    await device.get("film")
    await told(rig, origin, FILE)
    await device.restart()
    assert origin.counters.no_cache_bytes == FILE
    assert origin.counters.ordinary_cache_bytes == FILE - device.counters.bytes_from_cache


async def test_an_idle_device_says_nothing_after_connecting(rig, monkeypatch):
    sent = []
    for kind in (Delivered, Troubled):
        monkeypatch.setattr(bulletin, kind.__name__, lambda x, k=kind: sent.append(x) or k(x))
    await rig.origin()
    await rig.device()
    await asyncio.sleep(10 * bulletin.LOOK_SECONDS)
    assert sent == [{}]


def test_a_source_of_a_later_release_counts_as_saved():
    counters, baselines = Counters(), Baselines()
    baselines.see(counters, 10, 4)
    baselines.hear(counters, {"cache": 6, "link": 4, "telepathy": 5})
    assert (counters.no_cache_bytes, counters.ordinary_cache_bytes) == (15, 9)
    assert counters.delivered_bytes == {"cache": 6, "link": 4, "other": 5}


def test_bytes_that_are_told_before_they_are_seen_count_once():
    counters, baselines = Counters(), Baselines()
    baselines.hear(counters, {"cache": 6, "link": 4})
    baselines.see(counters, 10, 4)
    assert (counters.no_cache_bytes, counters.ordinary_cache_bytes) == (10, 4)


async def test_a_trouble_reaches_the_origin_and_goes_with_its_cause(rig):
    rig.publish({"a": b"a"})
    origin = await rig.origin()
    await rig.device(sync=("films/",))

    def trouble():
        return origin.stats().devices[0].trouble

    await rig.until(lambda: "films/" in (trouble() or ""))
    await origin.restart()
    await rig.until(lambda: "films/" in (trouble() or ""))
    rig.publish({"films/b": b"b"})
    await origin.rescan()
    await rig.until(lambda: trouble() is None)


async def test_failing_requests_are_no_trouble_once_nothing_is_wanted(rig, monkeypatch):
    def refuse(*_):
        raise ConnectionResetError

    class Impatient(standing.Record):
        def fails(self, now):
            self.standing = standing.Standing.GIVEN_UP

        def retry_seconds(self, now):
            return 0.02

    monkeypatch.setattr("cachedaemon.device.suppliers.https.Record", Impatient)
    monkeypatch.setattr(Uplink, "cells", refuse)
    rig.publish({"a": b"a"})
    origin = await rig.origin()
    device = await rig.device(cache_size=0)
    getting = asyncio.create_task(device.get("a"))
    await rig.until(lambda: "requests to the origin fail" in str(origin.stats().devices[0].trouble))
    getting.cancel()
    await rig.until(lambda: origin.stats().devices[0].trouble is None)
