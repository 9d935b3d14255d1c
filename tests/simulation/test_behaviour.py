"""What the scheduler promises. Every time here is simulated."""

import pytest

from benchmarks.delay import busy_percent
from benchmarks.simulation.network import Hop
from benchmarks.simulation.world import World
from cachedaemon_origin.delivery.scheduler import Timing

MB = 1_000_000
USUAL = Timing(gather=0.03, max_delay=2, rate=MB)
PATIENT = Timing(gather=10, max_delay=60, rate=MB)
UNTOLD = Timing(gather=0.03, max_delay=2, rate=None)


def one_file_each(count, size, timing, level=0, hop=Hop, **conditions):
    world = World(1, [size] * count, timing, **conditions)
    devices = [world.add_device(level, hop()) for _ in range(count)]
    for number, device in enumerate(devices):
        device.get(number)
    return world, devices


def rate_between(world, start, end):
    return sum(sent.link_bytes for sent in world.sent if start <= sent.time < end) / (end - start)


def test_a_lone_request_starts_at_once():
    world = World(1, [1000], USUAL)
    device, _ = world.add_device(0), world.add_device(0)
    device.get(0)
    world.run()
    assert device.finished[0] < 0.1


def test_gathering_ends_once_everyone_has_asked():
    world = World(1, [100_000] * 2, PATIENT)
    early, late = world.add_device(160), world.add_device(160)
    early.get(0)
    world.clock.after(3, late.get, 1)
    world.run(at_least=3)
    assert 3 < world.sent[0].time < 3.1


@pytest.mark.parametrize("same_device", [True, False])
@pytest.mark.parametrize("loss", [0, 0.1])
def test_a_small_file_does_not_wait_behind_a_large_one(same_device, loss):
    world = World(1, [8 * MB, 40_000], USUAL)
    first = world.add_device(0, Hop(loss=loss))
    second = first if same_device else world.add_device(0, Hop(loss=loss))
    first.get(0)
    world.clock.after(1, second.get, 1)
    world.run(at_least=1)
    assert second.finished[1] < 1 + USUAL.max_delay < first.finished[0] / 2


def test_devices_get_fair_portions_however_much_they_ask_for():
    world = World(1, [2 * MB] * 4, USUAL)
    greedy, modest = world.add_device(0), world.add_device(0)
    for number in range(3):
        greedy.get(number)
    modest.get(3)
    world.run()
    assert modest.finished[3] < 1.2 * 2 * 2


def test_cancelling_stops_the_traffic():
    world, (device,) = one_file_each(1, 8 * MB, USUAL)
    world.clock.after(1, device.cancel, 0)
    world.clock.run(10)
    assert world.sent[-1].time < 1.3


def test_one_repair_mends_different_losses_with_few_reports():
    world = World(1, [2 * MB], PATIENT)
    devices = [world.add_device(0, Hop(loss=0.05)) for _ in range(8)]
    for device in devices:
        device.get(0)
    world.run()
    assert world.link_bytes < 1.22 * 2 * MB  # Each device's losses by themselves: 1.47.
    assert world.reports <= 8 * 5
    assert not any(device.counters.bytes_from_https for device in devices)


def test_a_slow_device_is_moved_and_does_not_set_the_pace():
    clean, _ = one_file_each(6, 2 * MB, USUAL, level=64)
    clean.run()
    world, (slow, *others) = one_file_each(6, 2 * MB, USUAL, level=64)
    slow.hop.capacity = MB / 10
    world.run()
    assert "lost" in slow.demotions[0]
    assert not any(device.demotions for device in others)
    assert world.clock.now < 1.1 * clean.clock.now


def test_a_device_that_stops_answering_holds_nobody_up():
    world, (frozen, other) = one_file_each(2, MB, USUAL)
    world.clock.after(0.5, setattr, frozen, "send", lambda message: None)
    frozen.hop.loss = other.hop.loss = 0.05
    world.run()
    assert other.finished[1] < 3
    assert frozen.demotions == ["it stopped reporting"]


@pytest.mark.parametrize("loss", [0, 0.02])
def test_the_link_stays_busy_despite_a_long_delay(loss):
    world, _ = one_file_each(6, 5 * MB, USUAL, level=64, hop=lambda: Hop(loss=loss), delay=0.3)
    world.run()
    assert busy_percent(world, MB, 0.3) >= 85


def test_a_given_rate_is_never_passed():
    world, _ = one_file_each(3, 2 * MB, USUAL)
    world.run()
    assert all(0.97 * MB < rate_between(world, t, t + 1) < 1.02 * MB for t in range(1, 5))


@pytest.mark.parametrize("capacity", [0.25 * MB, 2 * MB, 10 * MB])
@pytest.mark.parametrize(("delay", "loss"), [(0.002, 0), (0.002, 0.05), (0.05, 0.01)])
def test_without_a_rate_the_origin_finds_what_the_link_carries(capacity, delay, loss):
    size = int(capacity * 2.5)
    world, _ = one_file_each(3, size, UNTOLD, delay=delay, link=Hop(capacity, loss=loss))
    world.run()
    ideal = 3 * size * 1.055 / (1 - loss)
    assert world.clock.now < 1.4 * ideal / capacity
    assert world.link_bytes < 1.3 * ideal


def test_the_rate_follows_a_link_down_and_up_again():
    world, _ = one_file_each(2, 25 * MB, UNTOLD, link=Hop(4 * MB))
    world.clock.after(3, setattr, world.link, "capacity", MB)
    world.clock.after(8, setattr, world.link, "capacity", 4 * MB)
    world.run()
    assert 0.75 * MB < rate_between(world, 5, 8) < 1.1 * MB
    assert rate_between(world, 11, 13) > 3.2 * MB


def test_busy_devices_are_not_taken_for_a_full_link():
    world, _ = one_file_each(12, MB, UNTOLD, 64, lambda: Hop(pauses=0.1), link=Hop(MB))
    world.run()
    assert world.clock.now < 1.3 * world.link_bytes / MB < 6


def test_a_first_device_that_is_busy_does_not_slow_the_start_for_the_rest():
    world = World(1, [3 * MB] * 6, UNTOLD, link=Hop(5 * MB))
    first, *others = [world.add_device(64) for _ in range(6)]
    first.get(0)
    world.clock.after(0.06, setattr, first.hop, "pauses", 0.3)
    world.clock.after(1, setattr, first.hop, "pauses", 0)
    for number, device in enumerate(others, 1):
        world.clock.after(1, device.get, number)
    world.run(at_least=1)
    assert rate_between(world, 1.8, 2.2) > 4 * MB


@pytest.mark.parametrize(("capacity", "whole"), [(4 * MB, True), (0.2 * MB, False)])
def test_the_first_round_is_long_unless_the_link_proves_slow(capacity, whole):
    world, _ = one_file_each(2, 2 * MB, Timing(0.03, 0.15, None), link=Hop(capacity))
    world.clock.run(0.1)
    first = world.scheduler.sending[0]
    world.clock.run(2)
    assert len(first.plan.kinds) > 2 * 1400  # All of both files.
    assert (first.stop == len(first.plan.kinds)) == whole


def test_a_file_that_a_crowd_wants_is_sent_once():
    world = World(1, [300_000], PATIENT)
    for device in [world.add_device(64) for _ in range(150)]:
        device.get(0)
    world.run()
    assert world.link_bytes < 0.95 * 300_000


def test_a_newcomer_to_a_crowd_joins_within_the_max_delay():
    world = World(1, [30_000] * 200 + [1000], Timing(0.03, 1, MB))
    for number in range(200):
        world.add_device(0).get(number)
    late = world.add_device(0)
    world.clock.after(1, late.get, 200)
    world.clock.run(1 + 1 + 0.5)
    assert late.satisfied
    assert sum(not device.satisfied for device in world.devices.values()) > 64


@pytest.mark.parametrize("idle_devices", [0, 1])
def test_requests_that_come_in_a_rush_cost_what_gathered_ones_do(idle_devices):
    def delivery(timing):
        world = World(1, [MB] * 8, timing)
        devices = [world.add_device(64) for _ in range(8 + idle_devices)]
        for number, device in enumerate(devices[:8]):
            world.clock.after(0.1 * number, device.get, number)
        world.run(at_least=1)
        return sum(sent.link_bytes for sent in world.sent), max(sent.time for sent in world.sent)

    (size, end), (least, soonest) = delivery(USUAL), delivery(Timing(0.75, 60, MB))
    assert size < 1.06 * least
    assert end < soonest + 0.6


def test_packets_held_for_decoding_are_kept_when_the_link_changes():
    def gained(flushed):
        world, (device, *_) = one_file_each(4, MB, PATIENT, level=128)
        world.clock.run(0.2)
        before = device.counters.bytes_from_packets
        device.flush() if flushed else world.disconnect(device)
        return device.counters.bytes_from_packets - before

    assert gained(flushed=False) == gained(flushed=True) > 0
