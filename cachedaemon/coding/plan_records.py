"""What a round is asked for, and the packets that answer it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cachedaemon.coding.policy import Policy


@dataclass(frozen=True)
class Demand:
    """One row for each device and block. The blocks of one seat's portion do not overlap."""

    # 0 to 63.
    seats: NDArray[np.integer]
    # Which distinct block of the round: a row of `holders`.
    blocks: NDArray[np.integer]
    # Any label that the blocks of one file have in common.
    files: NDArray[np.integer]
    # The index of the block's first cell in that seat's portion.
    starts: NDArray[np.integer]
    # (rows, 4): the mask of wanted cells, one word for each generation.
    wanted: NDArray[np.uint64]
    # (blocks, 256): the seats that hold each cell. None in a crowd round, where devices share a
    # seat (rows repeat a seat, block and start) and so XOR is not possible.
    holders: NDArray[np.uint64] | None
    # How long each row can wait, on the cover's scale. None where no row has a deadline.
    lateness: NDArray[np.uint8] | None = None


@dataclass(frozen=True)
class Plan:
    """The packets of a round, in sending order.

    An XOR packet has an index for each recipient, by ascending seat, each in that seat's portion. A
    PLAIN or LINEAR packet has one, in the portion of its lowest recipient: that of the cell, or of
    the generation's first cell.
    """

    kinds: NDArray[np.uint8]
    recipients: NDArray[np.uint64]
    # Packet p has indices[offsets[p] : offsets[p + 1]].
    offsets: NDArray[np.integer]
    indices: NDArray[np.uint16]
    # "xor", "linear", "mixed", or "uncoded" where no code was asked for or of use.
    scheme: str
    reason: str
    # A policy that would have sent fewer packets, and how many.
    cheaper: tuple[Policy, int] | None
