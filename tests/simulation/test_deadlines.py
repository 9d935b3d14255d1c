"""Blocks that are needed soon, beside devices that want much and can wait."""

from benchmarks.simulation.world import World
from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.protocol.messages import Deadline, Want
from cachedaemon_origin.delivery.scheduler import Timing

RATE, BLOCKS = 600e3, 12


def evening(viewers, bulk, pace):
    """Viewers start at 2 s, on a link that is busy already."""
    sizes = [BLOCKS * BLOCK_BYTES] * (viewers + bulk)
    world = World(1, sizes, Timing(0.03, 2, RATE))
    devices = [world.add_device(64) for _ in sizes]
    for number in range(viewers, len(sizes)):
        devices[number].get(number)
    world.clock.run(2)
    for number, viewer in enumerate(devices[:viewers]):
        viewer.get(number)
        viewer.send(Want([], gather=False, deadlines=[Deadline(number, 0, BLOCKS, 2000, 0, pace)]))
    return world, devices


def test_a_viewer_is_never_late_and_its_packets_still_serve_the_others():
    pace = 250_000
    world, (viewer, *others) = evening(1, 5, pace)
    world.run(at_least=3)
    for block in range(BLOCKS):
        assert viewer.block_times[0, block] < 4 + block * BLOCK_BYTES / pace
    unhurried, _ = evening(0, 6, None)
    unhurried.run()
    assert world.link_bytes < 1.15 * unhurried.link_bytes
    assert not any(device.wrong_blocks for device in (viewer, *others))


def test_viewers_of_unknown_rate_share_the_link_and_a_download_still_moves():
    world, (first, second, download) = evening(2, 1, None)
    world.clock.run(12)
    counts = [len(device.block_times) for device in (first, second)]
    assert min(counts) > max(counts) / 2 >= 4
    assert max(download.block_times.values()) > 3
