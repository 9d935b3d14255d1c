"""One log under each kind of cache that an operator could choose."""

from dataclasses import dataclass

import numpy as np

from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.coding.policy import Policy
from cachedaemon.host.network.overhead import TCP_OVERHEAD
from cachedaemon.levels.prediction import WORTHWHILE
from cachedaemon_origin.delivery.scheduler import Timing
from cachedaemon_origin.planning import caches, coded_replay
from cachedaemon_origin.planning.fair_queue import serve_equally
from cachedaemon_origin.planning.link_bytes import alone_bytes
from cachedaemon_origin.planning.logs.log import Floats, Log, LogFile, Skipped
from cachedaemon_origin.planning.outcomes import Figures, Meter, Scheme
from cachedaemon_origin.planning.scheduler_trial import Site
from cachedaemon_origin.planning.setups import Setup, setups
from cachedaemon_origin.planning.verdict import Evidence, Finding, judge
from cachedaemon_origin.settings import OriginSettings

USUAL_RATE = 50e6 / 8
# A larger site gains nothing from coordinated caches, so their rounds are not run again.
_MOST_COORDINATED = 39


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
    requested_bytes: int
    sources: list[LogFile]
    seconds: float
    skipped_lines: int
    skipped: list[Skipped]
    cache_size: int
    rate: float
    interval: float
    overlap: float
    together: float
    schemes: dict[str, Figures]
    basis: Basis
    peak_basis: Basis
    rounds: int
    notes: list[str]
    coding_helps: bool
    finding: Finding
    verdict: str
    setups: list[Setup]


@dataclass(frozen=True)
class _CodedScheme:
    scheme: Scheme
    plain_peaks: Floats
    """The daily peaks of the same caches, with nothing coded."""
    basis: Basis
    peak_basis: Basis
    rounds: int


def replay(log: Log, choices: Choices) -> tuple[Replay, dict[str, Scheme]]:
    calendar = caches.Calendar(log)
    meter = Meter(log, choices.interval, calendar.dates)
    catalog_bytes, whole = int(log.sizes.sum()), log.lengths * TCP_OVERHEAD
    cache_size = catalog_bytes // 4 if choices.cache_size is None else choices.cache_size
    rate = choices.rate or max(USUAL_RATE, float(meter.rates(whole).max()))

    def plain(costs: Floats, fills: list[float]) -> Scheme:
        return meter.scheme(serve_equally(log, costs, rate), fills)

    schemes = {"no_cache": plain(whole, [])}
    schemes["lru"] = plain(caches.lru_misses(log, cache_size) * TCP_OVERHEAD, [])
    held = calendar.most_popular(cache_size)
    misses = np.where(held.levels < FULL_LEVEL, whole, 0)
    service = serve_equally(log, misses, rate)
    schemes["most_popular"] = meter.scheme(service, held.fills)
    # Advice depends on overlap and overlap on the caches, so those of most-popular stand in.
    if choices.gather > service.waits.mean() / 100:
        service = serve_equally(log, misses, rate, choices.gather)
    overlap, together = service.overlap, service.together

    all_disk = min(cache_size * log.device_count, catalog_bytes)
    firsts = caches.lru_misses(log, all_disk, one_for_all=True)
    site_cache = plain(firsts * TCP_OVERHEAD, [])
    held = calendar.most_popular(all_disk, pooled=True)
    shared = plain(np.where(firsts > 0, alone_bytes(firsts, held.levels), 0), held.fills)
    del whole, misses, service, held, firsts

    def coded(dealt: bool) -> _CodedScheme:
        held = calendar.coded(cache_size, together, choices.fill_budget, dealt)
        # The default policy, settled here because a trial sees only a part of the catalog.
        policy = Policy.CHEAPEST if cache_size * len(log.sizes) > catalog_bytes else Policy.LINEAR
        timing = Timing(choices.gather, choices.max_delay, rate)
        alone = alone_bytes(log.lengths, held.own_levels)
        site = Site(log, held, alone, timing, policy, log.device_count if dealt else None)
        result = coded_replay.deliver(site, rate, meter.intervals, choices.work)
        link_bytes = result.service.link_bytes
        at_peak = np.where(meter.intervals == meter.rates(link_bytes).argmax(), link_bytes, 0)
        scheme, bases = meter.scheme(result.service, held.fills), (link_bytes, at_peak)
        basis, peak_basis = (_basis(result, part) for part in bases)
        return _CodedScheme(scheme, meter.daily_peaks(alone), basis, peak_basis, result.rounds)

    at_random = coded(False)
    dealt = coded(True) if 1 < log.device_count <= _MOST_COORDINATED else at_random
    schemes |= {"coded": at_random.scheme, "coordinated": dealt.scheme}
    schemes |= {"shared": shared, "site_cache": site_cache}

    coordinate = dealt.scheme.running_bytes < (1 - WORTHWHILE) * at_random.scheme.running_bytes
    name, better = ("coordinated", dealt) if coordinate else ("coded", at_random)
    evidence = Evidence(log, schemes, name, better.plain_peaks, overlap, better.basis.estimated)
    finding, verdict = judge(evidence)
    result = Replay(
        requests=len(log.times),
        devices=log.device_count,
        files=len(log.sizes),
        catalog_bytes=catalog_bytes,
        requested_bytes=int(log.lengths.sum()),
        sources=log.sources,
        seconds=float(log.times[-1] - log.times[0]),
        skipped_lines=sum(each.lines for each in log.skipped),
        skipped=log.skipped,
        cache_size=cache_size,
        rate=rate,
        interval=choices.interval,
        overlap=overlap,
        together=together,
        schemes={name: scheme.outcome for name, scheme in schemes.items()},
        basis=at_random.basis,
        peak_basis=at_random.peak_basis,
        rounds=at_random.rounds,
        notes=_notes(log, choices, calendar, at_random.scheme.outcome.peak_load > rate),
        coding_helps=finding is Finding.HELPS,
        finding=finding,
        verdict=verdict,
        setups=setups(evidence, finding, cache_size, choices.rate),
    )
    return result, schemes


def _basis(result: coded_replay.Coded, link_bytes: Floats) -> Basis:
    if not (total := link_bytes.sum()):
        return Basis(1.0, 0.0, 0.0)
    parts = (~result.overlapping, result.simulated, result.overlapping & ~result.simulated)
    return Basis(*(float(link_bytes[part].sum() / total) for part in parts))


def _notes(log: Log, choices: Choices, calendar: caches.Calendar, overloaded: bool) -> list[str]:
    notes = [
        "LRU and the site cache start empty. The others know the first day's requests in advance.",
        "The site cache has the disk of all the devices. Neighbours also serve the files they got.",
    ]
    if choices.cache_size is None:
        notes.append("Each cache is taken to be a quarter of the catalog; set it with --cache.")
    if choices.rate is None:
        notes.append("The link's rate is assumed, and overlap depends on it; set it with --rate.")
    if overloaded:
        notes.append("Even coded, the peak asks for more than the link carries, so requests queue.")
    if log.device_count > _MOST_COORDINATED:
        notes.append("So many devices gain nothing from coordination, so its row repeats the last.")
    if log.step > 1:
        notes.append("Times have no seconds, so each minute's requests are spread over it.")
    if len(log.sizes) > caches.MOST_FILES:
        notes.append(f"Fills draw only on the {caches.MOST_FILES:,} most requested files.")
    if calendar.days_a_fill > 1:
        notes.append(f"To bound the work, caches fill once in {calendar.days_a_fill} days.")
    return notes
