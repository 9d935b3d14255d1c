"""Follow a changing catalog for a month, with the real counts, advice, steering and planner.

Twenty devices have quarter caches of 100 files, which they ask for by Zipf's law (0.8). Each night
a tenth of the files leave, and new ones take their places in the order of popularity, which the
origin is not told. Each day has a few rounds in which all devices ask at once; the peak is the
dearest. The rival is an LRU cache of the same size that starts warm, and whose identical requests
are sent once. Loads and fills are in files; no bytes move.

Usage: python -m benchmarks.month [--budget FILES] [--rounds N] [--cells N] [--seed N]
"""

import argparse
import hashlib
import sys
from collections.abc import Iterator
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray

from benchmarks.placement import round_load, zipf
from benchmarks.testbed.figures import Figure
from cachedaemon.cells.geometry import BLOCK_CELLS, CELL_BYTES, FULL_LEVEL
from cachedaemon.coding import placement
from cachedaemon.levels.advice import advise
from cachedaemon.levels.popularity import Popularity
from cachedaemon.levels.steering import steer

DEVICES, FILES, CACHED, REPLACED = 20, 100, 25, 10
DAY = 86_400
HALF_LIFE = 7 * DAY
HEADINGS = ["Peak", "LRU peak", "Total", "LRU total", "Fill, apart", "Fill, shared", "Kept free"]


@dataclass(frozen=True)
class Day:
    peak: float
    lru_peak: float
    total: float
    lru_total: float
    # The night before: summed over the devices, and with each cell sent once for all.
    fill_apart: float
    fill_shared: float
    kept_free: float


class Lru:
    def __init__(self) -> None:
        self._caches: list[list[str]] = [[] for _ in range(DEVICES)]

    def serve(self, requests: list[str]) -> int:
        """The number of distinct files that the link carries."""
        missed = set()
        for cache, key in zip(self._caches, requests, strict=True):
            if key not in cache:
                missed.add(key)
            cache[:] = [*(each for each in cache if each != key), key][-CACHED:]
        return len(missed)

    def keep_only(self, keys: list[str]) -> None:
        self._caches = [[key for key in cache if key in keys] for cache in self._caches]


def joint_fill(before: NDArray[np.integer], after: NDArray[np.integer], cells: int) -> float:
    """The cells that any device gains, in files."""
    blocks, gained = range(cells // BLOCK_CELLS), 0
    for file in np.flatnonzero((after > before).any(axis=0)).tolist():
        contents = [hashlib.sha256(b"%d" % file).digest()] * len(blocks)
        old, new = (
            placement.holders(range(DEVICES), levels[:, [file] * len(blocks)], contents, blocks)
            for levels in (before, after)
        )
        gained += np.count_nonzero(new & ~old)
    return gained / cells


def month(days: int, rounds: int, cells: int, budget: float, seed: int) -> Iterator[Day]:
    """The first night fills the empty caches. Later ones fetch at most `budget` files a device."""
    random, chances, size = np.random.default_rng(seed), zipf(FILES, 0.8), cells * CELL_BYTES
    keys, sizes = [f"0/{file}" for file in range(FILES)], np.full(FILES, size)
    levels = np.zeros((DEVICES, FILES), np.int64)
    popularity, lru = Popularity(HALF_LIFE), Lru()
    for requests in random.choice(FILES, (200, DEVICES), p=chances):
        lru.serve([keys[file] for file in requests])
    for day in range(days):
        for file in random.choice(FILES, REPLACED if day else 0, replace=False):
            keys[file], levels[:, file] = f"{day}/{file}", 0
        popularity.set_files(keys, day * DAY)
        lru.keep_only(keys)
        weights = popularity.weights(keys, day * DAY)
        advised = advise(weights, sizes, CACHED * size, DEVICES)
        before, allowed = levels, int(budget * size) if day else None
        steered = [steer(held, advised, weights, sizes, CACHED * size, allowed) for held in before]
        levels = np.array(steered, np.int64)
        apart = np.maximum(levels - before, 0).sum() / FULL_LEVEL
        shared, filled = joint_fill(before, levels, cells), levels.sum()
        loads, lru_loads = [], []
        for requests in random.choice(FILES, (rounds, DEVICES), p=chances):
            loads.append(round_load(requests, levels, cells))
            lru_loads.append(lru.serve([keys[file] for file in requests]))
            for held, file in zip(levels, requests, strict=True):
                popularity.count(keys[file], (day + 0.8) * DAY)
                # Having the whole file, a device keeps its advised level as far as room allows.
                held[file] += np.clip(
                    advised[file] - held[file], 0, CACHED * FULL_LEVEL - held.sum()
                )
        kept = (levels.sum() - filled) / FULL_LEVEL
        yield Day(max(loads), max(lru_loads), sum(loads), sum(lru_loads), apart, shared, kept)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--budget", type=float, default=5, help="files a device may fetch a night")
    parser.add_argument("--rounds", type=int, default=5, help="requests a device makes a day")
    parser.add_argument("--cells", type=int, default=16_384, help="the length of a file")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if options.rounds < 1 or options.cells not in range(BLOCK_CELLS, 65_537, BLOCK_CELLS):
        parser.error("give at least 1 round, and a multiple of 256 cells up to 65,536")
    print(" Day" + "".join(f"{heading:>13}" for heading in HEADINGS))
    days = []
    for day in month(30, options.rounds, options.cells, options.budget, options.seed):
        days.append(day)
        print(f"{len(days):4}" + "".join(f"{each:13.2f}" for each in astuple(day)), flush=True)
    means = np.mean([astuple(day) for day in days[1:]], axis=0)
    print("Mean" + "".join(f"{each:13.2f}" for each in means), "(after day 1)")
    worst = max(day.peak / day.lru_peak for day in days[1:])
    print(Figure(f"Peak over LRU's on the worst day {worst:.3f}", "< 1", worst < 1))
    sys.exit(worst >= 1)


if __name__ == "__main__":
    main()
