"""How busy the headline site's link stays with 300 ms of delay each way, in simulation.

Busy is the time that the packets take at the link's rate, over the time from the first request's
arrival at the origin to the last packet.
"""

import sys

from benchmarks.simulation.network import Hop
from benchmarks.simulation.world import World
from benchmarks.testbed.figures import at_least
from benchmarks.testbed.filled_sites import FILE_BYTES
from cachedaemon_origin.delivery.scheduler import Timing

RATE = 50e6 / 8
DELAY = 0.3
GOAL = 85


def busy_percent(world: World, rate: float, delay: float) -> float:
    """For a world whose first request was made at time 0."""
    return 100 * world.link_bytes / rate / (world.sent[-1].time - delay)


def measure(timing: Timing, loss: float) -> bool:
    world = World(0, [FILE_BYTES] * 20, timing, delay=DELAY, link=Hop(capacity=1.01 * RATE))
    for number in range(20):
        world.add_device(64, Hop(loss=loss)).get(number)
    world.run()
    for number, device in enumerate(world.devices.values()):
        if device.output(number) != world.library.data[number]:
            sys.exit(f"device {number} has a wrong file")
    figure = at_least("% busy", busy_percent(world, RATE, DELAY), GOAL)
    print(
        f"--max-delay {timing.max_delay:g}s, loss {loss:.0%}: {figure}, "
        f"link load {world.link_bytes / FILE_BYTES:.3f}, {world.clock.now:.1f} s",
        flush=True,
    )
    return figure.met


if __name__ == "__main__":
    cases = [(Timing(10, 60, RATE), 0), (Timing(0.03, 2, RATE), 0), (Timing(10, 60, RATE), 0.02)]
    sys.exit(0 if all([measure(*case) for case in cases]) else 1)  # noqa: C419
