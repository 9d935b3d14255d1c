"""Soon after the last fault, the rate and the cost of a cell are normal. Times are simulated."""

from functools import cache

import pytest

from benchmarks.simulation.network import Hop
from benchmarks.simulation.world import World
from cachedaemon_origin.delivery.scheduler import Timing

RATE, SIZE, DEVICES = 100_000, 1_200_000, 4
SOON, STRETCH = 6, 4


def site(told, seed=1):
    timing = Timing(gather=0.03, max_delay=2, rate=RATE if told else None)
    world = World(seed, [SIZE] * DEVICES + [5_000], timing, link=Hop(RATE * (1.1 if told else 1)))
    devices = [world.add_watchful_device(96) for _ in range(DEVICES)]
    for number, device in enumerate(devices):
        device.get(number)
    return world, devices


def spell(world, hop, start, seconds, **fault):
    """Returns when it is over."""
    for name, value in fault.items():
        world.clock.after(start, setattr, hop, name, value)
        world.clock.after(start + seconds, setattr, hop, name, getattr(hop, name))
    return start + seconds


def measure(world, devices, start):
    """The link's rate over a stretch, and its bytes for each byte that the devices gained."""

    def totals():
        for device in devices:
            device.flush()
        counters = [device.counters for device in devices]
        gained = sum(c.bytes_from_packets + c.bytes_from_https for c in counters)
        return world.link_bytes + sum(sent.link_bytes for sent in world.https), gained

    world.clock.run(start)
    before = totals()
    world.clock.run(start + STRETCH)
    sent, gained = (after - earlier for after, earlier in zip(totals(), before, strict=True))
    return sent / STRETCH, sent / gained


@cache
def normal_cost():
    """Of a whole delivery: a round sends its best packets first."""
    world, devices = site(told=True)
    world.run()
    return world.link_bytes / sum(device.counters.bytes_from_packets for device in devices)


def outage(world, devices):
    return spell(world, world.link, 2, 3, loss=1)


def blink(world, devices):
    """Too short for any device to leave the link."""
    return spell(world, world.link, 2, 1, loss=1)


def repeated_outages(world, devices):
    return max(spell(world, world.link, start, 5, loss=1) for start in range(2, 30, 7))


def long_outage(world, devices):
    return spell(world, world.link, 2, 22, loss=1)


def outage_of_one_device(world, devices):
    return spell(world, devices[0].hop, 2, 3, loss=1)


def dip(world, devices):
    return spell(world, world.link, 2, 3, capacity=RATE / 5)


def burst_of_loss(world, devices):
    return spell(world, world.link, 2, 3, loss=0.6)


def crowd_on_https(world, devices):
    crowd = [world.add_watchful_device(0, Hop(loss=1)) for _ in range(20)]
    for device in crowd:
        world.clock.after(1, device.get, DEVICES)
    world.clock.run(1.1)
    while not all(device.satisfied for device in crowd):
        assert world.clock.now < 20
        world.clock.run(world.clock.now + 0.5)
    return world.clock.now


def mixed_links(world, devices):
    for device, loss in zip(devices, (0.02, 0.1, 0.25), strict=False):
        spell(world, device.hop, 0, 6, loss=loss, jitter=0.01)
    world.add_watchful_device(0, Hop(loss=1)).get(DEVICES)
    return max(6, outage(world, devices))


FAULTS = [
    outage,
    blink,
    repeated_outages,
    long_outage,
    outage_of_one_device,
    dip,
    burst_of_loss,
    crowd_on_https,
    mixed_links,
]


@pytest.mark.parametrize("told", [True, False], ids=["told", "untold"])
@pytest.mark.parametrize("fault", FAULTS)
def test_the_link_is_back_to_normal_soon_after(fault, told):
    world, devices = site(told)
    rate, cost = measure(world, devices, fault(world, devices) + SOON)
    assert rate > 0.8 * RATE
    assert cost < 1.25 * normal_cost()
    assert not any(device.wrong_blocks or device.demotions for device in devices)
    if fault is not long_outage:
        assert not any(device.counters.bytes_from_https for device in devices)


@pytest.mark.parametrize("flickers", [False, True])
def test_every_request_ends_though_the_link_never_works_again(flickers):
    world, devices = site(told=True)
    world.clock.run(2)
    world.link.loss = 1
    for start in range(3, 150, 3) if flickers else ():
        spell(world, world.link, start, 0.2, loss=0)
    world.run(150)
    for number, device in enumerate(devices):
        assert device.output(number) == world.library.data[number]


def test_devices_that_return_one_by_one_share_their_first_round():
    world, devices = site(told=True)
    world.clock.run(2)
    for place, device in enumerate(devices):
        device.leave(1 + 0.2 * place)
    world.clock.run(2.9)
    while not world.scheduler.sending:
        world.clock.run(world.clock.now + 0.01)
    assert world.scheduler.sending[0].devices == DEVICES


def test_the_origin_remembers_the_blocks_that_a_returning_device_has():
    world = World(1, [SIZE], Timing(gather=0, max_delay=0.5, rate=RATE))
    device = world.add_device(0)
    device.get(0)
    world.clock.run(5)
    done = set(world.scheduler.backlogs["0"].files[0].done)
    world.disconnect(device)
    world.connect(device)
    world.clock.run(5.1)
    assert world.scheduler.backlogs["0"].files[0].done == done != set()
