"""Whatever neighbours do, requests end with the right bytes, and the link carries only the rest."""

import random
from functools import reduce
from operator import or_

import pytest

from benchmarks.simulation.network import Hop
from benchmarks.simulation.sharing import Conduct, SharingDevice, introduce
from benchmarks.simulation.world import World
from cachedaemon.cells.geometry import BLOCK_BYTES, CELL_BYTES, all_cells, block_count, block_size
from cachedaemon.coding.placement import held_mask
from cachedaemon.coding.policy import Policy
from cachedaemon_origin.delivery.scheduler import Timing

FILE = 8 * BLOCK_BYTES
either_link = pytest.mark.parametrize("rounds", [True, False], ids=["rounds", "https"])


def site(levels, rounds=True, seed=1, files=2, **options):
    world = World(seed, [FILE] * files, Timing(0.03, 1, 5e6), **options)
    devices = [SharingDevice(world, level, rounds=rounds) for level in levels]
    introduce(devices)
    return world, devices


def get(world, device, number):
    """Returns the seconds that it took."""
    began = world.clock.now
    device.get(number)
    world.run(began + 60)
    assert device.output(number) == world.library.data[number]
    return device.finished[number] - began


def from_origin(world):
    """In cells."""
    https = sum(device.counters.bytes_from_https for device in world.devices.values())
    return https // CELL_BYTES + world.link_bytes // (CELL_BYTES + 60)


def unheld(world, devices, number):
    content, cells = world.library.contents[number], 0
    for block in range(block_count(content.size)):
        masks = (held_mask(d.peer.seed, content.id, block, d.peer.mean_level) for d in devices)
        cells += (all_cells(block_size(content.size, block)) & ~reduce(or_, masks)).bit_count()
    return cells


@either_link
def test_only_what_nobody_holds_crosses_the_link_and_the_holders_share_the_work(rounds):
    world, devices = site([64] * 8, rounds)
    get(world, devices[0], 0)
    counters = devices[0].counters
    came = counters.bytes_from_https + counters.bytes_from_packets
    assert came == unheld(world, devices, 0) * CELL_BYTES > 0
    assert from_origin(world) < 1.05 * came / CELL_BYTES
    given = [device.counters.bytes_to_neighbours for device in devices[1:]]
    assert max(given) < 1.5 * min(given)


@either_link
@pytest.mark.parametrize(
    "conduct",
    [Conduct(rate=0), Conduct(rate=2e4), Conduct(emptied=True), Conduct(lies=True)],
    ids=str,
)
def test_a_bad_neighbour_costs_under_a_second_once_and_the_link_nothing(rounds, conduct):
    world, (asker, bad, *_) = site([0, 256, 256, 256], rounds)
    bad.conduct = conduct
    assert get(world, asker, 0) < 1
    assert get(world, asker, 1) < 0.15
    assert from_origin(world) == 0
    assert asker.blamed == [bad.peer.id] * conduct.lies


@either_link
def test_the_cells_of_a_dead_sole_holder_come_from_the_origin(rounds):
    world, (asker, dead, good) = site([0, 128, 128], rounds)
    dead.conduct.rate = 0
    world.clock.after(0.2, asker.hang_up, dead)
    get(world, asker, 0)
    assert from_origin(world) < 1.1 * unheld(world, [good], 0)


def test_a_neighbour_that_thaws_is_asked_again():
    world, (asker, frozen) = site([0, 256])
    frozen.conduct.rate = 0
    get(world, asker, 0)
    frozen.conduct, before = Conduct(), from_origin(world)
    world.clock.run(world.clock.now + 1)
    get(world, asker, 1)
    assert from_origin(world) == before


def narrow_site(link_rate, holder_rate):
    world = World(1, [FILE], Timing(0.03, 1, link_rate))
    asker, holder = devices = [SharingDevice(world, level) for level in (0, 256)]
    introduce(devices)
    holder.conduct.rate = holder_rate
    return world, asker, holder


@pytest.mark.parametrize(("link_rate", "holder_rate"), [(6e4, 2.5e5), (1e4, 6e4)])
def test_a_slow_neighbour_is_used_if_the_link_is_slower(link_rate, holder_rate):
    world, asker, _ = narrow_site(link_rate, holder_rate)
    assert get(world, asker, 0) < 1.2 * FILE / holder_rate
    assert from_origin(world) < 1.05 * BLOCK_BYTES / CELL_BYTES  # Sent while the link is measured.


def test_a_slow_neighbour_does_not_hold_up_a_faster_link():
    world, asker, _ = narrow_site(4e5, 6e4)
    assert get(world, asker, 0) < 1 + 1.2 * FILE / 4e5


def test_a_slow_neighbour_that_freezes_is_given_up():
    world, asker, holder = narrow_site(1e5, 2.5e5)
    world.clock.after(5, setattr, holder.conduct, "rate", 0)
    assert get(world, asker, 0) < 5 + 4 + 1.1 * (FILE - 5 * 2.5e5) / 1e5


def test_a_neighbour_that_comes_late_relieves_the_link():
    world = World(1, [FILE], Timing(0.03, 1, 2e5))
    asker, late = SharingDevice(world, 0), SharingDevice(world, 192)
    world.clock.after(0.2, asker.call, late)
    get(world, asker, 0)
    assert from_origin(world) < 1.2 * unheld(world, [late], 0)


@pytest.mark.parametrize("order", [1, -1])
def test_with_no_origin_a_frozen_holder_does_not_hide_a_slow_one(order):
    world, (asker, *holders) = site([0, 256, 256])
    frozen, slow = holders[::order]
    frozen.conduct.rate, slow.conduct.rate = 0, 1.5e5
    asker.set_online(False)
    get(world, asker, 0)


@pytest.mark.parametrize("seed", range(4))
def test_with_no_origin_a_suspect_still_gives_what_it_alone_has(seed):
    world, (asker, _, liar) = site([0, 256, 128], seed=seed)
    liar.conduct.lies = True
    asker.set_online(False)
    get(world, asker, 0)
    assert asker.blamed == [liar.peer.id]


@either_link
def test_an_inquiry_keeps_the_cells_that_the_origin_gave(rounds):
    world, (asker, liar, *honest) = site([0] + [32] * 6, rounds)
    liar.conduct.lies = True
    get(world, asker, 0)
    assert asker.blamed == [liar.peer.id]
    assert from_origin(world) < 1.5 * unheld(world, honest, 0)


@pytest.mark.parametrize("apart", [0, 0.03, 0.3, 2])
@pytest.mark.parametrize("order", [1, -1])
def test_on_https_a_file_that_all_want_crosses_the_link_once(apart, order):
    world, devices = site([0] * 5, rounds=False, files=1)
    for place, device in enumerate(devices[::order]):
        world.clock.after(place * apart, device.get, 0)
    world.run(at_least=5 * apart + 0.1)
    assert all(device.output(0) == world.library.data[0] for device in devices)
    assert from_origin(world) <= FILE / CELL_BYTES * (1 + 1 / 8 * (0 < apart < 0.1))


@pytest.mark.parametrize("fault", ["cancels", "freezes", "goes offline"])
def test_a_follower_goes_on_when_its_leader_stops(fault):
    world, (leader, follower) = site([0, 0], rounds=False, files=1)
    leader.get(0)
    follower.get(0)
    world.clock.run(0.45)
    if fault == "cancels":
        leader.cancel(0)
    leader.set_online(fault == "cancels")
    leader.conduct.rate *= fault != "freezes"
    world.clock.run(2.5)
    assert follower.output(0) == world.library.data[0]


def test_a_player_does_not_wait_for_the_end_of_its_leaders_queue():
    world = World(1, [40 * BLOCK_BYTES], Timing(0.03, 1, None))
    leader, player = devices = [SharingDevice(world, 0, rounds=False) for _ in range(2)]
    introduce(devices)
    leader.get(0)
    player.get(0)
    player.urge(0, 39)
    world.clock.run(2.5)
    assert player.has(0, 39)
    assert not leader.satisfied
    assert player.counters.bytes_from_https == BLOCK_BYTES


@pytest.mark.parametrize("policy", Policy)
def test_rounds_do_not_repair_what_slower_neighbours_are_bringing(policy):
    world, devices = site([48] * 4, files=4, policy=policy)
    for number, device in enumerate(devices):
        device.conduct.rate = 4e5
        device.get(number)
    world.run()
    assert all(d.output(n) == world.library.data[n] for n, d in enumerate(devices))
    assert from_origin(world) < 1.05 * sum(unheld(world, devices, n) for n in range(4))


def random_site(seed):
    chance = random.Random(seed)
    sizes = chance.choices([1, 9000, 150_000, BLOCK_BYTES + 50_000], k=chance.randint(1, 3))
    world = World(
        seed,
        sizes,
        Timing(chance.choice([0, 0.03]), chance.choice([0.2, 2]), chance.choice([3e5, 2e6])),
        delay=chance.choice([0.001, 0.04, 0.3]),
        policy=chance.choice(list(Policy)),
    )
    devices = [
        SharingDevice(
            world,
            chance.choice([0, 20, 64, 128, 256]),
            Hop(loss=chance.choice([0, 0, 0.1, 0.5]), jitter=chance.choice([0, 0.05])),
            rounds=chance.random() < 0.6,
        )
        for _ in range(chance.randint(2, 6))
    ]
    introduce(devices)
    asked, after = {}, world.clock.after
    for device in devices:
        asked[device] = set(chance.choices(range(len(sizes)), k=2))
        for number in sorted(asked[device]):
            after(chance.choice([0, chance.uniform(0, 1)]), device.get, number)
        device.conduct = Conduct(
            chance.choice([2e7, 2e7, 1e5, 0]), chance.random() < 0.2, chance.random() < 0.1
        )
        moment, later, fault = chance.uniform(0, 1), chance.uniform(1, 2), chance.random()
        if fault < 0.2:
            after(moment, device.set_online, False)
            after(later, device.set_online, True)
        elif fault < 0.4:
            for other in devices:
                after(moment, other.hang_up, device)
                after(later, other.call, device)
        elif fault < 0.6:
            after(moment, setattr, device.conduct, "rate", chance.choice([0, 2e7]))
        elif fault < 0.7:
            after(later, device.cancel, asked[device].pop())
    return world, asked


@pytest.mark.parametrize("first", range(0, 100, 50))
def test_every_request_ends_with_the_right_bytes_and_only_liars_are_blamed(first):
    for seed in range(first, first + 50):
        check_site(seed)


def check_site(seed):
    world, asked = random_site(seed)
    world.run(60, at_least=2.1)
    for device, numbers in asked.items():
        assert all(device.output(n) == world.library.data[n] for n in numbers), seed
        assert all(world.devices[name].conduct.lies for name in device.blamed), seed
        assert not device.asking.busy, seed
