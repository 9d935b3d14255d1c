"""The loads of Maddah-Ali and Niesen, for K devices, N files and caches of M files each.

A load is the payload on the shared link over the size of one file, for the worst requests and
infinitely long files. M is 0 to N, and need not be whole.
"""

import math


def _fraction(K: int, N: int, M: float) -> float:
    if K < 0 or N < 1 or not 0 <= M <= N:
        raise ValueError(f"expected K >= 0, N >= 1 and 0 <= M <= N, not K={K}, N={N}, M={M}")
    return M / N


def no_cache(K: int) -> float:
    """Every device is sent its whole file."""
    return float(K)


def ordinary(K: int, N: int, M: float) -> float:
    """Every device holds the same part of each file, and the rest of each is sent once."""
    return (1 - _fraction(K, N, M)) * min(K, N)


def xor(K: int, N: int, M: float) -> float:
    """XOR delivery from random caches: the limit that a cover approaches."""
    q = _fraction(K, N, M)
    if q in (0, 1):
        return K * (1 - q)
    # 1 - (1 - q)**K, in a form that keeps its digits when q is tiny.
    return (1 - q) * (-math.expm1(K * math.log1p(-q)) / q)


def linear(K: int, N: int, M: float) -> float:
    """Linear combinations from random caches: 1 - M/N for each distinct file requested."""
    return ordinary(K, N, M)


def decentralized(K: int, N: int, M: float) -> float:
    """The better of the two deliveries."""
    return min(xor(K, N, M), linear(K, N, M))


def centralized(K: int, N: int, M: float) -> float:
    """Caches filled in concert: the lower convex envelope of the points where KM/N is whole."""
    at = K * _fraction(K, N, M)
    if at == K:
        return 0.0
    corners = [(K - t) * min(1 / (1 + t), N / K) for t in range(K + 1)]
    return min(
        corners[low] + (corners[high] - corners[low]) * (at - low) / (high - low)
        # The corners are convex but for a straight stretch from 0, where N/K is the smaller term.
        for low in {0, math.floor(at)}
        for high in range(math.floor(at) + 1, K + 1)
    )


def lower_bound(K: int, N: int, M: float) -> float:
    """The cut-set bound, which no scheme can beat."""
    _fraction(K, N, M)
    return float(max(s - s * M / (N // max(s, 1)) for s in range(min(K, N) + 1)))
