"""What each kind of cache holds when a request comes, and what filling it costs.

Placement knows only the requests before its night. The first day has none, so it alone is placed
with hindsight.
"""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cachedaemon.cells.arrays import bincount
from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.cells.masks import Numbers
from cachedaemon.levels.advice import advise
from cachedaemon.levels.popularity import Popularity
from cachedaemon.levels.steering import steer
from cachedaemon_origin.planning.logs.log import Floats, Log
from cachedaemon_origin.planning.logs.values import DAY
from cachedaemon_origin.settings import OriginSettings

# These bound the work of placement. A longer log has fewer fills than nights.
MOST_FILES = 100_000
_MOST_FILLS, _MOST_FILE_FILLS = 400, 2_500_000


@dataclass(frozen=True)
class Day:
    """The requests between two fills."""

    requests: slice
    known: int
    """How many files were there at the fill. The rest of `weights` appear during the day."""
    weights: Floats


@dataclass(frozen=True)
class Held:
    levels: Numbers
    """For each request, the level that every device has of its file..."""
    own_levels: Numbers
    """...and that of its own device, which may have kept cells of it."""
    fills: list[float]
    """The payload of each fill, with every cell sent once for all that need it."""


class Calendar:
    """The log's days, and how popular each file is at the start of each."""

    def __init__(self, log: Log) -> None:
        self._log = log
        counts = bincount(log.files)
        placed, births = np.argsort(-counts, kind="stable")[:MOST_FILES], _births(log, counts)
        placed = placed[np.argsort(births[placed], kind="stable")]
        self.sizes, self._births = log.sizes[placed], births[placed]
        places = np.full(len(counts), -1, np.int64)
        places[placed] = np.arange(len(placed))
        self._places = places[log.files]

        hours = bincount((log.times % DAY // 3600).astype(np.int64), log.lengths, 24)
        quietest = 3600 * int(hours.argmin())
        dates = (log.times - quietest) // DAY
        starts = np.flatnonzero(np.diff(dates, prepend=-2))
        self.dates = (dates - dates[0]).astype(np.int64)
        """The day of each request. A day starts in the quietest hour."""
        self.days_a_fill = -(-len(starts) // min(_MOST_FILLS, _MOST_FILE_FILLS // len(placed)))
        starts = starts[:: self.days_a_fill]
        fill_times = (dates[starts] * DAY + quietest).tolist()
        self._days = list(self._weigh([*starts.tolist(), len(dates)], fill_times))

    def _weigh(self, edges: list[int], fill_times: list[float]) -> Iterator[Day]:
        log, popularity = self._log, Popularity(OriginSettings.half_life)
        keys = list(map(str, range(len(self.sizes))))
        for (start, stop), now in zip(pairwise(edges), fill_times, strict=True):
            places = self._places[start:stop]
            known, present = self._births.searchsorted((now, log.times[stop - 1]), "right").tolist()
            popularity.set_files(keys[:present], now)
            weights = popularity.weights(keys[:present], now)
            amounts = bincount(places + 1, log.lengths[start:stop], present + 1)[1:]
            for place in np.flatnonzero(amounts).tolist():
                popularity.count(keys[place], now, float(amounts[place] / self.sizes[place]))
            if not start:
                known, weights = present, popularity.weights(keys[:present], now)
            yield Day(slice(start, stop), known, weights)

    def most_popular(self, cache_size: int, pooled: bool = False) -> Held:
        """Whole files, in every device or else once among devices that share.

        Those fill from each other with what any of them received on the day before.
        """
        levels, fills = np.zeros(len(self._places), np.int64), []
        # The extra last place stands for the files that are never placed.
        held = np.zeros(len(self.sizes) + 1, np.bool_)
        received = np.zeros_like(held)
        for day in self._days:
            before, held, room = held, np.zeros_like(held), cache_size
            order = np.lexsort((~before[: day.known], -day.weights[: day.known]))
            for place, size in zip(order.tolist(), self.sizes[order].tolist(), strict=True):
                if size <= room:
                    held[place], room = True, room - size
            fills.append(float(self.sizes[(held & ~before & ~received)[:-1]].sum()))
            received = np.zeros_like(held)
            received[self._places[day.requests]] = pooled
            levels[day.requests] = np.where(held[self._places[day.requests]], FULL_LEVEL, 0)
        return Held(levels, levels, fills)

    def coded(
        self, cache_size: int, together: float, budget: int | None, dealt: bool = False
    ) -> Held:
        """Every device follows the advice, with cells of its own: random, or `dealt` together."""
        log, fills = self._log, list[float]()
        coordination = 1 / max(log.device_count - 1, 1) if dealt else 0.0
        levels, own_levels = np.zeros((2, len(self._places)), np.int64)
        held, kept, keepers = np.zeros((3, len(self.sizes) + 1), np.int64)
        for day in self._days:
            before, sizes = held.copy(), self.sizes[: day.known]
            weights = day.weights[: day.known]
            if day.known:
                goal = advise(weights, sizes, cache_size, together, None, coordination)
                limit = budget if fills else None
                held[: day.known] = steer(
                    held[: day.known], goal, weights, sizes, cache_size, limit
                )
            unneeded = _unneeded(held - before, log.device_count - keepers, dealt)
            unneeded *= _unneeded(held - np.maximum(before, kept), keepers, dealt)
            fills.append(float((1 - unneeded[:-1]) @ self.sizes))

            if (present := len(day.weights)) > day.known:
                goal = advise(
                    day.weights, self.sizes[:present], cache_size, together, None, coordination
                )
            if present:
                kept[:present] = goal
            places = self._places[day.requests]
            whole = np.flatnonzero(log.lengths[day.requests] == log.sizes[log.files[day.requests]])
            pairs = places[whole] * log.device_count + log.devices[day.requests][whole]
            firsts = np.unique(pairs, return_index=True)[1]
            keepers = bincount(places[whole[firsts]] % len(held), minlength=len(held))
            again = np.delete(whole, firsts)
            levels[day.requests] = own_levels[day.requests] = held[places]
            own_levels[day.requests][again] = np.maximum(held, kept)[places[again]]
        return Held(levels, own_levels, fills)


def _births(log: Log, counts: Numbers) -> Floats:
    """A log does not say when a file was published. At a steady rate, 19 files in 20 are asked for
    within three of their mean gaps. A file with one request may always have been there."""
    firsts, lasts = np.full(len(counts), np.inf), np.zeros(len(counts))
    np.minimum.at(firsts, log.files, log.times)
    np.maximum.at(lasts, log.files, log.times)
    return np.where(counts > 1, firsts - 3 * (lasts - firsts) / (counts - 1).clip(1), -np.inf)


def _unneeded(rises: Numbers, devices: Numbers, dealt: bool) -> Floats:
    """The part of each file that none of these devices needs, to gain that many levels."""
    each = rises.clip(min=0) / FULL_LEVEL
    part: Floats = (1 - each * devices).clip(min=0) if dealt else (1 - each) ** devices
    return part


def lru_misses(log: Log, cache_size: int, one_for_all: bool = False) -> Numbers:
    """The bytes of each request that its device's cache lacks. Caches start empty."""
    owners = np.zeros_like(log.devices) if one_for_all else log.devices
    if one_for_all and cache_size >= log.sizes.sum():
        return _first_reads(log)
    misses = log.lengths.copy()
    cache: OrderedDict[int, int] = OrderedDict()
    """How far into each file the device has read."""
    device, used = -1, 0
    devices, files, offsets, lengths = (
        column.data for column in (owners, log.files, log.offsets, log.lengths)
    )
    for request in np.argsort(owners, kind="stable").data:
        if devices[request] != device:
            device, used = devices[request], 0
            cache.clear()
        file, start = files[request], offsets[request]
        end, had = start + lengths[request], cache.get(file, 0)
        if had > start:
            misses[request] = max(end - had, 0)
        if start <= had and end <= cache_size:
            cache[file] = max(had, end)
            cache.move_to_end(file)
            used += cache[file] - had
            while used > cache_size:
                used -= cache.popitem(last=False)[1]
    return misses


def _first_reads(log: Log) -> Numbers:
    """The misses of a cache that never has to drop anything, in far less memory."""
    misses, reached = log.lengths.copy(), [0] * len(log.sizes)
    columns = (log.files.data, log.offsets.data, (log.offsets + log.lengths).data)
    for request, (file, start, end) in enumerate(zip(*columns, strict=True)):
        if start <= reached[file]:
            misses[request] = max(end - reached[file], 0)
            reached[file] = max(end, reached[file])
    return misses
