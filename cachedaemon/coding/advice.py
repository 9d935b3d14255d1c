"""A level for each file, from its popularity."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachedaemon.coding.geometry import FULL_LEVEL


def advise(
    weights: ArrayLike,
    sizes: ArrayLike,
    cache_size: int,
    together: float,
    typical_cache: float | None = None,
) -> NDArray[np.uint16]:
    """Levels that fit in `cache_size`: the hottest files first, and equal ones alike."""
    groups = np.unique(-np.asarray(weights, np.float64), return_inverse=True)[1]
    spans = np.bincount(groups, np.asarray(sizes, np.float64))
    room = cache_size - (np.cumsum(spans) - spans)
    levels = np.clip(room * FULL_LEVEL // np.maximum(spans, 1), 0, FULL_LEVEL)
    return levels[groups].astype(np.uint16)
