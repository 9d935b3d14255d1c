"""Compare the advised placement with the even level and a most-popular cache, by the real planner.

Every device asks for one file, by Zipf's law, and one round under `cheapest` serves them all. A
load is packets over the cells of one file; no bytes move. All placements get the same requests,
until the standard error of the comparison is under 1%, or the advice leads by four such errors.

Usage: python -m benchmarks.placement [--files N] [--cells N] [--seed N]
"""

import argparse
import hashlib
import itertools
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from benchmarks.testbed.figures import Figure, at_most
from cachedaemon.cells.geometry import BLOCK_CELLS, CELL_BYTES, FULL_LEVEL
from cachedaemon.coding import placement
from cachedaemon.coding.planner import Demand, plan
from cachedaemon.coding.policy import Policy
from cachedaemon.levels.advice import advise

EXPONENTS = [0, 0.4, 0.8, 1.2, 1.6]
FRACTIONS = [0.01, 0.03, 0.1, 0.25, 0.5]
DEVICES = [2, 5, 10, 20, 60]
BATCH, MOST_TRIALS = 24, 2400


def zipf(files: int, exponent: float) -> NDArray[np.float64]:
    weights = np.arange(1.0, files + 1) ** -exponent
    return weights / weights.sum()


def round_load(
    requests: Sequence[int], levels: NDArray[np.integer], cells: int, seeds: Sequence[int] = ()
) -> float:
    """The load of a round in which device d wants `requests[d]`, and holds `levels[d, file]`."""
    devices, length = len(requests), cells // BLOCK_CELLS
    files, which = np.unique(requests, return_inverse=True)
    ids = [hashlib.sha256(b"%d" % file).digest() for file in files.tolist()]
    holders = placement.holders(
        seeds or range(devices),
        np.repeat(levels[:, files], length, axis=1),
        [content for content in ids for _ in range(length)],
        list(range(length)) * len(files),
    )
    seats, places = np.divmod(np.arange(devices * length), length)
    blocks = which[seats] * length + places
    lacking = holders[blocks] >> seats.astype(np.uint64)[:, None] & np.uint64(1) == 0
    wanted = np.packbits(lacking, axis=1, bitorder="little").view(np.uint64)
    demand = Demand(seats, blocks, which[seats], places * BLOCK_CELLS, wanted, holders)
    return len(plan(demand, Policy.CHEAPEST, levels[0].sum() / FULL_LEVEL).kinds) / cells


@dataclass(frozen=True)
class Comparison:
    levels: NDArray[np.uint16]
    # One row for each trial: the loads of the advice, the even level and the most-popular cache.
    loads: NDArray[np.float64]

    @property
    def rival(self) -> NDArray[np.float64]:
        return min(self.loads[:, 1], self.loads[:, 2], key=np.mean)

    @property
    def ratio(self) -> float:
        return float(self.loads[:, 0].mean() / self.rival.mean())

    @property
    def error(self) -> float:
        residuals = self.loads[:, 0] - self.ratio * self.rival
        return float(residuals.std(ddof=1) / np.sqrt(len(residuals)) / self.rival.mean())


def compare(
    weights: NDArray[np.float64], cached: int, devices: int, cells: int, seed: int, least: int = 0
) -> Comparison:
    files, size, random = len(weights), cells * CELL_BYTES, np.random.default_rng(seed)
    advised = advise(weights, np.full(files, size), cached * size, devices)
    even = np.full(files, FULL_LEVEL * cached // files, np.uint16)
    popular = np.where(np.arange(files) < cached, FULL_LEVEL, 0).astype(np.uint16)
    placements = [advised, even, popular]
    distinct = {each.tobytes(): np.tile(each, (devices, 1)) for each in placements}
    rows = []
    while True:
        for requests in random.choice(files, (BATCH, devices), p=weights):
            loads = {key: round_load(requests, levels, cells) for key, levels in distinct.items()}
            rows.append([loads[each.tobytes()] for each in placements])
        result = Comparison(advised, np.array(rows))
        # A few trials can miss the rare requests on which two placements differ.
        if len(rows) < max(least, 20 * BATCH // devices) or not result.rival.any():
            continue
        if result.error < max(0.01, (1 - result.ratio) / 4) or len(rows) >= MOST_TRIALS:
            return result


def describe(levels: NDArray[np.uint16]) -> str:
    values, counts = np.unique(levels[levels > 0], return_counts=True)
    return ", ".join(f"{n} at {level}" for level, n in zip(values[::-1], counts[::-1], strict=True))


def headline(seed: int) -> Figure:
    result = compare(zipf(100, 0.8), 25, 20, 16_384, seed, least=96)
    advised, even, popular = result.loads.mean(axis=0)
    print(f"100 files of 16,384 cells, 20 devices, M=25, Zipf 0.8, {len(result.loads)} trials")
    print(f"Advised {advised:.3f} ({describe(result.levels)}), even {even:.3f},", end=" ")
    print(f"most popular {popular:.3f}\n")
    return at_most("Advised load", advised, 3.5)


def grid(files: int, cells: int, seed: int) -> Figure:
    print(f"{files} files of {cells:,} cells")
    print(" Zipf   M/N Devices Trials Advised    Even Popular   Ratio   Error  Files at each level")
    ratios = []
    for exponent, fraction, devices in itertools.product(EXPONENTS, FRACTIONS, DEVICES):
        cached = max(round(fraction * files), 1)
        result = compare(zipf(files, exponent), cached, devices, cells, seed + len(ratios))
        ratios.append(result.ratio)
        figures = (*result.loads.mean(axis=0), result.ratio, result.error)
        print(f"{exponent:5.1f}{fraction:6.2f}{devices:8}{len(result.loads):7}", end="")
        print("".join(f"{each:8.3f}" for each in figures), "", describe(result.levels), flush=True)
    print(f"\nRatio to the better rival: mean {np.mean(ratios):.3f}, best {min(ratios):.3f}")
    return at_most("Worst ratio", max(ratios), 1.03)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", type=int, default=100, help="the grid's catalog")
    parser.add_argument("--cells", type=int, default=1024, help="the length of the grid's files")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if options.files < 2 or options.cells not in range(BLOCK_CELLS, 65_537, BLOCK_CELLS):
        parser.error("give at least 2 files, and a multiple of 256 cells up to 65,536")
    figures = [headline(options.seed), grid(options.files, options.cells, options.seed)]
    print(*figures, sep="\n")
    sys.exit(not all(figure.met for figure in figures))


if __name__ == "__main__":
    main()
