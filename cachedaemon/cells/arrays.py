"""NumPy functions made fit for small machines. Most refuse 64-bit indices on a 32-bit one.

There, NumPy's own integer has 32 bits and wraps in silence. It is what `arange`, `full`, `nonzero`,
`searchsorted` and the like give, so make an array `np.int64` before it counts bytes or is shifted.
"""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Item = TypeVar("_Item", bound=np.generic)


def repeat(values: NDArray[_Item], counts: ArrayLike) -> NDArray[_Item]:
    return np.repeat(values, np.asarray(counts, np.intp))


def bincount(
    groups: ArrayLike, weights: ArrayLike | None = None, minlength: int = 0
) -> NDArray[Any]:
    """Each group's size as int64, or the sum of its weights as float64."""
    totals = np.bincount(np.asarray(groups, np.intp), weights, minlength)
    return totals.astype(np.int64 if weights is None else np.float64, copy=False)


def reduceat(
    how: np.ufunc, values: NDArray[Any], starts: ArrayLike, dtype: type[np.generic] | None = None
) -> NDArray[Any]:
    return how.reduceat(values, np.asarray(starts, np.intp), dtype=dtype)


def among(values: NDArray[_Item], ascending: NDArray[_Item]) -> NDArray[np.bool_]:
    """As `np.isin`, in a quarter of the memory."""
    if not len(ascending):
        return np.zeros(len(values), bool)
    return np.asarray(ascending.take(ascending.searchsorted(values), mode="clip") == values)
