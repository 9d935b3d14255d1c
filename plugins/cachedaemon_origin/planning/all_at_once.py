"""A site in which every device asks for one file at once: what this product would send."""

from dataclasses import dataclass

import numpy as np

from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.cells.masks import Numbers
from cachedaemon.coding.policy import Policy
from cachedaemon.levels.advice import advise
from cachedaemon_origin.access.dealing import deck_size
from cachedaemon_origin.delivery.scheduler import Timing
from cachedaemon_origin.planning import link_bytes
from cachedaemon_origin.planning.caches import Held
from cachedaemon_origin.planning.logs.log import Floats, Log
from cachedaemon_origin.planning.scheduler_trial import Site, Trial

_WORK = 8e6
_MOST_DRAWS = 20


@dataclass(frozen=True)
class Product:
    """What the real scheduler and planner send, headers included."""

    rate: float
    """The load, under its released name."""
    link_bytes: int
    draws: int
    """How many sets of requests the mean is over."""
    simulated: float
    """The part of the delivery that was planned. The rest is taken to code as well."""


@dataclass(frozen=True)
class Skew:
    """Mean loads when requests follow a Zipf law."""

    exponent: float
    most_popular: float
    most_popular_multicast: float
    whole_files: int
    part_files: int
    uncached_files: int


def zipf(files: int, exponent: float) -> Floats:
    weights: Floats = np.arange(1, files + 1) ** -float(exponent)
    return weights / float(weights.sum())


def placement(devices: int, files: int, cache: float, size: int, exponent: float | None) -> Numbers:
    if exponent is None:
        return np.full(files, int(FULL_LEVEL * cache / files), np.int64)
    weights = zipf(files, exponent) * files
    return advise(weights, np.full(files, size), round(cache * size), devices).astype(np.int64)


def skew(devices: int, cache: float, exponent: float, levels: Numbers) -> Skew:
    chances = zipf(len(levels), exponent)
    missing = (np.arange(1, len(levels) + 1) - cache).clip(0, 1)
    whole, none = int((levels == FULL_LEVEL).sum()), int((levels == 0).sum())
    singly, once = devices * chances @ missing, (1 - (1 - chances) ** devices) @ missing
    return Skew(exponent, float(singly), float(once), whole, len(levels) - whole - none, none)


def product(
    devices: int,
    cache: float,
    levels: Numbers,
    size: int,
    exponent: float | None,
    timing: Timing,
    against: Product | None = None,
) -> Product:
    """Without an exponent, devices ask for files as different as they can be.

    Caches are random, or else coordinated and given the same requests as in `against`.
    """
    policy = Policy.CHEAPEST if cache > 1 else Policy.LINEAR
    deck = deck_size(devices) if against else None
    least = against.draws if against else 1
    most = _MOST_DRAWS if exponent is not None and not against else least
    chance, everyone = np.random.default_rng(0), np.arange(devices)
    lengths, sizes = np.full(devices, size, np.int64), np.full(len(levels), size, np.int64)
    totals: list[float] = []
    work = planned = wanted = 0.0
    while len(totals) < least or (len(totals) < most and work < _WORK):
        files = everyone % len(levels)
        if exponent is not None:
            files = chance.choice(len(levels), devices, p=zipf(len(levels), exponent))
        log = Log(np.zeros(devices), everyone, files, 0 * lengths, lengths, sizes, devices, [], 0)
        alone = link_bytes.alone_bytes(lengths, levels[files])
        cost = 0.0
        if alone.any():
            site = Site(log, Held(levels[files], levels[files], []), alone, timing, policy, deck)
            trial = Trial(site, np.flatnonzero(alone), _WORK)
            trial.run()
            cost = sum(each.link_bytes for each in trial.round_costs)
            covered = alone.sum()
            if len(trial.finished) < np.count_nonzero(alone):
                covered = sum(each.alone_bytes for each in trial.round_costs)
            cost *= alone.sum() / covered
            work, planned, wanted = work + trial.work, planned + covered, wanted + alone.sum()
        totals.append(cost)
    mean = float(np.mean(totals))
    return Product(mean / size, round(mean), len(totals), float(planned / wanted) if wanted else 1)
