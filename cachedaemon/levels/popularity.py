"""How often each file is asked for, as far as decaying counts can tell.

A file's exposure is the decayed count of all requests since it appeared, so a new file is judged
only by the traffic that it has seen. The files' true chances are taken to follow a gamma
distribution, whose shape is fitted to the counts (empirical Bayes). Unless that explains the
counts far better than equal chances do, all weights are exactly 1.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Row = tuple[str, float, float, float]
"""A key, its count, its exposure, and the time at which both held."""

# Equal chances pass this likelihood ratio about once in a hundred. So do three requests for one
# file of ten.
_EVIDENCE = math.log(10)
# From a few files that take every request, to chances that differ by 3%.
_SHAPES = np.geomspace(0.02, 1000, 23)


class _Tally(NamedTuple):
    requests: float
    # Requests for any file before this one appeared.
    missed: float
    time: float


class Popularity:
    def __init__(self, half_life: float) -> None:
        if not half_life > 0:
            raise ValueError(f"a half-life must be above zero, not {half_life}")
        self._half_life = half_life
        self._files: dict[str, _Tally] = {}
        self._total = _Tally(0.0, 0.0, 0.0)

    def count(self, key: str, now: float, amount: float = 1) -> None:
        """Note a request. A part of a file is an `amount` below 1."""
        if not 0 <= amount < math.inf:
            raise ValueError(f"an amount must be finite and not negative, not {amount}")
        self._total = self._aged(self._total, now, amount)
        self._files[key] = self._aged(self._files.get(key, _Tally(0.0, 0.0, now)), now, amount)

    def set_files(self, keys: Iterable[str], now: float) -> None:
        """Forget the files that have left, and start the exposure of the new ones."""
        new = _Tally(0.0, self._aged(self._total, now).requests, now)
        self._files = {key: self._files.get(key, new) for key in keys}

    def weights(self, keys: Sequence[str], now: float) -> NDArray[np.float64]:
        """Each file's estimated chance of a request, where 1 is that of the average file."""
        counts, exposures = self._evidence(keys, now)
        if counts.sum() <= 1:
            return np.ones(len(keys))
        expected = exposures * (counts.sum() / exposures.sum())
        fit, shape = max((_log_ratio(counts, expected, each), each) for each in _SHAPES.tolist())
        if fit < _EVIDENCE:
            return np.ones(len(keys))
        weights: NDArray[np.float64] = (counts + shape) / (expected + shape)
        return weights

    def dump(self) -> list[Row]:
        now = self._total.time
        counts, exposures = self._evidence(list(self._files), now)
        rows = zip(self._files, counts.tolist(), exposures.tolist(), strict=True)
        return [(key, count, exposure, now) for key, count, exposure in rows]

    def load(self, rows: Iterable[Row]) -> None:
        """Replace the history with the rows of one `dump`. Damaged rows are left out."""
        sound = [
            (key, count, exposure, time)
            for key, count, exposure, time in rows
            if 0 <= count <= exposure < math.inf and math.isfinite(time)
        ]
        total, now = max((row[2:] for row in sound), default=(0.0, 0.0))
        self._total = _Tally(total, 0.0, now)
        self._files = {key: _Tally(count, total - seen, now) for key, count, seen, _ in sound}

    def _aged(self, tally: _Tally, now: float, more: float = 0) -> _Tally:
        # The time is `now` even if the clock went back, so one wrong date cannot stop the decay.
        kept = math.exp2(min(tally.time - now, 0) / self._half_life)
        return _Tally(tally.requests * kept + more, tally.missed * kept, now)

    def _evidence(
        self, keys: Sequence[str], now: float
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The count and the exposure of each file."""
        unseen = _Tally(0.0, 0.0, now)
        tallies = np.array([self._files.get(key, unseen) for key in keys], np.float64)
        requests, missed, times = tallies.reshape(-1, 3).T
        kept = np.exp2(np.minimum(times - now, 0) / self._half_life)
        counts = requests * kept
        return counts, np.maximum(self._aged(self._total, now).requests - missed * kept, counts)


def _log_ratio(counts: NDArray[np.float64], expected: NDArray[np.float64], shape: float) -> float:
    """How much likelier the counts are if chances have this gamma shape than if they are equal."""
    asked = counts[counts > 0]
    repeats = _log_gamma(asked + shape) - _log_gamma(np.array(shape)) - asked * math.log(shape)
    return float(repeats.sum() + (expected - (counts + shape) * np.log1p(expected / shape)).sum())


def _log_gamma(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """Up to a constant, since NumPy has none: Stirling's series, three steps up from `x`."""
    y = x + 3
    series = (y - 0.5) * np.log(y) - y + 1 / (12 * y) - 1 / (360 * y * y * y)
    result: NDArray[np.float64] = series - np.log(x * (x + 1) * (x + 2))
    return result
