"""Which cells a device holds: those whose rank is below its level.

The ranks of a block are a shuffle of 0 to 255 that depends on the seed, the file's content id and
the block number, and on nothing else. Any four ranks in a row lie in four generations, so each is
evenly cached. Caches on disk depend on the shuffles: a change needs a new scheme number.
"""

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from cachedaemon import kernels
from cachedaemon.cells.geometry import BLOCK_CELLS, FULL_LEVEL
from cachedaemon.cells.seeds import Slot, word_of

_deck_table = cache(kernels.deck_table)


@lru_cache(maxsize=1024)
def prepare(seed: int) -> tuple[int, bytes]:
    """Its word and its deck's table. The first seed of each size of deck takes a moment."""
    slot = Slot.of(seed)
    return word_of(seed), _deck_table(slot.size) if slot else b""


def block_ranks(seed: int, content: bytes, block: int) -> bytes:
    """The rank of each of a block's 256 cells."""
    return kernels.block_ranks(*prepare(seed), content, block)


def ranks(seed: int, contents: Sequence[bytes], blocks: Sequence[int]) -> NDArray[np.uint8]:
    """One row of 256 ranks for each pair of content id and block number."""
    rows = bytearray().join(
        kernels.block_ranks(*prepare(seed), content, block)
        for content, block in zip(contents, blocks, strict=True)
    )
    return np.frombuffer(rows, np.uint8).reshape(-1, BLOCK_CELLS)


def held_mask(seed: int, content: bytes, block: int, level: int) -> int:
    """The mask of the cells held at `level`, as if the block were whole."""
    return int.from_bytes(kernels.held_cells(*prepare(seed), content, block, level), "little")


def holders(
    seeds: Sequence[int],
    levels: NDArray[np.integer],
    contents: Sequence[bytes],
    blocks: Sequence[int],
) -> NDArray[np.uint64]:
    """For each block a row of 256 masks, in which bit s says that device s holds the cell.

    `levels[s, i]` is the level of device s in the file of block i.
    """
    if levels.shape != (len(seeds), len(blocks)):
        raise ValueError("expected a level for each seed and block")
    if levels.min(initial=0) < 0 or levels.max(initial=0) > FULL_LEVEL:
        raise ValueError("a level is 0 to 256")
    masks = kernels.holders(
        np.array(list(map(word_of, seeds)), np.uint64).tobytes(),
        [prepare(seed)[1] for seed in seeds],
        levels.astype(np.uint16).tobytes(),
        b"".join(contents),
        np.array(blocks, np.uint64).tobytes(),
    )
    return np.frombuffer(masks, np.uint64).reshape(-1, BLOCK_CELLS)
