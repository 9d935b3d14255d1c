"""Group wanted cells into XOR packets: a greedy clique cover.

Every cell goes into exactly one packet. A packet has at most one cell for each seat, and each of
its members holds the cells of all the others, so it can cancel them and keep its own.

A packet starts from the least-held cell that is left, whose holders are the candidates. The
candidate with the most cells left adds one that all members hold: one that keeps the most other
candidates in play, among those the least held, and then one that would otherwise need a packet of
its own. The candidates narrow to that cell's holders, and so on.

Once the members are known, each takes the least-held cell that the others hold. If a candidate was
left out, a bounded search of the sets of candidates looks for a packet of more and scarcer cells.
A short round searches longer, and puts off its smaller packets until the others are made.

Where cells have deadlines, the least late starts each packet, and a cell that is needed later
counts as one that more seats hold. So a pressing cell's packet is filled up with later ones.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cachedaemon import kernels
from cachedaemon.cells.geometry import MAX_MEMBERS, MAX_SEATS


@dataclass(frozen=True)
class Cover:
    # The mask of each packet's members.
    recipients: NDArray[np.uint64]
    # Positions in the input: packet after packet, and by ascending seat within each.
    cells: NDArray[np.uint32]


def cover(
    seats: NDArray[np.integer],
    holders: NDArray[np.uint64],
    lateness: NDArray[np.uint8] | None = None,
) -> Cover:
    """Cover the cells, of which cell i is wanted by `seats[i]` and held by the mask `holders[i]`.

    A cell's own seat, and seats that want nothing, are ignored in its mask. Four steps of
    `lateness` weigh as much as one holder.
    """
    if seats.min(initial=0) < 0 or seats.max(initial=0) >= MAX_SEATS:
        raise ValueError("a seat is 0 to 63")
    recipients, cells = kernels.cover(
        seats.astype(np.uint8).tobytes(),
        np.asarray(holders, np.uint64).tobytes(),
        MAX_MEMBERS,
        b"" if lateness is None else lateness.tobytes(),
    )
    return Cover(np.frombuffer(recipients, np.uint64), np.frombuffer(cells, np.uint32))
