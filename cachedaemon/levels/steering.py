"""Tonight's levels: a step from the current ones towards the advice.

Weights are estimates, so files near the edge of a tier cross it back and forth. A level is
therefore left alone if the advice gives about that level to a file of about that weight. Cells
are given up only to make room, and only if the file that gains or the one that loses is clearly
at the wrong level.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.cells.masks import Numbers
from cachedaemon.levels.allotment import checked, pour

# Weights within this factor of each other, and levels within this one, are about the same.
_WEIGHT_SLACK = 1.5
_LEVEL_SLACK = 1.15
# The least-held files limit a round's XORs, so a file's first cells gain thrice its last.
_TAPER = FULL_LEVEL / 2


def steer(
    current: ArrayLike,
    advised: ArrayLike,
    weights: ArrayLike,
    sizes: ArrayLike,
    cache_size: int,
    budget: int | None,
) -> NDArray[np.uint16]:
    """Levels within `cache_size` that take at most `budget` bytes to reach from `current`."""
    weights, sizes = checked(weights, sizes)
    held, goal = _levels(current, len(sizes)), _levels(advised, len(sizes))
    capacity = max(cache_size, 0) * FULL_LEVEL
    goal = pour(np.zeros_like(goal), goal, weights, sizes, capacity, _TAPER)
    # Equal weights are no estimate, so there is no noise to allow for.
    exact = bool((weights == weights[:1]).all())
    short, stale = (held < goal, held > goal) if exact else _misplaced(held, goal, weights)

    def rise(low: Numbers, high: Numbers, first: NDArray[np.bool_], room: int) -> Numbers:
        begun = pour(low, np.where(first, high, low), weights, sizes, room, _TAPER)
        return pour(begun, high, weights, sizes, room - int((begun - low) @ sizes), _TAPER)

    spare = capacity - int(np.where(stale, goal, held) @ sizes)
    allowance = max(spare, int((goal - held)[short] @ sizes[short]))
    if budget is not None:
        allowance = min(allowance, max(budget, 0) * FULL_LEVEL)
    raised = rise(np.minimum(held, goal), goal, short, allowance)
    if exact and (raised == goal).all():
        return goal.astype(np.uint16)
    kept = rise(raised, np.maximum(raised, held), ~stale, capacity - int(raised @ sizes))
    return kept.astype(np.uint16)


def _levels(values: ArrayLike, files: int) -> Numbers:
    levels = np.asarray(values, np.int64)
    if levels.shape != (files,) or ((levels < 0) | (levels > FULL_LEVEL)).any():
        raise ValueError("expected a level of 0 to 256 for each file")
    return levels


def _misplaced(
    held: Numbers, goal: Numbers, weights: NDArray[np.float64]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The files that are clearly too low, and those that are clearly too high."""
    order = np.lexsort((goal, weights))
    ascending, curve = weights[order], goal[order]
    least = np.minimum(goal, curve[np.searchsorted(ascending, weights / _WEIGHT_SLACK)])
    most = np.maximum(goal, curve[np.searchsorted(ascending, weights * _WEIGHT_SLACK, "right") - 1])
    # A pool holds every file whole only if none is under the lowest level.
    short = ((held + 1) * _LEVEL_SLACK < least) | (held < goal[weights > 0].min(initial=FULL_LEVEL))
    return short & (held < goal), held > (most + 1) * _LEVEL_SLACK
