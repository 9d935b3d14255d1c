import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.host.network.http_dates import format_date, parse_date
from cachedaemon_origin.on_demand.freshness import Freshness, why_private

NOW = 1_800_000_000
SKEWED = {"Date": format_date(NOW - 9999)}


@pytest.mark.parametrize(
    ("path", "headers", "seconds"),
    [
        ("a", {"Cache-Control": "public, Max-Age=60"}, 60),
        ("a", {"Cache-Control": 'max-age="60"', "Age": "45"}, 15),
        ("a", {"Cache-Control": "max-age=0, s-maxage=30"}, 30),
        ("a", {"Cache-Control": "max-age=60, no-cache"}, 0),
        ("a", {"Cache-Control": "max-age=-1"}, 0),
        ("a", {"Cache-Control": "max-age=" + "9" * 5000}, 1 << 31),
        ("a", {"Cache-Control": "max-age=7", "Expires": format_date(NOW + 99)}, 7),
        ("a", SKEWED | {"Expires": format_date(NOW - 9900)}, 99),
        ("a.deb", {"Expires": "0"}, 0),
        ("a", {"Last-Modified": format_date(NOW - 1000)}, 100),
        ("a", {"Last-Modified": format_date(0 + 1)}, 86400),
        ("a", {}, 5),
        ("dists/x/InRelease", {"Last-Modified": format_date(1)}, 0),
        ("simple/x/index.html", {"Last-Modified": format_date(1)}, 0),
        ("pool/Release-notes_1_all.deb", {}, 30 * 86400),
    ],
)
def test_how_long_an_answer_is_fresh(path, headers, seconds):
    assert Freshness.of(path, headers, NOW).left(NOW) == seconds


def test_a_304_renews_and_a_clock_set_back_does_not():
    old = Freshness.of("a", {"Cache-Control": "max-age=60", "Age": "59", "ETag": '"1"'}, NOW)
    new = old.renewed("a", {}, NOW + 100)
    assert (new.left(NOW + 110), new.left(NOW), new.conditions) == (50, 0, {"If-None-Match": '"1"'})


def test_a_date_of_the_second_of_sending_is_no_validator():
    headers = {"Date": format_date(NOW), "Last-Modified": format_date(NOW)}
    assert Freshness.of("a", headers, NOW).conditions == {}


@given(st.sampled_from(["Cache-Control", "Expires", "Age", "Date", "Last-Modified"]), st.text())
def test_any_header_gives_a_lifetime(name, text):
    assert 0 <= Freshness.of("a", {name: text}, NOW).left(NOW) <= 1 << 38
    assert why_private({"Cache-Control": f"no-store, {text}"})


@given(st.integers(0, 1 << 33))
def test_a_date_reads_back(seconds):
    assert parse_date(format_date(seconds)) == seconds
