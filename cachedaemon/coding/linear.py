"""Random linear combinations of one generation, over GF(256).

A generation is up to 64 cells, of which the last may be short and counts as zero-padded. A
combination is as wide as the first cell. Its coefficients follow from its tag alone (the round
number << 32 | the sequence number), so they are never sent. A device that lacks n cells needs n
combinations, and about one time in 255 one more.
"""

from collections.abc import Sequence

from cachedaemon import kernels
from cachedaemon.cells.geometry import CELL_BYTES


def coefficients(tag: int) -> bytes:
    """The factor of each of 64 cells. None is zero. A shorter generation uses the first ones."""
    return kernels.coefficients(tag)


def encode(data: bytes | bytearray | memoryview, tags: Sequence[int]) -> list[bytes]:
    """One combination of the generation `data` for each tag."""
    return kernels.encode(data, min(CELL_BYTES, len(data)), tags)


def undetermined(unknown: int, tags: Sequence[int]) -> int:
    """The fewest of the `unknown` cells that must yet arrive before `tags` give all the rest."""
    return kernels.undetermined(unknown, tags)


def decode(
    data: bytes | bytearray | memoryview,
    unknown: int,
    tags: Sequence[int],
    combinations: Sequence[bytes],
) -> bytes | None:
    """The whole generation, or None if the combinations do not determine it.

    `data` has the known cells in place, and anything in those of the mask `unknown`. Surplus and
    repeated combinations do no harm. One of the wrong width is a ValueError.
    """
    return kernels.decode(data, min(CELL_BYTES, len(data)), unknown, tags, combinations)
