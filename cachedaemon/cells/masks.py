"""Arrays of 64-bit masks. Work is in proportion to the words that are not zero."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Masks: TypeAlias = NDArray[np.uint64]
Numbers: TypeAlias = NDArray[np.int64]

ONE = np.uint64(1)


def single_bits(positions: NDArray[np.integer]) -> Masks:
    return ONE << positions.astype(np.uint64)


def bit_counts(masks: Masks) -> Numbers:
    return np.bitwise_count(masks).astype(np.int64)


def lowest_bits(masks: Masks) -> Numbers:
    """The position of the lowest set bit of each mask."""
    return bit_counts(~masks & masks - ONE)


def set_bits(masks: Masks) -> tuple[Numbers, Numbers]:
    """Every set bit in order, as the flat index of its mask and its position in that mask."""
    words = masks.ravel()
    used = np.flatnonzero(words)
    flags = np.unpackbits(words[used].astype("<u8").view(np.uint8), bitorder="little")
    places = np.flatnonzero(flags.view(np.bool_))
    return np.asarray(used[places >> 6], np.int64), np.asarray(places & 63, np.int64)


def unions(size: int, groups: Numbers, distinct_bits: Masks) -> Masks:
    """The OR of the bits in each of `size` groups. No bit may come twice in one group."""
    result = np.zeros(size, np.uint64)
    np.add.at(result, groups, distinct_bits)  # Far faster than bitwise_or.at.
    return result


def boundaries(lengths: Numbers) -> Numbers:
    """Where each of these lengths begins when they are laid end to end, and then their sum."""
    return np.concatenate(([0], np.cumsum(lengths, dtype=np.int64)))
