"""One log under four kinds of cache, and whether coding pays."""

from dataclasses import dataclass

import numpy as np

from cachedaemon.cells.arrays import bincount
from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.coding.policy import Policy
from cachedaemon.host.network.overhead import TCP_OVERHEAD
from cachedaemon_origin.delivery.scheduler import Timing
from cachedaemon_origin.planning import caches, coded_replay
from cachedaemon_origin.planning.fair_queue import Service, serve_equally
from cachedaemon_origin.planning.link_bytes import alone_bytes
from cachedaemon_origin.planning.logs.log import Floats, Log, Skipped
from cachedaemon_origin.planning.scheduler_trial import Site
from cachedaemon_origin.settings import OriginSettings

NAMES = {"no_cache": "no cache", "lru": "LRU", "most_popular": "most popular", "coded": "coded"}
USUAL_RATE = 50e6 / 8
_WORTHWHILE = 0.05


@dataclass(frozen=True)
class Choices:
    """A size or a rate of None is taken from the log."""

    cache_size: int | None = None
    rate: float | None = None
    gather: float = OriginSettings.gather
    max_delay: float = OriginSettings.max_delay
    interval: float = 300.0
    fill_budget: int | None = None
    work: float = coded_replay.BUDGET


@dataclass(frozen=True)
class Outcome:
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
class Basis:
    """The parts of the coded link bytes that each method gave."""

    alone: float
    simulated: float
    estimated: float


@dataclass(frozen=True)
class Replay:
    requests: int
    devices: int
    files: int
    catalog_bytes: int
    seconds: float
    skipped_lines: int
    skipped: list[Skipped]
    cache_size: int
    rate: float
    interval: float
    overlap: float
    together: float
    schemes: dict[str, Outcome]
    basis: Basis
    peak_basis: Basis
    rounds: int
    notes: list[str]
    coding_helps: bool
    verdict: str


class _Meter:
    """A request's bytes count in the interval in which it came, so a rate can exceed the link."""

    def __init__(self, log: Log, interval: float) -> None:
        numbers = log.times // interval
        self.intervals = np.unique(numbers, return_inverse=True)[1]
        self._count, self._seconds = int(numbers[-1] - numbers[0]) + 1, interval

    def rates(self, link_bytes: Floats) -> Floats:
        """For each interval that has a request."""
        rates: Floats = bincount(self.intervals, link_bytes) / self._seconds
        return rates

    def outcome(self, service: Service, fills: list[float], nights: int) -> Outcome:
        rates = np.sort(self.rates(service.link_bytes))[::-1]
        ignored = self._count // 20
        return Outcome(
            peak_load=float(rates[0]),
            p95_load=float(rates[ignored]) if ignored < len(rates) else 0.0,
            link_bytes=round(service.link_bytes.sum()),
            mean_wait=float(service.waits.mean()),
            p95_wait=float(np.percentile(service.waits, 95)),
            first_fill_bytes=round(sum(fills[:1]) * TCP_OVERHEAD),
            nightly_fill_bytes=round(sum(fills[1:]) * TCP_OVERHEAD / nights) if nights else None,
        )


def replay(log: Log, choices: Choices) -> Replay:
    meter, calendar = _Meter(log, choices.interval), caches.Calendar(log)
    catalog_bytes, whole = int(log.sizes.sum()), log.lengths * TCP_OVERHEAD
    cache_size = catalog_bytes // 4 if choices.cache_size is None else choices.cache_size
    rate = choices.rate or max(USUAL_RATE, float(meter.rates(whole).max()))

    schemes, nights = {}, calendar.nights
    schemes["no_cache"] = meter.outcome(serve_equally(log, whole, rate), [], nights)
    misses = caches.lru_misses(log, cache_size) * TCP_OVERHEAD
    schemes["lru"] = meter.outcome(serve_equally(log, misses, rate), [], nights)
    held = calendar.most_popular(cache_size)
    misses = whole * (held.levels < FULL_LEVEL)
    service = serve_equally(log, misses, rate)
    schemes["most_popular"] = meter.outcome(service, held.fills, nights)
    # Advice depends on overlap and overlap on the caches, so those of most-popular stand in.
    if choices.gather > service.waits.mean() / 100:
        service = serve_equally(log, misses, rate, choices.gather)
    overlap, together = service.overlap, service.together
    del whole, misses, service, held

    held = calendar.coded(cache_size, together, choices.fill_budget)
    # The default policy, settled here because a trial sees only a part of the catalog.
    policy = Policy.CHEAPEST if cache_size * len(log.sizes) > catalog_bytes else Policy.LINEAR
    timing = Timing(choices.gather, choices.max_delay, rate)
    site = Site(log, held, alone_bytes(log.lengths, held.own_levels), timing, policy)
    result = coded_replay.deliver(site, rate, meter.intervals, choices.work)
    link_bytes = result.service.link_bytes
    schemes["coded"] = meter.outcome(result.service, held.fills, nights)

    rates, uncoded_peak = meter.rates(link_bytes), float(meter.rates(site.alone).max())
    gain = 1 - float(rates.max()) / uncoded_peak if uncoded_peak else 0.0
    helps, verdict = _verdict(schemes, gain, overlap)
    return Replay(
        requests=len(log.times),
        devices=log.device_count,
        files=len(log.sizes),
        catalog_bytes=catalog_bytes,
        seconds=float(log.times[-1] - log.times[0]),
        skipped_lines=sum(each.lines for each in log.skipped),
        skipped=log.skipped,
        cache_size=cache_size,
        rate=rate,
        interval=choices.interval,
        overlap=overlap,
        together=together,
        schemes=schemes,
        basis=_basis(result, link_bytes),
        peak_basis=_basis(result, link_bytes * (meter.intervals == rates.argmax())),
        rounds=result.rounds,
        notes=_notes(log, choices, calendar, schemes["coded"].peak_load > rate),
        coding_helps=helps,
        verdict=verdict,
    )


def _basis(result: coded_replay.Coded, link_bytes: Floats) -> Basis:
    if not (total := link_bytes.sum()):
        return Basis(1.0, 0.0, 0.0)
    parts = (~result.overlapping, result.simulated, result.overlapping & ~result.simulated)
    return Basis(*(float(link_bytes[part].sum() / total) for part in parts))


def _verdict(schemes: dict[str, Outcome], gain: float, overlap: float) -> tuple[bool, str]:
    """`gain` is what coding takes off the peak of the same caches with plain delivery."""
    rival = min(("most_popular", "lru"), key=lambda name: schemes[name].peak_load)
    name = {"most_popular": "a most-popular cache", "lru": "an LRU cache"}[rival]
    if not schemes[rival].peak_load:
        return False, f"Coding will not help: {name} already holds all that is asked for."
    saving = 1 - schemes["coded"].peak_load / schemes[rival].peak_load
    if min(saving, gain) >= _WORTHWHILE:
        return True, f"Coding helps: its peak is {saving:.0%} below that of {name}."
    if overlap < 0.5:
        return False, (
            f"Coding will not help, because requests seldom overlap: {1 - overlap:.0%} of the "
            f"link's busy time serves one device alone. Use {name}, or try a longer --gather."
        )
    if saving >= _WORTHWHILE:
        return False, (
            f"Coding will not help, although the advised placement has a peak {saving:.0%} "
            f"below that of {name}."
        )
    return False, (
        f"Coding will not help: requests overlap, but {name} does about as well or better. "
        "Caches or files may be too small, or too few files are asked for again."
    )


def _notes(log: Log, choices: Choices, calendar: caches.Calendar, overloaded: bool) -> list[str]:
    notes = ["LRU starts empty. The other caches know the first day's requests in advance."]
    if choices.cache_size is None:
        notes.append("Each cache is taken to be a quarter of the catalog; set it with --cache.")
    if choices.rate is None:
        notes.append("The link's rate is assumed, and overlap depends on it; set it with --rate.")
    if overloaded:
        notes.append("Even coded, the peak asks for more than the link carries, so requests queue.")
    if log.device_count == 1:
        notes.append("All requests come from one client. Behind a proxy or NAT, log the device.")
    if log.step > 1:
        notes.append("Times have no seconds, so each minute's requests are spread over it.")
    if len(log.sizes) > caches.MOST_FILES:
        notes.append(f"Fills draw only on the {caches.MOST_FILES:,} most requested files.")
    if calendar.days_a_fill > 1:
        notes.append(f"To bound the work, caches fill once in {calendar.days_a_fill} days.")
    return notes
