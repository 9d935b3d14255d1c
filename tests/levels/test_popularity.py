import math

import numpy as np
import pytest

from cachedaemon.levels.popularity import Popularity

HALF_LIFE = 1000


def catalog(files):
    popularity, keys = Popularity(HALF_LIFE), [str(file) for file in range(files)]
    popularity.set_files(keys, 0)
    return popularity, keys


def ask(popularity, requests, now=0):
    for file in requests:
        popularity.count(str(file), now)


def test_no_history_gives_equal_weights():
    popularity, keys = catalog(5)
    assert popularity.weights(keys, 10).tolist() == [1] * 5
    assert popularity.weights([], 10).tolist() == []


def test_a_handful_of_requests_shows_but_two_do_not():
    popularity, keys = catalog(10)
    ask(popularity, [3, 3])
    assert popularity.weights(keys, 1).tolist() == [1] * 10
    ask(popularity, [3, 3, 3])
    weights = popularity.weights(keys, 1)
    assert weights[3] > 10 * np.delete(weights, 3).max() > 0


@pytest.mark.parametrize(("files", "requests"), [(3, 12), (10, 30), (100, 500), (2000, 60)])
def test_noise_almost_never_shows(files, requests):
    random, shown = np.random.default_rng(files), 0
    for _ in range(100):
        popularity, keys = catalog(files)
        ask(popularity, random.integers(files, size=requests))
        shown += np.ptp(popularity.weights(keys, 0)) > 0
    assert shown <= 1


def test_weights_predict_requests_better_than_raw_counts_or_equal_weights():
    popularity, keys = catalog(500)
    chances = np.arange(1, 501) ** -0.8
    chances /= chances.sum()
    requests = np.random.default_rng(1).choice(500, 1000, p=chances)
    ask(popularity, requests)

    def error(weights):
        return ((np.sqrt(weights / weights.sum()) - np.sqrt(chances)) ** 2).sum()

    rivals = error(np.bincount(requests, minlength=500)), error(np.ones(500))
    assert error(popularity.weights(keys, 0)) < 0.7 * min(rivals)


def test_old_requests_count_for_less_and_then_for_nothing():
    popularity, keys = catalog(10)
    ask(popularity, [0] * 400)
    ask(popularity, [1] * 400, now=2 * HALF_LIFE)
    weights = popularity.weights(keys, 2 * HALF_LIFE)
    assert weights[1] / weights[0] == pytest.approx(4, rel=0.01)
    assert popularity.weights(keys, 5000 * HALF_LIFE).tolist() == [1] * 10


def test_a_new_file_is_judged_by_the_traffic_since_it_came():
    popularity, keys = catalog(3)
    ask(popularity, [0] * 900 + [1] * 100)
    popularity.set_files(keys := [*keys, "new"], 0)
    assert popularity.weights(keys, 0)[3] == pytest.approx(1)
    ask(popularity, [0] * 90 + [1] * 10 + ["new"] * 50)
    hot, warm, cold, new = popularity.weights(keys, 0)
    assert hot > new > warm > cold


def test_new_files_among_equal_ones_do_not_look_cold():
    popularity, keys = catalog(10)
    ask(popularity, list(range(10)) * 100)
    popularity.set_files(keys := [*keys, "10"], 5)
    ask(popularity, list(range(11)) * 3, now=6)
    assert popularity.weights(keys, 7).tolist() == [1] * 11


def test_a_file_that_left_is_forgotten():
    popularity, keys = catalog(10)
    ask(popularity, [0] * 50)
    popularity.set_files(keys[1:], 1)
    assert [row[0] for row in popularity.dump()] == keys[1:]
    popularity.set_files(keys, 2)
    assert popularity.weights(keys, 2).tolist() == [1] * 10


def test_a_loaded_dump_carries_on_alike_without_its_damaged_rows():
    popularity, keys = catalog(4)
    ask(popularity, [0] * 50 + [1] * 5, now=10)
    popularity.set_files(keys := [*keys, "new"], 700)
    ask(popularity, ["new"] * 9, now=900)
    copy = Popularity(HALF_LIFE)
    copy.load([*popularity.dump(), ("a", math.nan, 1, 0), ("b", 1, math.inf, 0), ("c", -1, 1, 0)])
    assert [row[0] for row in copy.dump()] == keys
    for each in (popularity, copy):
        ask(each, [2] * 7, now=1500)
    assert copy.weights(keys, 2000) == pytest.approx(popularity.weights(keys, 2000))


def test_a_clock_that_goes_back_does_not_inflate_counts():
    popularity, keys = catalog(10)
    ask(popularity, [0] * 20, now=1e9)
    ask(popularity, [1] * 20, now=0)
    weights = popularity.weights(keys, 0)
    assert weights[0] == pytest.approx(weights[1])
    assert weights[0] > weights[2]


@pytest.mark.parametrize("bad", [-1, math.nan])
def test_impossible_numbers_are_refused(bad):
    with pytest.raises(ValueError, match="half-life"):
        Popularity(bad)
    with pytest.raises(ValueError, match="amount"):
        Popularity(1).count("a", 0, bad)
