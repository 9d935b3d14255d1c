"""What the real planner is likely to send, as a load. Arguments are arrays, and broadcast.

As in the paper, K devices each want one file and hold the part q of every file in question.
"""

from collections import Counter
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from cachedaemon.cells.geometry import MAX_PORTION_CELLS
from cachedaemon.cells.seeds import Slot

Reals = NDArray[np.float64]

WORTHWHILE = 0.05
"""Coordinating is recommended where it takes this part off the load."""

# Keeps logarithms and quotients finite at the ends of their ranges.
_TINY = 1e-9


def coordination_of(seeds: Collection[int]) -> float:
    """How far each further device of these goes to make a round that of one full deck.

    That is 1 / (N - 1) within a deck of N, and 0 for random caches. Strangers spoil a deck's
    sets of holders quickly: the cube is fitted to the cover.
    """
    decks = Counter((slot.deck, slot.size) for slot in map(Slot.of, set(seeds)) if slot)
    fullness = sum(
        (members / len(seeds)) ** 3 * (members - 1) / max(size - 1, 1)
        for (_, size), members in decks.items()
    )
    return fullness / max(len(seeds) - 1, 1)


def cover_load(K: Reals, q: Reals, cells: float, coordination: float = 0) -> Reals:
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
    if not coordination:
        return load
    # A full deck's limit is the centralized load. Short files and large rounds reach less of it.
    holders, more = np.divmod(some * q, 1)
    centralized = (some + 1) * ((1 - more) / (holders + 1) + more / (holders + 2)) - 1
    gain = 1 - centralized * (1 + unlimited) / (some * (1 - q))
    reached = (1 + companions) / (1 + unlimited) / (1 + (some / 50) ** 4)
    dealt: Reals = load * (1 - gain * reached * np.minimum((some - 1) * coordination, 1))
    return dealt


def cheapest_load(
    K: Reals, repeats: Reals, q: Reals, cells: float, coordination: float = 0
) -> Reals:
    """The better delivery's load, where `repeats` of the K requests repeat another."""
    # A cell that nobody holds goes plain, once for all who want it.
    fullness = np.clip((K - 1) * coordination, 0, 1)
    unheld = (1 - fullness) * (1 - q) ** K + fullness * np.maximum(1 - K * q, 0)
    xor = cover_load(K, q, cells, coordination) - repeats * unheld
    load: Reals = np.minimum(xor, (K - repeats) * (1 - q))
    return load
