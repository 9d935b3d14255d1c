"""Advising each cache, from what the site asks for and how many devices ask together.

The event loop only notes requests and rounds. All that grows with the catalog runs on a thread.
Advice holds still for some minutes, so that devices that fill together get the same, unless the
catalog or the demand has plainly moved.
"""

import asyncio
import math
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from aiohttp import web
from cachetools import LRUCache

from cachedaemon.cells.geometry import CELL_BYTES, MAX_SEATS
from cachedaemon.host.failures import describe
from cachedaemon.host.tasks import in_thread
from cachedaemon.host.troubles import Troubles
from cachedaemon.levels.advice import advise
from cachedaemon.levels.pool import Member, advise_pool
from cachedaemon.levels.prediction import coordination_of
from cachedaemon.protocol.advice import Advice, AdviceRequest, Column, grades_of, weights_of
from cachedaemon.protocol.manifest import Manifest
from cachedaemon.protocol.messages import Want
from cachedaemon_origin.catalog.served import Catalog, Edition
from cachedaemon_origin.delivery.shared_link import SharedLink
from cachedaemon_origin.demand.history import History, Overlap
from cachedaemon_origin.demand.repeats import Repeats
from cachedaemon_origin.demand.suggestion import would_pay
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.stats import DeviceStats, PopularFile, RoundStats

_STEADY_SECONDS = 600.0
# What ends that time early: this part of the demand has moved, or a link's audience this far.
_PLAIN_SHIFT, _PLAIN_RATIO = 0.05, 1.25
_ADVICE_KEPT = 32
# Until its most popular files have had this many requests, an edge knows less than another did.
_TELLING_REQUESTS = 30
_COUNT_SECONDS, _SAVE_SECONDS = 1.0, 30.0
# Counting takes time in proportion to the catalog, so in a large one it is done less often.
# One that is fetched on demand has changed each time, which makes it dearer still.
_FILES_COUNTED_A_SECOND, _ON_DEMAND_A_SECOND = 5000, 1000


Pool = tuple[Member, ...]


class Audience(NamedTuple):
    """Those whom a device's requests are coded with."""

    together: float = 1.0
    typical_cache: float | None = None
    coordination: float = 0.0

    def is_like(self, other: "Audience") -> bool:
        pairs = zip(self, other, strict=True)
        return all(max(a or 0, b or 0) <= _PLAIN_RATIO * min(a or 0, b or 0) for a, b in pairs)


@dataclass(eq=False)
class _Outlook:
    """One reading of the demand, and the advice that has been drawn from it."""

    manifest: Manifest
    grades: Column
    taken_at: float
    audiences: dict[str, Audience] = field(default_factory=dict)
    tags: dict[tuple[int, Audience | Pool, bool], bytes] = field(default_factory=dict)


class Adviser:
    def __init__(self, settings: OriginSettings, catalog: Catalog, troubles: Troubles) -> None:
        self._catalog, self._troubles, self._half_life = catalog, troubles, settings.half_life
        self.pool_of: Callable[[str], Pool] = lambda device: ()
        self._history = History(settings)
        self._overlaps = self._history.load()
        self._defers = bool(settings.publisher) and not settings.weight
        self.popular: list[PopularFile] = self._history.most_popular(time.time())
        self._is_on_demand, self._edition = settings.is_on_demand, catalog.edition
        self._repeats = Repeats(settings.half_life)
        self._requests: defaultdict[int, float] = defaultdict(float)
        self._outlook = _Outlook(Manifest(), np.zeros(0, np.uint32), -math.inf)
        self._given = LRUCache[bytes, Advice](_ADVICE_KEPT)
        self._unweighed = self._unsaved = False
        self._lock = asyncio.Lock()
        self._turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        """So that a device has one place in the queue, however often it asks."""

    def note_want(self, device: str, want: Want) -> None:
        contents, now = self._catalog.manifest.contents, time.monotonic()
        for number in contents.keys() & want.requested:
            if worth := self._repeats.worth(device, number, now):
                self._requests[number] += worth

    def note_round(self, round_: RoundStats) -> None:
        past = self._overlap(round_.link, round_.time)
        self._overlaps[round_.link] = Overlap(
            past.cells + round_.cells,
            past.device_cells + round_.cells * round_.devices,
            round_.time,
        )
        self._unsaved = True

    def together(self, link: SharedLink) -> float:
        """How many devices share the round of a typical cell. Before its first rounds, a link is
        taken to have had one in which each of its devices asked for a file."""
        devices = max(1, len(link.scheduler.backlogs))
        assumed = devices * self._file_cells()
        seen = self._overlap(link.name, time.time())
        mean = (assumed * devices + seen.device_cells) / (assumed + seen.cells)
        return min(max(round(mean, 1), 1.0), MAX_SEATS)

    def suggestion(
        self, devices: Iterable[DeviceStats], rounds: Collection[RoundStats]
    ) -> int | None:
        """The value for `--coordinate`, if the rounds of some link show that it would pay."""
        levels = [each.level for each in devices if each.role == "device" and not each.revoked]
        for link in {each.link for each in rounds}:
            recent = [each for each in rounds if each.link == link]
            seen = self._overlap(link, time.time())
            if would_pay(levels, seen, recent, self._file_cells()):
                return len(levels)
        return None

    async def advice(self, device: str, link: SharedLink | None, asked: AdviceRequest) -> bytes:
        """Packed, as a change to the advice with the tag `have` if that is still known."""
        have = asked.have
        async with self._turns[device], self._lock:
            await self._count()
            if self._knows_less(have):
                raise web.HTTPConflict(text="this edge has had too few requests to know better")
            await self._look_ahead()
            outlook, audience = self._outlook, self.pool_of(device) or self._audience(link)
            advice = self._given.get(
                outlook.tags.get(key := (asked.cache_size, audience, asked.knows_forms), b"")
            )
            if advice is None:
                advice = await in_thread(_draw, outlook, *key)
                outlook.tags[key] = advice.tag
            base = advice if have == advice.tag else self._given.get(have)
            self._given[advice.tag] = advice
            return await in_thread(advice.pack, base)

    async def run(self) -> None:
        saved_at = -math.inf
        try:
            while True:
                files = len(self._catalog.manifest.entries)
                pace = _ON_DEMAND_A_SECOND if self._is_on_demand else _FILES_COUNTED_A_SECOND
                await asyncio.sleep(_COUNT_SECONDS + files / pace)
                async with self._lock:
                    if self._requests:
                        await self._count()
                    if self._unsaved and time.monotonic() > saved_at + _SAVE_SECONDS:
                        saved_at = time.monotonic()
                        await self._save()
        finally:
            async with self._lock:
                if self._requests:
                    await self._count()
                if self._unsaved:
                    await self._save()

    def _knows_less(self, have: bytes) -> bool:
        """A device that gets no advice keeps its last, and so the cache that it came with."""
        from_elsewhere = have not in (b"", Advice().tag) and have not in self._given
        requests = sum(file.requests for file in self.popular)
        return self._defers and from_elsewhere and requests < _TELLING_REQUESTS

    async def _count(self) -> None:
        requests, self._requests = self._requests, defaultdict(float)
        self._unweighed |= bool(requests)
        self._unsaved |= bool(requests)
        await in_thread(self._history.count, self._catalog.manifest, requests, time.time())
        if requests:
            self.popular = await in_thread(self._history.most_popular, time.time())

    async def _save(self) -> None:
        try:
            self._unsaved = False
            await in_thread(self._history.save, dict(self._overlaps))
            self._troubles.set("popularity", None)
        except OSError as error:
            self._unsaved = True
            self._troubles.set("popularity", f"cannot save the request counts: {describe(error)}")

    async def _look_ahead(self) -> None:
        old, manifest, now = self._outlook, self._catalog.manifest, time.monotonic()
        expired = old.manifest is not manifest or now > old.taken_at + _STEADY_SECONDS
        before, self._edition = self._edition, self._catalog.edition
        expired |= self._is_on_demand and before is not self._edition
        if expired or self._unweighed:
            grades = await in_thread(self._grades, self._edition)
            if expired or _shift(old.grades, grades) > _PLAIN_SHIFT:
                self._outlook = _Outlook(manifest, grades, now)
            self._unweighed = False

    def _grades(self, edition: Edition) -> Column:
        weights = self._history.weights(edition.manifest, time.time())
        if self._is_on_demand:  # A fill must not have the origin fetch again all that made way.
            numbers, forms = edition.manifest.numbers, edition.manifest.forms
            has_copy = np.isin(numbers, list(edition.places)) | forms.are_parts(numbers)
            weights = np.where(has_copy, weights, 0.0)
        return grades_of(weights)

    def _audience(self, link: SharedLink | None) -> Audience:
        if link is None:
            return Audience()  # Nothing that it gets is coded.
        peers = [backlog.peer for backlog in link.scheduler.backlogs.values()]
        present = Audience(
            self.together(link),
            statistics.median(peer.cache_size for peer in peers) if peers else None,
            coordination_of([peer.seed for peer in peers]),
        )
        audiences = self._outlook.audiences
        if not audiences.setdefault(link.name, present).is_like(present):
            audiences[link.name] = present
        return audiences[link.name]

    def _file_cells(self) -> float:
        sizes = self._catalog.manifest.stock_sizes
        return max(1.0, int(sizes.sum()) / max(1, int(np.count_nonzero(sizes))) / CELL_BYTES)

    def _overlap(self, link: str, now: float) -> Overlap:
        past = self._overlaps.get(link, Overlap())
        kept = 0.5 ** (max(0.0, now - past.time) / self._half_life)
        return Overlap(past.cells * kept, past.device_cells * kept, now)


def _shift(before: Column, after: Column) -> float:
    """The part of the demand that has gone to other contents."""
    return float(np.abs(weights_of(before) - weights_of(after)).sum()) / 2


def _draw(
    outlook: _Outlook, cache_size: int, audience: Audience | Pool, knows_forms: bool
) -> Advice:
    manifest = outlook.manifest
    real = (manifest.stock_sizes if knows_forms else manifest.file_sizes) > 0
    numbers, sizes, grades = manifest.numbers[real], manifest.sizes[real], outlook.grades[real]
    if not len(grades) or grades.min() == grades.max() > 0:
        return Advice()
    levels, wanted = np.zeros(len(grades), np.uint16), grades > 0
    if wanted.any():
        files = weights_of(grades[wanted]), sizes[wanted]
        if isinstance(audience, Audience):
            levels[wanted] = advise(
                *files, cache_size, audience.together, audience.typical_cache, audience.coordination
            )
        else:
            levels[wanted] = advise_pool(*files, cache_size, audience)
    return Advice.of(numbers, levels, grades)
