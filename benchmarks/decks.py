"""Compare dealt caches with random ones over a grid of sites, by the real placement and planner.

Every device wants a different file, from a random block on. Slots are dealt as the origin deals
them. No bytes move. A point is drawn again until it is three standard errors under the bound,
or that error is under 0.2%.

Usage: python -m benchmarks.decks [--large] [--seed N]
"""

import argparse
import itertools
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.testbed.figures import at_most
from cachedaemon.cells.geometry import BLOCK_CELLS, FULL_LEVEL
from cachedaemon.cells.seeds import DECK_BITS, Slot
from cachedaemon.coding import placement
from cachedaemon.coding.planner import Demand, plan
from cachedaemon.coding.policy import Policy
from cachedaemon_origin.access.dealing import free_slot

BOUND = 1.02
SIZES = [2, 3, 4, 5, 8, 13, 20, 24, 25, 40, 64]
PRESENT = [2, 4, 8, 20, 40, 64]
LEVELS = [8, 26, 64, 128, 192]
LENGTHS = [256, 2_048, 16_384]
# Rounds of more cells than this, over all devices, take most of the time, and wait for --large.
SMALL_ROUND = 140_000
LEAST_DRAWS, MOST_DRAWS = 3, 200


class Site(NamedTuple):
    present: int
    level: int
    cells: int


def draw_seeds(random: np.random.Generator, present: int, size: int | None) -> list[int]:
    """The slots of a site of this size, or random seeds if there is none."""
    if size is None:
        return [int(seed) for seed in random.integers(1 << 63, size=present)]
    slots: list[Slot] = []
    for _ in range(present):
        slots.append(free_slot(size, slots))
    numbers = {slot.deck: int(random.integers(1 << DECK_BITS)) for slot in slots}
    return [slot._replace(deck=numbers[slot.deck]).seed for slot in slots]


def draw_load(random: np.random.Generator, site: Site, size: int | None) -> float:
    length = site.cells // BLOCK_CELLS
    blocks = np.arange(site.present * length)
    seats, places = np.divmod(blocks, length)
    ids = [random.bytes(32) for _ in range(site.present)]
    holders = placement.holders(
        draw_seeds(random, site.present, size),
        np.full((site.present, len(blocks)), site.level),
        [content for content in ids for _ in range(length)],
        (random.integers(1024, size=site.present)[seats] + places).tolist(),
    )
    lacking = holders >> seats.astype(np.uint64)[:, None] & np.uint64(1) == 0
    wanted = np.packbits(lacking, axis=1, bitorder="little").view(np.uint64)
    demand = Demand(seats, blocks, seats, places * BLOCK_CELLS, wanted, holders)
    cached_files = site.present * site.level / FULL_LEVEL
    return len(plan(demand, Policy.CHEAPEST, cached_files).kinds) / site.cells


def ratios(random: np.random.Generator, site: Site) -> Iterator[float]:
    """For each size of deck, the mean dealt load over the mean random one."""
    undealt: list[float] = []
    for size in SIZES:
        dealt: list[float] = []
        while len(dealt) < MOST_DRAWS:
            dealt.append(draw_load(random, site, size))
            if len(undealt) < len(dealt):
                undealt.append(draw_load(random, site, None))
            if len(dealt) >= LEAST_DRAWS:
                ratio = np.mean(dealt) / np.mean(undealt)
                variance = sum(np.var(each, ddof=1) / len(each) for each in (dealt, undealt))
                error = np.sqrt(variance) / np.mean(undealt)
                if ratio + 3 * error < BOUND or error < 0.002:
                    break
        yield float(ratio)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true", help="add long rounds of many devices")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("Dealt load over random load, for each size of deck")
    print("Present  Level  Cells" + "".join(f"{size:>7}" for size in SIZES))
    found = []
    for cells, present, level in itertools.product(LENGTHS, PRESENT, LEVELS):
        if options.large or present * cells <= SMALL_ROUND:
            site = Site(present, level, cells)
            row = list(ratios(np.random.default_rng([options.seed, *site]), site))
            figures = "".join(f"{ratio:7.3f}" for ratio in row)
            print(f"{present:7}{level:7}{cells:7}{figures}", flush=True)
            found += row
    print(f"{len(found)} points: at best {min(found):.3f}, and {np.mean(found):.3f} on average")
    worst = at_most("dealt load over random load, at worst", max(found), BOUND)
    print(worst)
    sys.exit(0 if worst.met else 1)


if __name__ == "__main__":
    main()
