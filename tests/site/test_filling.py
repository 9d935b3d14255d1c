import asyncio
import time
from contextlib import asynccontextmanager

import msgspec
import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.cli.stats_text import fill_state, transfer_table
from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.filling import filler, steps
from cachedaemon.device.uplink import Uplink
from cachedaemon.host.settings.off_peak import ALWAYS, parse_schedule
from tests.rig import noise

FILES = {name: noise(n * BLOCK_BYTES, name) for name, n in {"a": 1, "b": 2, "c": 3}.items()}
QUARTER = 6 * BLOCK_BYTES // 4


class Window:
    """A schedule that the test opens and closes."""

    def __init__(self):
        self.open = False
        self.looks = 0

    def is_open(self, now):
        self.looks += 1
        return self.open

    def next_open(self, now):
        return None


@pytest.fixture
async def origin(rig, monkeypatch):
    monkeypatch.setattr(filler, "_WINDOW_POLL", 0.01)
    monkeypatch.setattr(filler, "_MOST_SPREAD", 0)
    rig.publish(FILES)
    return await rig.origin()


@pytest.fixture
def before_request(monkeypatch):
    """Functions to call, with the pieces, before each request of a fill."""
    hooks, cells = [], Uplink.cells

    def watched(uplink, asked, fill):
        for hook in hooks if fill else ():
            hook(asked)
        return cells(uplink, asked, fill)

    monkeypatch.setattr(Uplink, "cells", watched)
    return hooks


def levels(device):
    return [
        device.daemon.cache.level(c.id) for c in device.daemon.catalog.manifest.contents.values()
    ]


async def rest(rig, window):
    """Long enough for the filler to have looked at the window a few times."""
    looks = window.looks
    await rig.until(lambda: window.looks > looks + 2)


async def test_filling_keeps_to_its_window_and_resumes(rig, origin, before_request, monkeypatch):
    monkeypatch.setattr(steps, "_REQUEST_BYTES", 1)
    window, requests = Window(), []
    device = await rig.device(cache_size=QUARTER, off_peak=window)
    await rest(rig, window)
    assert origin.counters.fill_bytes == origin.counters.https_bytes == 0

    def close_after_the_first_file_of_the_second_step(asked):
        ((content, block, _),) = asked
        requests.append(window.open)
        if len(requests) > 6 and (block + 1) * BLOCK_BYTES == content.size:
            window.open = False

    before_request.append(close_after_the_first_file_of_the_second_step)
    window.open = True
    await rig.until(lambda: not window.open and not device.stats().cache.filling)
    await rest(rig, window)
    assert all(requests)
    assert 0 < device.stats().cache.bytes == device.counters.bytes_filled < QUARTER

    before_request.clear()
    await device.restart()
    window.open = True
    await rig.until(lambda: device.stats().cache.bytes == QUARTER)
    assert device.counters.bytes_filled == QUARTER
    assert await device.verify() == {"checked": QUARTER, "damaged": 0}


async def test_all_files_rise_together(rig, origin, before_request, monkeypatch):
    monkeypatch.setattr(steps, "_STEP_BYTES", 30_000)
    window, seen = Window(), []
    device = await rig.device(cache_size=QUARTER, off_peak=window)
    before_request.append(lambda asked: seen.append(levels(device)))
    window.open = True
    await rig.until(lambda: levels(device) == [64] * 3)
    assert max(max(each) - min(each) for each in seen) <= 64 // 4


async def test_a_fill_follows_a_catalog_that_changes_under_it(rig, origin, monkeypatch):
    window = Window()
    device = await rig.device(cache_size=QUARTER, off_peak=window)
    monkeypatch.setattr(Wants, "is_downloading", True)
    window.open = True
    await rig.until(lambda: device.stats().cache.filling)
    (rig.catalog / "c").unlink()
    await origin.rescan()
    await rig.until(lambda: device.stats().catalog_files == 2)
    assert (await device.fill())["level"] == 128


async def test_filling_keeps_to_its_own_rate(rig, origin):
    device = await rig.device(cache_size=QUARTER, fill_rate=QUARTER * 2)
    start = time.monotonic()
    assert (await device.fill())["bytes"] == QUARTER
    assert time.monotonic() - start >= 0.39  # Half a second, less the pacer's slack.
    await device.restart(fill_rate=1)
    await device.get(".")
    assert device.files() == FILES


async def test_filling_waits_for_delivery(rig, origin, monkeypatch):
    window, released = Window(), asyncio.Event()
    device = await rig.device(cache_size=QUARTER, off_peak=window)
    cells = device.daemon.uplink.cells

    @asynccontextmanager
    async def held_back(asked, fill):
        if not fill:
            await released.wait()
        async with cells(asked, fill) as answers:
            yield answers

    monkeypatch.setattr(device.daemon.uplink, "cells", held_back)
    getting = asyncio.create_task(device.get("c"))
    await rig.until(lambda: device.daemon.wants.is_downloading)
    window.open = True
    await rig.until(lambda: device.stats().cache.filling)
    await rest(rig, window)
    assert origin.counters.fill_bytes == 0
    released.set()
    await getting
    await rig.until(lambda: device.stats().cache.bytes == QUARTER)
    assert device.files() == rig.files("c")


async def test_a_new_cache_size_moves_only_the_difference(rig, origin):
    device = await rig.device(cache_size=QUARTER)
    await device.fill()
    await device.restart(cache_size=2 * QUARTER)
    assert (await device.fill())["bytes"] == QUARTER
    sent = origin.counters.fill_bytes
    await device.restart(cache_size=QUARTER // 2)
    assert (await device.fill())["bytes"] == 0
    assert origin.counters.fill_bytes == sent
    assert await device.verify() == {"checked": QUARTER // 2, "damaged": 0}


@pytest.mark.parametrize(
    ("window", "seconds"), [("01:00-01:02", 2), ("01:00-02:00", 60), ("01:00-09:00", 300)]
)
def test_starts_spread_further_in_a_longer_window(window, seconds):
    opening = time.mktime((2030, 1, 15, 1, 0, 0, 0, 0, -1))
    assert filler.start_spread(parse_schedule(window), opening) == seconds


async def test_a_device_waits_for_its_own_moment_in_a_new_window(rig, origin, monkeypatch):
    monkeypatch.setattr(filler.random, "uniform", lambda low, high: high)
    monkeypatch.setattr(filler, "_MOST_SPREAD", 300)
    window = Window()
    device = await rig.device(cache_size=QUARTER, off_peak=window)
    window.open = True
    for _ in range(2):
        await rest(rig, window)
    assert not device.stats().cache.filling
    assert origin.counters.fill_bytes == 0
    await device.restart(off_peak=ALWAYS)
    await rig.until(lambda: device.stats().cache.bytes == QUARTER)


@pytest.mark.parametrize(("fill_rate", "same"), [(None, True), (2e9, False)])
async def test_a_fill_keeps_to_the_rate_unless_it_has_its_own(rig, monkeypatch, fill_rate, same):
    rig.publish({"film": noise(1 << 20)})
    origin = await rig.origin(rate=1e9, fill_rate=fill_rate)
    outlet, paced = origin.daemon.sessions.outlet, []
    reserve = outlet.fill_pacer.reserve
    monkeypatch.setattr(
        outlet.fill_pacer, "reserve", lambda n, at: paced.append(n) or reserve(n, at)
    )
    await (await rig.device(cache_size=1 << 19)).fill()
    assert (outlet.fill_pacer is outlet.pacer) == same
    assert sum(paced) >= origin.counters.fill_bytes > 400_000


async def test_a_pause_stops_a_fill_and_outlives_a_restart(rig, origin, monkeypatch):
    window = Window()
    device = await rig.device(cache_size=QUARTER, off_peak=window, sync=("nothing",))

    def rows():
        return [row.split()[:2] for row in transfer_table(msgspec.to_builtins(device.stats()))[1:]]

    with monkeypatch.context() as patch:
        patch.setattr(Wants, "is_downloading", True)
        window.open = True
        await rig.until(lambda: rows() == [["fill", "running"]])
        await device.daemon.files.steer(None, "paused", [])
        await rig.until(lambda: not device.stats().cache.filling)
    await device.restart()
    await rest(rig, window)
    assert rows() == [["fill", "paused"], ["sync", "paused"]]
    assert origin.counters.fill_bytes == 0
    await device.daemon.files.steer(None, "running", ["fill"])
    await rig.until(lambda: device.stats().cache.bytes == QUARTER)
    assert device.stats().sync == "paused"


async def test_a_spent_budget_is_named(rig, origin):
    window = Window()
    window.open = True
    device = await rig.device(cache_size=QUARTER, off_peak=window, fill_budget=QUARTER // 2 + 9)
    await rig.until(lambda: device.stats().cache.budget_spent)
    assert "--fill-budget is spent" in fill_state(msgspec.to_builtins(device.stats().cache))
    await device.fill()
    assert not device.stats().cache.budget_spent
