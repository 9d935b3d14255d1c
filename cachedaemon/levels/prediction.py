"""What the real planner is likely to send, as a load. Arguments are arrays, and broadcast.

As in the paper, K devices each want one file and hold the part q of every file in question.
"""

import numpy as np
from numpy.typing import NDArray

from cachedaemon.cells.geometry import MAX_PORTION_CELLS

Reals = NDArray[np.float64]

# Keeps logarithms and quotients finite at the ends of their ranges.
_TINY = 1e-9


def cover_load(K: Reals, q: Reals, cells: float) -> Reals:
    """The clique cover's load for distinct files of `cells` cells.

    In the limit, a cell shares its packet with about Kq others. In a finite file the cells that so
    many devices all hold run out, which sets a soft ceiling. Its constants are fitted to the cover:
    the error is 3% (root mean square) for 2 to 60 devices and 256 to 16,384 cells.
    """
    q, some = np.clip(q, _TINY, 1 - _TINY), np.maximum(K, 1)
    unlimited = np.maximum(some * q / -np.expm1(some * np.log1p(-q)) - 1, _TINY)
    length = np.log(np.clip(cells, 2, MAX_PORTION_CELLS))
    ceiling = 0.59 * length**1.474 * some**-0.125 * (-np.log(q)) ** -0.772
    companions = (unlimited**-1.283 + ceiling**-1.283) ** (-1 / 1.283)
    load: Reals = K * (1 - q) / (1 + companions)
    return load


def cheapest_load(K: Reals, repeats: Reals, q: Reals, cells: float) -> Reals:
    """The better delivery's load, where `repeats` of the K requests repeat another."""
    # A cell that nobody holds goes plain, once for all who want it.
    xor = cover_load(K, q, cells) - repeats * (1 - q) ** K
    load: Reals = np.minimum(xor, (K - repeats) * (1 - q))
    return load
