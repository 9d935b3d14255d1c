"""Allot room among files, a level at a time, where each byte gains most.

Room is counted in bytes times levels, so that the sums are exact.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.cells.masks import Numbers

# Weights this far below the greatest count as equal, and zero among them.
_FAINTEST = 1e-12
_BISECTIONS = 32


def checked(weights: ArrayLike, sizes: ArrayLike) -> tuple[NDArray[np.float64], Numbers]:
    """Weights scaled to at most 1 and above 0, and sizes."""
    worths, lengths = np.asarray(weights, np.float64), np.asarray(sizes, np.int64)
    if worths.ndim != 1 or worths.shape != lengths.shape:
        raise ValueError("expected a weight and a size for each file")
    if not np.isfinite(worths).all() or worths.min(initial=0) < 0 or lengths.min(initial=0) < 0:
        raise ValueError("weights and sizes must be finite and not negative")
    return np.maximum(worths / (worths.max(initial=0) or 1), _FAINTEST), lengths


def pour(
    low: Numbers, high: Numbers, gains: NDArray[np.float64], sizes: Numbers, room: int, taper: float
) -> Numbers:
    """Raise levels from `low` towards `high`, until no further level fits in `room`.

    A byte at level x gains `gains / (1 + x / taper)`, so equal files rise together.
    """
    levels = np.where(sizes > 0, low, high)
    # A file whose next level does not fit must not hold up the smaller ones behind it.
    while len(rising := np.flatnonzero((levels < high) & (sizes <= room))):
        before, lengths = levels[rising], sizes[rising]
        levels[rising] = _pour_once(before, high[rising], gains[rising], lengths, room, taper)
        room -= int((levels[rising] - before) @ lengths)
    return levels


def _pour_once(
    low: Numbers, high: Numbers, gains: NDArray[np.float64], sizes: Numbers, room: int, taper: float
) -> Numbers:
    """Take levels in order of gain, up to the first that does not fit."""
    limit = room + int(low @ sizes)
    if high @ sizes <= limit:
        return high
    fitting, excessive = low, high
    above, below = 2 * gains.max(), gains.min() / (2 + FULL_LEVEL / taper)
    for _ in range(_BISECTIONS):
        least_gain = np.sqrt(above * below)
        trial = np.clip(gains * (taper / least_gain) - taper, low, high).astype(np.int64)
        if trial @ sizes <= limit:
            fitting, above = trial, least_gain
        else:
            excessive, below = trial, least_gain
    tied = excessive > fitting
    return fitting + (tied & (np.cumsum(sizes * tied) <= limit - int(fitting @ sizes)))
