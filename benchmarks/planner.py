"""Count the packets that the cover planner and the paper's subset loop need, and time the cover.

Every device wants a different file. Loads are packets over the cells of one file; no bytes move.

Usage: python benchmarks/planner.py [--large]
"""

import argparse
import hashlib
import time

import numpy as np
from numpy.typing import NDArray

from cachedaemon import kernels
from cachedaemon.cells.geometry import BLOCK_CELLS, FULL_LEVEL
from cachedaemon.coding import paper_loads, placement
from cachedaemon.coding.cover import cover

# Devices, the cached fraction, and the cells of one file.
SITES = [
    (2, 0.5, 16_384),
    (8, 0.25, 16_384),
    (20, 0.25, 1_024),
    (20, 0.25, 4_096),
    (20, 0.25, 16_384),
    (20, 0.25, 65_536),
    (20, 0.1, 16_384),
    (20, 0.5, 16_384),
    (63, 0.1, 16_384),
]
LARGE_SITES = [(64, 0.1, 65_536), (64, 0.25, 16_384), (64, 0.25, 65_536)]
HEADINGS = ["Devices", "Cached", "Cells", "Ordinary", "Textbook", "Cover", "Limit", "Cells/s"]


def wanted_cells(
    devices: int, level: int, cells: int
) -> tuple[NDArray[np.int64], NDArray[np.uint64]]:
    """The seat and the holders of every cell that a device lacks of its own file."""
    blocks = range(cells // BLOCK_CELLS)
    levels = np.full((devices, len(blocks)), level)
    lacking = []
    for seat in range(devices):
        contents = [hashlib.sha256(bytes([seat])).digest()] * len(blocks)
        masks = placement.holders(range(devices), levels, contents, blocks).ravel()
        lacking.append(masks[masks & np.uint64(1 << seat) == 0])
    return np.repeat(np.arange(devices), [len(each) for each in lacking]), np.concatenate(lacking)


def textbook_packets(seats: NDArray[np.int64], holders: NDArray[np.uint64]) -> int:
    """The paper's delivery: for each subset of devices, one XOR padded to its longest part."""
    parts = [
        np.unique(holders[seats == seat] | np.uint64(1 << seat), return_counts=True)
        for seat in np.unique(seats).tolist()
    ]
    subsets, which = np.unique(np.concatenate([each for each, _ in parts]), return_inverse=True)
    longest = np.zeros(len(subsets), np.int64)
    np.maximum.at(longest, which, np.concatenate([lengths for _, lengths in parts]))
    return int(longest.sum())


def measure(devices: int, fraction: float, cells: int) -> list[str]:
    level = round(fraction * FULL_LEVEL)
    seats, holders = wanted_cells(devices, level, cells)
    began = time.process_time()
    packets = len(cover(seats, holders).recipients)
    seconds = time.process_time() - began
    counts = (len(seats), textbook_packets(seats, holders), packets)
    return [
        str(devices),
        str(fraction),
        f"{cells:,}",
        *(f"{count / cells:.2f}" for count in counts),
        f"{paper_loads.xor(devices, FULL_LEVEL, level):.2f}",
        f"{len(seats) / seconds:,.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true", help="add the largest possible rounds")
    sites = SITES + LARGE_SITES if parser.parse_args().large else SITES
    print(f"Kernels: {kernels.NAME}")
    print("".join(f"{heading:>11}" for heading in HEADINGS))
    for site in sites:
        print("".join(f"{field:>11}" for field in measure(*site)), flush=True)


if __name__ == "__main__":
    main()
