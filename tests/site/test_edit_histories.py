"""Random histories of a catalog, followed by devices that are off for some of its editions."""

import random

import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.unpacking import frames
from cachedaemon_origin.packing import upkeep
from tests.editions import cost, edited, packed, prose
from tests.rig import noise

EDITIONS = 8
SIZES = (0, 1, 700, 20_000, 128 << 10, (128 << 10) + 1, BLOCK_BYTES, 5 * BLOCK_BYTES + 3)


class History:
    def __init__(self, seed):
        self.rng, self.files, self.past, self.serial = random.Random(seed), {}, [], 0
        for _ in range(10):
            self.add()

    def add(self, _=None):
        self.serial += 1
        make = self.rng.choice([prose, prose, noise])
        name = f"2026-01-01/{'abcdefghijklmnopqrstuvwxyz'[self.serial % 26]}-1.{self.serial}.dat"
        self.files[name] = make(self.rng.choice(SIZES), self.rng.random())

    def edit(self, path):
        self.files[path] = edited(self.files[path], self.rng.random(), self.rng.choice([1, 3, 50]))

    def insert(self, path):
        data, more = self.files[path], prose(self.rng.randrange(150_000), self.rng.random())
        at = self.rng.choice([0, len(data) // 2, len(data)])
        self.files[path] = data[:at] + more + data[at:]

    def cut(self, path):
        self.files[path] = self.files[path][len(self.files[path]) // 3 :]

    def new_version(self, path):
        self.edit(path)
        self.files[f"{path.rpartition('-')[0]}-2.{len(self.past)}.dat"] = self.files.pop(path)

    def new_date(self, path):
        self.files[f"2026-02-{len(self.past):02}/{path.partition('/')[2]}"] = edited(
            self.files[path]
        )

    def move(self, path):
        self.files[f"moved/{len(self.past)}x-1.dat"] = self.files.pop(path)

    def delete(self, path):
        del self.files[path]

    def revert(self, path):
        self.files[path] = self.rng.choice(self.past).get(path, self.files[path])

    def advance(self):
        self.past.append(dict(self.files))
        steps = [self.edit] * 4 + [self.revert] * 2 + [self.add, self.insert, self.cut]
        steps += [self.new_version, self.new_date, self.move, self.delete]
        for _ in range(6):
            self.rng.choice(steps)(self.rng.choice(sorted(self.files)))


def first_copy(files):
    """Each file compressed alone, and a request for it."""
    return sum(min(len(frames.compress(data, level=3)), len(data)) + 1000 for data in files)


@pytest.mark.parametrize("seed", range(2))
async def test_every_byte_is_right_and_never_costs_much_more_than_a_first_copy(
    rig, monkeypatch, seed
):
    monkeypatch.setattr(upkeep, "_REST_FACTOR", 0)
    history, origin = History(seed), await rig.origin()
    devices = [await rig.device(cache_size=size) for size in (0, 0, 1 << 19)]
    for edition in range(EDITIONS):
        before = rig.files()
        for path in before.keys() - history.files.keys():
            (rig.catalog / path).unlink()
        rig.publish({p: data for p, data in history.files.items() if before.get(p) != data})
        await packed(origin, *devices)
        if is_last := edition == EDITIONS - 1:
            devices.append(await rig.device())
        for device in devices:
            if device.settings.cache_size and history.rng.random() < 0.5:
                await device.fill()
            if is_last or history.rng.random() < 0.4:
                spent = await cost(origin, device.get("."))
                assert device.files().items() >= history.files.items()
                assert spent < 1.3 * first_copy(history.files.values())
                assert device.counters.blocks_rejected == 0
        history.advance()
