import numpy as np
import pytest

from benchmarks.pool import compare
from cachedaemon.cells.seeds import Slot
from cachedaemon.levels.pool import Member, Sample, advise_pool, miss_curve

DECK = [Slot(1, 8, number).seed for number in range(8)]


def test_what_caches_hold_together_follows_their_seeds():
    sample = Sample(np.full(100_000, 1 << 20), lambda place: place.to_bytes(32, "little"))
    assert sample.held(DECK, [[33] * 256] * 8) == 1
    assert sample.held(range(8), [[64] * 256] * 8) == pytest.approx(1 - 0.75**8, abs=0.01)
    assert sample.held([1], [256 * (sample.places < 25_000)]) == 0.25
    assert Sample(np.zeros(2, int), bytes).held([1], [[]]) == 0


def test_random_caches_miss_what_the_formula_says():
    curve = miss_curve([Member(seed, 100, 0.5) for seed in range(8)], 100)
    assert curve[[0, 64, 256]] == pytest.approx([1, 0.75 * (1 - 0.125) ** 7, 0], abs=0.02)


def test_equal_files_get_one_level_and_hot_files_get_spare_holders():
    sizes, weights = np.full(100, 1000), np.arange(1, 101) ** -1.0
    steady, fitful = ([Member(seed, 8000, on) for seed in DECK] for on in (1, 0.4))
    assert set(advise_pool(np.ones(100), sizes, 25_000, steady)) == {64}
    roomy = [Member(seed, 14_000) for seed in DECK]
    assert advise_pool(weights**3, sizes, 14_000, roomy).min() >= 33
    few, many = (advise_pool(weights, sizes, 8000, pool) for pool in (steady, fitful))
    assert many[0] > few[0] >= 32
    for levels in (few, many):
        assert 0.99 * 8000 * 256 < levels @ sizes <= 8000 * 256


@pytest.mark.parametrize("coordinated", [True, False])
def test_advice_for_the_pool_misses_least(coordinated):
    missed = compare(coordinated, 0.05, 1)
    assert missed.pop("pool") < min(missed.values())
