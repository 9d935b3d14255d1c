"""What one scheme costs over a log: in total, on each day, and by the time of day."""

from dataclasses import dataclass

import numpy as np

from cachedaemon.cells.arrays import bincount, reduceat
from cachedaemon.cells.masks import Numbers
from cachedaemon.host.network.overhead import TCP_OVERHEAD
from cachedaemon_origin.planning.fair_queue import Service
from cachedaemon_origin.planning.logs.log import Floats, Log
from cachedaemon_origin.planning.logs.values import DAY

NAMES = {
    "no_cache": "no cache",
    "lru": "LRU",
    "most_popular": "most popular",
    "coded": "coded",
    "coordinated": "coordinated",
    "shared": "neighbours",
    "site_cache": "one site cache",
}


@dataclass(frozen=True)
class Figures:
    """`peak_load` and `p95_load` are rates, with headers, under their released names."""

    peak_load: float
    p95_load: float
    link_bytes: int
    mean_wait: float
    p95_wait: float
    first_fill_bytes: int
    nightly_fill_bytes: int | None
    """None where the log spans no night."""


@dataclass(frozen=True)
class Scheme:
    outcome: Figures
    daily_peaks: Floats
    """For each day that has a request."""
    usual_day: Floats
    """The mean rate in each of the equal parts of a day."""
    running_bytes: int
    """Delivery and nightly fills."""

    @property
    def all_bytes(self) -> int:
        return self.running_bytes + self.outcome.first_fill_bytes


class Meter:
    """A request's bytes count in the interval in which it came, so a rate can exceed the link."""

    def __init__(self, log: Log, interval: float, dates: Numbers) -> None:
        numbers = log.times // interval
        _, firsts, self.intervals = np.unique(numbers, return_index=True, return_inverse=True)
        self._count, self._seconds = int(numbers[-1] - numbers[0]) + 1, interval
        self._day_starts = np.unique(dates[firsts], return_index=True)[1]
        self._nights = int(dates[-1])
        self._parts = round(DAY / max(interval, 60))
        self._part_of_day = (log.times % DAY * self._parts // DAY).astype(np.int16)

    def rates(self, link_bytes: Floats) -> Floats:
        """For each interval that has a request."""
        rates: Floats = bincount(self.intervals, link_bytes) / self._seconds
        return rates

    def daily_peaks(self, link_bytes: Floats) -> Floats:
        return reduceat(np.maximum, self.rates(link_bytes), self._day_starts)

    def scheme(self, service: Service, fills: list[float]) -> Scheme:
        rates = np.sort(self.rates(service.link_bytes))[::-1]
        ignored, nights, later = self._count // 20, self._nights, sum(fills[1:]) * TCP_OVERHEAD
        outcome = Figures(
            peak_load=float(rates[0]),
            p95_load=float(rates[ignored]) if ignored < len(rates) else 0.0,
            link_bytes=round(service.link_bytes.sum()),
            mean_wait=float(service.waits.mean()),
            p95_wait=float(np.percentile(service.waits, 95)),
            first_fill_bytes=round(sum(fills[:1]) * TCP_OVERHEAD),
            nightly_fill_bytes=round(later / nights) if nights else None,
        )
        parts = bincount(self._part_of_day.astype(np.int64), service.link_bytes, self._parts)
        usual_day = parts * self._parts / DAY / (nights + 1)
        peaks = self.daily_peaks(service.link_bytes)
        return Scheme(outcome, peaks, usual_day, round(outcome.link_bytes + later))
