"""Tonight's levels: a step from the current ones towards the advice."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachedaemon.coding.geometry import FULL_LEVEL


def steer(
    current: ArrayLike,
    advised: ArrayLike,
    weights: ArrayLike,
    sizes: ArrayLike,
    cache_size: int,
    budget: int | None,
) -> NDArray[np.uint16]:
    """Levels within `cache_size` that take at most `budget` bytes to reach."""
    goal = np.asarray(advised, np.int64)
    levels = np.minimum(np.asarray(current, np.int64), goal)
    order = np.argsort(-np.asarray(weights, np.float64), kind="stable")
    costs = np.cumsum(((goal - levels) * np.asarray(sizes, np.int64))[order])
    raised = order if budget is None else order[costs <= budget * FULL_LEVEL]
    levels[raised] = goal[raised]
    return levels.astype(np.uint16)
