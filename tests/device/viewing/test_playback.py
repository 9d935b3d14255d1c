import pytest

from cachedaemon.device.viewing.hints import Hints
from cachedaemon.device.viewing.playback import Clock, Reading


def test_a_segment_is_due_when_the_one_before_has_played_and_a_late_one_is_a_stall():
    clock = Clock(0, now=100, patience=2)
    assert (clock.due(0), clock.given(0, 4, now=101), clock.due(4)) == (102, 0, 105)
    assert (clock.given(4, 8, now=102), clock.buffer(102)) == (0, 7)
    assert (clock.given(8, 12, now=112), clock.due(12)) == (3, 116)


def test_a_pause_is_no_stall_and_a_players_own_word_counts():
    clock = Clock(0, now=0, patience=2)
    clock.given(0, 4, now=1)
    clock.asked(4, Hints(), now=60)
    assert clock.given(4, 8, now=60.5) == 0
    clock.asked(8, Hints(buffer=25), now=61)
    assert clock.due(8) == 86


def test_a_readers_rate_shows_once_it_keeps_us_waiting_and_is_forgotten_when_it_no_longer_does():
    reading = Reading(0, now=0, patience=2)
    reading.offered(5_000_000, now=1)
    reading.taken(1)
    assert reading.buffer(1) is None
    for second in range(2, 20):
        reading.offered(200_000, now=second)
        reading.taken(second + 0.9)
    assert reading.pace.rate == pytest.approx(200_000)
    assert reading.buffer(20) == pytest.approx(20, abs=1)
    reading.review(40)
    assert reading.pace.rate is None
