import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.placement import compare, round_load, zipf
from cachedaemon.cells.seeds import Slot
from cachedaemon.levels.advice import advise
from cachedaemon.levels.prediction import cheapest_load, coordination_of

pytestmark = pytest.mark.filterwarnings("error")

SIZE = 1024 * 1344
SIZES = np.full(100, SIZE)
FILES = st.lists(
    st.tuples(
        st.sampled_from([0, 1, 2]) | st.floats(0, 1e9),
        st.integers(0, 9) | st.integers(0, 1 << 40),
    ),
    max_size=12,
)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(FILES, st.floats(0, 1.2), st.floats(0, 200), st.none() | st.floats(0, 1.2))
def test_advice_fits_and_leaves_less_than_a_level_unused(files, part, together, typical):
    weights, sizes = np.array(files).reshape(-1, 2).T
    sizes = sizes.astype(np.int64)
    total = int(sizes.sum())
    cache = int(part * total)
    levels = advise(weights, sizes, cache, together, typical and typical * total)
    assert levels.dtype == np.uint16
    assert levels.max(initial=0) <= 256
    assert 256 * min(cache, total) - total <= levels @ sizes <= 256 * cache


@pytest.mark.parametrize("together", [0, 1, 2.5, 20, 500])
@pytest.mark.parametrize("weight", [0, 0.3])
def test_equal_weights_give_the_even_level(together, weight):
    sizes = [1, 0, 5_000, 70_000_000, 29_994_999]
    assert advise([weight] * 5, sizes, 30_000_000, together, 1e6).tolist() == [76] * 5


@pytest.mark.parametrize("typical", [None, 5 * SIZE, 60 * SIZE])
def test_a_device_that_asks_alone_holds_the_most_popular_files(typical):
    levels = advise(zipf(100, 0.8)[::-1], SIZES, int(25.5 * SIZE), 1, typical)
    assert levels.tolist() == [0] * 74 + [128] + [256] * 25


def test_a_skewed_catalog_has_a_whole_head_a_level_middle_and_no_tail():
    levels = advise(zipf(100, 1.2), SIZES, 25 * SIZE, 20).astype(int)
    middle = levels[(levels > 0) & (levels < 256)]
    assert (levels[0], levels[-1]) == (256, 0)
    assert len(middle) > 25
    assert np.ptp(middle) <= 1
    assert (np.diff(levels) <= 0).all()


@pytest.mark.parametrize(("exponent", "cached", "devices"), [(1.2, 25, 20), (0.8, 50, 40)])
def test_advice_beats_both_rivals_with_the_real_planner(exponent, cached, devices):
    assert compare(zipf(100, exponent), cached, devices, 256, seed=1, least=96).ratio < 0.95


@pytest.mark.parametrize("cached", [10, 60])
def test_an_unusual_cache_does_better_for_knowing_the_others(cached):
    weights = zipf(100, 1.2)
    requests = np.random.default_rng(1).choice(100, (150, 12), p=weights)
    others = [advise(weights, SIZES, 25 * SIZE, 12)] * 11

    def load(typical):
        levels = np.array([advise(weights, SIZES, cached * SIZE, 12, typical), *others])
        return sum(round_load(each, levels, 256) for each in requests)

    assert load(25 * SIZE) < load(None)


@pytest.mark.parametrize(
    ("devices", "files", "level", "cells"),
    [
        (2, 2, 128, 1024),
        (20, 20, 64, 4096),
        (20, 10, 16, 1024),
        (40, 4, 32, 256),
        (60, 60, 26, 512),
    ],
)
def test_the_prediction_follows_the_real_planner(devices, files, level, cells):
    real = round_load(np.arange(devices) % files, np.full((devices, files), level), cells)
    arguments = np.array([devices, devices - files, level / 256])
    assert cheapest_load(*arguments, cells) == pytest.approx(real, rel=0.08)


def dealt(size, present, deck=1):
    return [Slot(deck, size, number).seed for number in range(present)]


@pytest.mark.parametrize(
    ("seeds", "level"),
    [
        (dealt(2, 2), 128),
        (dealt(8, 8), 32),
        (dealt(20, 20), 64),
        (dealt(20, 12), 40),
        (dealt(8, 8) + list(range(8)), 40),
        (dealt(6, 6) + dealt(6, 6, deck=2), 64),
        (dealt(60, 60), 26),
    ],
)
def test_the_prediction_follows_the_real_planner_with_dealt_caches(seeds, level):
    devices = len(seeds)
    real = round_load(range(devices), np.full((devices, devices), level), 1024, seeds)
    arguments = np.array([devices, 0, level / 256])
    predicted = cheapest_load(*arguments, 1024, coordination_of(seeds))
    one_deck = len({seed >> 16 for seed in seeds}) == 1
    assert predicted == pytest.approx(real, rel=0.08 if one_deck else 0.15)


def test_advice_for_dealt_caches_does_better_for_knowing_them():
    weights, seeds = zipf(100, 0.8), dealt(4, 4)
    requests = np.random.default_rng(1).choice(100, (300, 4), p=weights)

    def load(coordination):
        levels = np.array([advise(weights, SIZES, 25 * SIZE, 4, None, coordination)] * 4)
        return sum(round_load(each, levels, 256, seeds) for each in requests)

    assert load(coordination_of(seeds)) < load(0)


@pytest.mark.parametrize(
    ("weights", "sizes"),
    [([1], [1, 2]), ([-1, 1], [1, 2]), ([math.nan, 1], [1, 2]), ([1, 2], [-1, 2])],
)
def test_impossible_catalogs_are_refused(weights, sizes):
    with pytest.raises(ValueError, match="weight"):
        advise(weights, sizes, 1, 2)
