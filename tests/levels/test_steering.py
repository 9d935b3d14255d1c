import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.month import month
from benchmarks.placement import zipf
from cachedaemon.levels.advice import advise
from cachedaemon.levels.steering import steer

pytestmark = pytest.mark.filterwarnings("error")

LEVELS = st.sampled_from([0, 64, 256]) | st.integers(0, 256)
SIZES = st.integers(0, 9) | st.integers(0, 1 << 40)
FILES = st.lists(st.tuples(LEVELS, LEVELS, st.integers(0, 9), SIZES), max_size=10)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(FILES, st.floats(0, 1), st.none() | st.floats(0, 0.5))
def test_a_step_keeps_to_size_and_budget_and_wastes_nothing(files, part, spend):
    current, advised, weights, sizes = np.array(files, np.int64).reshape(-1, 4).T
    cache = int(part * sizes.sum())
    budget = None if spend is None else int(spend * cache)
    levels = steer(current, advised, weights, sizes, cache, budget).astype(np.int64)
    free = 256 * cache - levels @ sizes
    unspent = np.inf if budget is None else 256 * budget - np.maximum(levels - current, 0) @ sizes
    assert min(free, unspent) >= 0
    assert (levels <= np.maximum(current, advised)).all()
    if len(set(weights)) > 1:
        assert (sizes[levels < current] > free).all()


@settings(max_examples=100, derandomize=True, deadline=None)
@given(FILES, st.floats(0, 1), st.integers(1, 30))
def test_an_empty_cache_with_no_budget_takes_the_advice(files, part, together):
    _, _, weights, sizes = np.array(files, np.int64).reshape(-1, 4).T
    cache = int(part * sizes.sum())
    advised = advise(weights, sizes, cache, together)
    assert steer(0 * advised, advised, weights, sizes, cache, None).tolist() == advised.tolist()


def test_equal_weights_end_at_the_even_level_from_anywhere():
    random = np.random.default_rng(1)
    sizes, weights = random.integers(1, 10_000, 30), np.ones(30)
    cache, levels = int(sizes.sum() * 0.3), random.integers(0, 257, 30)
    for _ in range(12):
        levels = steer(levels, advise(weights, sizes, cache, 9), weights, sizes, cache, cache // 10)
    assert levels.tolist() == [76] * 30


def test_a_short_budget_goes_to_the_hottest_and_raises_equal_files_together():
    levels = steer([0] * 4, [64] * 4, [1, 9, 1, 1], [256] * 4, 256, 64 + 30)
    assert levels.tolist() == [10, 64, 10, 10]


def test_a_file_too_large_for_the_budget_does_not_hold_up_the_rest():
    assert steer([0, 0], [256, 256], [9, 1], [1 << 30, 100], 1 << 31, 100).tolist() == [0, 256]


def test_room_comes_from_the_coldest_and_only_as_needed():
    levels = steer([0, 128, 128], [256, 0, 0], [50, 2, 0.1], [256] * 3, 256, 100)
    assert levels.tolist() == [100, 128, 28]


def test_a_cache_that_has_shrunk_sheds_with_no_budget():
    assert steer([256, 256], [256, 0], [2, 1], [100, 100], 100, 0).tolist() == [256, 0]


def test_a_near_tie_is_no_reason_to_swap_but_free_room_is_used():
    advised, weights, sizes = [256, 256, 0, 0], [9, 2.1, 2, 0.1], [100] * 4
    assert steer([256, 0, 256, 0], advised, weights, sizes, 200, None).tolist() == [256, 0, 256, 0]
    assert steer([256, 0, 0, 0], advised, weights, sizes, 200, None).tolist() == advised
    assert steer([256, 0, 0, 256], advised, weights, sizes, 200, None).tolist() == advised


@pytest.mark.parametrize("together", [1, 5, 20])
def test_noisy_weights_cost_far_less_than_following_the_advice(together):
    random, sizes, cache = np.random.default_rng(1), np.full(200, 1 << 22), 40 << 22
    levels = advised = advise(zipf(200, 1), sizes, cache, together).astype(int)
    steered = followed = 0
    for _ in range(20):
        weights = zipf(200, 1) * random.lognormal(0, 0.1, 200)
        last, advised = advised, advise(weights, sizes, cache, together).astype(int)
        before, levels = levels, steer(levels, advised, weights, sizes, cache, None).astype(int)
        followed += np.maximum(advised - last, 0).sum()
        steered += np.maximum(levels - before, 0).sum()
    assert steered < followed / 4


def test_a_changing_catalog_peaks_below_lru_within_the_budget():
    _, *days = month(days=6, rounds=3, cells=256, budget=2, seed=1)
    assert all(day.peak < day.lru_peak for day in days)
    assert all(0 < day.fill_shared < day.fill_apart <= 20 * 2 for day in days)
    assert sum(day.kept_free for day in days) > 0


@pytest.mark.parametrize("current", [[0], [0, 257], [-1, 0]])
def test_impossible_levels_are_refused(current):
    with pytest.raises(ValueError, match="level"):
        steer(current, [0, 0], [1, 1], [1, 1], 1, None)
