import time
from contextlib import suppress
from datetime import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachedaemon.errors import UserError
from cachedaemon.host.settings.off_peak import (
    ALWAYS,
    DAY,
    NEVER,
    NIGHT,
    Schedule,
    Window,
    parse_schedule,
)

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
weekdays = st.frozensets(st.integers(0, 6), min_size=1)
windows = st.builds(Window, weekdays, st.integers(0, DAY - 1), st.integers(1, DAY - 1))
schedules = st.lists(windows, min_size=1, max_size=3).map(tuple).map(Schedule)


@pytest.fixture(autouse=True, scope="module")
def central_european_time():
    """In 2025 its clocks skip 02:00-03:00 on 30 March, and repeat it on 26 October."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


def at(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.parametrize(
    "text",
    [
        "01:00-06:00",
        "1:00 - 6:00",
        "1am-6am",
        "1 A.M. to 6 a.m.",
        "1-6am",
        "1.00\u20136.00",
        "daily 1-6",
        "Mon - Sunday: 01:00-06:00",
    ],
)
def test_loose_spellings_mean_the_same_as_the_clean_one(text):
    assert parse_schedule(text) == NIGHT


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("10pm-midnight", "22:00-24:00"),
        ("22-6", "22:00-06:00"),
        ("Sat, Sun 1-2, 3-4; 5-6", "Sat,Sun 01:00-02:00; Sat,Sun 03:00-04:00; 05:00-06:00"),
        ("01:00-06:00; weekends", "01:00-06:00; Sat,Sun 00:00-24:00"),
        ("Sun-Tues 1-2", "Mon,Tue,Sun 01:00-02:00"),
        ("06:00-18:00 and 18:00-06:00", "always"),
        (" Never ", "never"),
    ],
)
def test_a_schedule_says_what_it_understood(text, meaning):
    assert str(parse_schedule(text)) == meaning


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no window"),
        ("11-6am", "ambiguous"),
        ("10-6", "ambiguous"),
        ("01:00-06:00 Mon-Fri", "ambiguous"),
        ("03:00-03:00", "ends when it starts"),
        ("25:00-06:00", "no clock"),
        ("01:00", "neither"),
        ("Moon 1-6", "neither"),
    ],
)
def test_an_ambiguous_or_wrong_window_is_refused_with_its_cause(text, cause):
    with pytest.raises(UserError, match=cause):
        parse_schedule(text)


def test_always_and_never_ignore_the_clock():
    assert (ALWAYS.always, ALWAYS.is_open(0), ALWAYS.next_open(5.5)) == (True, True, 5.5)
    assert (NEVER.always, NEVER.is_open(0), NEVER.next_open(5.5)) == (False, False, None)
    assert parse_schedule("never") == NEVER


def test_a_window_across_midnight_belongs_to_the_day_it_starts():
    schedule = parse_schedule("Mon-Fri 01:00-06:00, Sat,Sun 23:00-08:00")
    saturday, monday = "2025-06-07", "2025-06-09"
    assert not schedule.is_open(at(f"{saturday} 07:00"))
    assert schedule.next_open(at(f"{saturday} 07:00")) == at(f"{saturday} 23:00")
    assert schedule.is_open(at(f"{monday} 07:59:59"))
    assert not schedule.is_open(at(f"{monday} 08:00"))


def test_a_start_that_daylight_saving_skips_opens_as_the_clock_jumps():
    now = at("2025-03-29 12:00")
    assert parse_schedule("02:30-04:00").next_open(now) == at("2025-03-30 03:00+02:00")
    assert parse_schedule("Sun 02:00-03:00").next_open(now) == at("2025-04-06 02:00+02:00")


def test_an_hour_that_daylight_saving_repeats_opens_twice():
    schedule = parse_schedule("02:10-02:20")
    assert schedule.next_open(at("2025-10-26 02:30+02:00")) == at("2025-10-26 02:10+01:00")


@seeded
@given(schedules, st.sampled_from(["2025-03-28", "2025-10-24"]), st.integers(0, 3 * DAY))
def test_the_next_opening_is_the_first_open_minute(schedule, day, minutes):
    now = moment = at(day) + minutes * 60
    while not schedule.is_open(moment):
        moment += 60
    assert schedule.next_open(now) == moment


@seeded
@given(schedules)
def test_a_printed_schedule_parses_back(schedule):
    assert parse_schedule(str(schedule)) == (ALWAYS if schedule.always else schedule)


@seeded
@given(st.text() | st.lists(st.sampled_from([*"0129:-,; ", "am", "pm", "mon", "24"])).map("".join))
def test_any_text_is_parsed_or_refused(text):
    with suppress(UserError):
        parse_schedule(text)
