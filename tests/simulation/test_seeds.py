"""Whatever the site and its faults, every request ends, with the right bytes."""

import random

import pytest

from benchmarks.simulation.network import Hop
from benchmarks.simulation.world import World
from cachedaemon.cells.geometry import BLOCK_BYTES, CELL_BYTES, GENERATION_BYTES
from cachedaemon.coding.policy import Policy
from cachedaemon_origin.delivery.scheduler import Timing

SIZES = [1, CELL_BYTES, 9000, GENERATION_BYTES + 1, 150_000, BLOCK_BYTES, BLOCK_BYTES + 50_000]
SECONDS = 2


def random_world(seed):
    chance = random.Random(seed)
    crowd = seed % 100 == 0
    rate = 2e6 if crowd else chance.choice([None, 3e5, 2e6])
    world = World(
        seed,
        chance.choices(SIZES, k=chance.randint(1, 5)),
        Timing(chance.choice([0, 0.03, 1]), chance.choice([0.2, 2]), rate),
        delay=chance.choice([0.001, 0.04, 0.3]),
        link=Hop(
            capacity=1e7 if crowd else chance.choice([4e5, 1e7]), loss=chance.choice([0, 0, 0.05])
        ),
        policy=chance.choice([Policy.THRESHOLD, *Policy]),
    )
    files, after = range(len(world.library.data)), world.clock.after
    asked = {}
    for _ in range(70 if crowd else chance.randint(1, 7)):
        hop = Hop(
            loss=chance.choice([0, 0, 0.02, 0.1, 0.5, 1]),
            duplicates=chance.choice([0, 0.1]),
            jitter=chance.choice([0, 0.05]),
        )
        device = world.add_device(chance.choice([0, 20, 64, 128, 200, 256]), hop)
        asked[device] = set(chance.choices(files, k=chance.randint(1, 3)))
        for number in sorted(asked[device]):
            after(chance.choice([0, chance.uniform(0, SECONDS)]), device.get, number)
        moment, fault = chance.uniform(0, SECONDS), chance.random()
        if fault < 0.3:
            after(moment, world.disconnect, device)
            after(moment, device.reboot if fault < 0.15 else lambda: None)
            after(moment + chance.uniform(0, 1), world.connect, device)
        elif fault < 0.4:
            after(moment, device.cancel, asked[device].pop())
    for _ in range(chance.choice([0, 0, 1, 2])):
        after(chance.uniform(0, SECONDS), world.restart_origin)
    return world, asked


@pytest.mark.parametrize("first", range(0, 300, 50))
def test_every_request_ends_with_the_right_bytes(first):
    for seed in range(first, first + 50):
        world, asked = random_world(seed)
        world.run(at_least=SECONDS + 1.5)
        for device, numbers in asked.items():
            assert device.wrong_blocks == 0, seed
            for number in numbers:
                assert device.output(number) == world.library.data[number], seed
        world.clock.run(world.clock.now + 20)
        assert not world.scheduler.busy, seed


def test_a_seed_gives_the_same_run_every_time():
    runs = [random_world(3)[0] for _ in range(2)]
    for world in runs:
        world.run(at_least=SECONDS)
    assert runs[0].sent
    assert runs[0].sent == runs[1].sent
