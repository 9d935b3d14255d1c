import random

import pytest

from cachedaemon_origin.stats import Counters
from cachedaemon_origin.status.traffic import DAY, POINTS, Traffic


def loaded(seconds):
    """Each second is the bytes sent, and those that reports credited to an ordinary cache."""
    counters = Counters(packet_bytes=999, ordinary_cache_bytes=777)
    traffic = Traffic(counters)
    for second, (sent, ordinary) in enumerate(seconds, 1):
        counters.packet_bytes += sent
        counters.ordinary_cache_bytes += ordinary
        traffic.sample(second, counters)
    return traffic


def test_a_late_report_is_spread_over_the_seconds_that_earned_it():
    series = loaded([(10, 0), (30, 0), (0, 0), (0, 80), (0, 40)]).series(POINTS)
    assert series.sent[-6:] == [None, 10, 30, 0, 0, 0]
    assert series.ordinary[-6:] == [None, 30, 90, 0, 0, 0]


def test_a_round_without_reports_is_unknown_and_not_zero():
    assert loaded([(10, 20), (10, 0)]).series(POINTS).ordinary[-2:] == [20, None]


def test_separate_deliveries_keep_their_own_gains():
    series = loaded([(10, 50), *[(0, 0)] * 3, (10, 10)]).series(POINTS)
    assert series.ordinary[-5:] == [50, 0, 0, 0, 10]


def test_a_link_that_never_pauses_still_shows_a_change_in_gain():
    ordinary = loaded([(10, 50)] * 60 + [(10, 10)] * 60).series(POINTS).ordinary
    assert ordinary == pytest.approx([50] * 60 + [10] * 60)


@pytest.mark.parametrize("span", [600, 3600, DAY])
@pytest.mark.parametrize("seed", range(5))
def test_the_areas_are_the_counters(span, seed):
    draw = random.Random(seed)
    seconds = [(draw.choice([0, 0, 70, 900]), draw.choice([0] * 9 + [5000])) for _ in range(503)]
    series = loaded(seconds).series(span)
    widths = [series.step] * (POINTS - 1) + [series.last_step]
    for at, rates in enumerate((series.sent, series.ordinary)):
        area = sum((rate or 0) * width for rate, width in zip(rates, widths, strict=True))
        assert area == pytest.approx(sum(second[at] for second in seconds))


def test_old_days_are_forgotten_and_a_stall_is_no_spike():
    counters = Counters()
    traffic = Traffic(counters)
    counters.fill_bytes = 5000
    traffic.sample(10, counters)
    assert traffic.series(POINTS).fill[-10:] == [500] * 10
    traffic.sample(2 * DAY + 5, counters)
    assert traffic.series(DAY).fill == [0] * POINTS
