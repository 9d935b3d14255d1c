"""Listing, pausing, resuming and cancelling, while an origin that is away holds them open."""

import asyncio

import pytest

from cachedaemon.device.files import downloads
from cachedaemon.errors import UserError
from tests.rig import until


@pytest.fixture
async def site(rig):
    rig.publish({name: name.encode() for name in "abc"})
    origin, device = await rig.origin(), await rig.device()
    await origin.stop()
    return origin, device


def states(device):
    return {each.path: each.state for each in device.stats().downloads}


async def test_those_in_the_background_are_bounded_and_outlive_a_restart(site, monkeypatch):
    origin, device = site
    monkeypatch.setattr(downloads, "MOST_IN_BACKGROUND", 2)
    assert [device.daemon.downloads.start([path]) for path in "aab"] == [1, 1, 2]
    with pytest.raises(UserError, match="wait for one"):
        device.daemon.downloads.start(["c"])
    assert device.daemon.downloads.steer("paused", ["b"]) == 1
    await device.stop()
    await origin.start()
    await device.start()
    await until(lambda: states(device) == {"a": "done", "b": "paused"})
    assert list(device.files()) == ["a"]
    device.daemon.downloads.steer("running", [])
    await until(lambda: states(device) == {"a": "done", "b": "done"})
    assert device.files() == {"a": b"a", "b": b"b"}


async def test_a_get_says_what_it_waits_for_and_can_be_cancelled_from_elsewhere(site):
    _, device = site
    reports = []
    get = asyncio.create_task(device.daemon.files.get(reports.append, ["a"]))
    await until(lambda: any("origin" in report.get("waiting", "") for report in reports))
    with pytest.raises(UserError, match="no download '7'"):
        device.daemon.downloads.steer("cancelled", ["7"])
    device.daemon.downloads.steer("cancelled", ["1"])
    with pytest.raises(UserError, match="cancelled"):
        await get
    assert (states(device), device.stats().transfers) == ({}, [])


async def test_a_newer_list_is_refused_and_a_damaged_one_passed_over(site):
    _, device = site
    await device.stop()
    (saved := device.settings.state / "downloads.json").write_text('{"format": 2}')
    with pytest.raises(UserError, match="newer release"):
        await device.start(ready=False)
    saved.write_text("[")
    await device.start(ready=False)
    assert states(device) == {}


async def test_a_paused_download_shows_its_progress_after_a_restart(site):
    _, device = site
    device.daemon.downloads.start(["a"])
    await until(lambda: device.stats().downloads[0].size)
    device.daemon.downloads.steer("paused", [])
    await device.stop()
    await device.start(ready=False)
    (shown,) = device.stats().downloads
    assert (shown.state, shown.size) == ("paused", 1)
