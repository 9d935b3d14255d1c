"""Downloads and fills on one link."""

import random

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.coding.policy import Policy
from cachedaemon.protocol import messages as m
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.manifest import Entry, Manifest
from cachedaemon_origin.delivery.backlog import Peer
from cachedaemon_origin.delivery.scheduler import Scheduler, Timing
from cachedaemon_origin.stats import Counters

BLOCK = [m.Span(0, 0, 1)]


@pytest.fixture
def scheduler():
    """Two devices are filling, and both want the one block that there is."""
    timing = Timing(gather=0, max_delay=1, rate=1e5)
    scheduler = Scheduler(timing, Policy.XOR, Counters(), random.Random(0).randbytes)
    entry = Entry("film", Content(0, bytes(32), BLOCK_BYTES), 0, False)
    scheduler.set_manifest(Manifest(1, {"film": entry}))
    for device in "ab":
        scheduler.join(Peer(device, ord(device), 0, Levels()), 0)
        scheduler.handle(device, m.Filling(True), 0)
        scheduler.handle(device, m.WantFill(BLOCK), 0)
    return scheduler


def start(scheduler, now):
    round_ = scheduler.draft(now)
    round_.make_plan(scheduler.lane_of(round_).policy)
    scheduler.launch(round_, now)
    return round_


def test_a_download_stops_a_fill_which_then_goes_on_where_it_was(scheduler):
    fill = start(scheduler, 0)
    assert (fill.fill, fill.devices, fill.stop) == (True, 2, 256)
    scheduler.sent(fill, 100, 140_000, 1)
    scheduler.handle("a", m.Want(BLOCK, gather=False), 2)
    download = start(scheduler, 2)
    assert (fill.stop, download.fill, download.stop) == (100, False, 256)
    scheduler.finish(fill, 2)
    scheduler.sent(download, 256, 360_000, 3)
    scheduler.finish(download, 3)
    assert scheduler.draft(3) is None
    scheduler.handle("a", m.Report(download.number, b""), 3)
    rest = start(scheduler, 3)
    assert (rest.fill, rest.stop) == (True, 156)


def test_a_device_that_is_silent_about_its_fill_keeps_its_link(scheduler):
    fill = start(scheduler, 0)
    scheduler.sent(fill, 256, 360_000, 1)
    scheduler.finish(fill, 1)
    scheduler.handle("a", m.Report(fill.number, b""), 1)
    scheduler.outbox.clear()
    scheduler.draft(20)
    assert scheduler.outbox == [("b", m.Company(False, dismissed=True)), ("a", m.Company(False))]
    assert list(scheduler.backlogs) == ["a", "b"]
