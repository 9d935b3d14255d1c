from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachedaemon.errors import UserError
from cachedaemon.host import units
from cachedaemon.host.address import Address

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)


@pytest.mark.parametrize(
    ("parse", "meaning", "spellings"),
    [
        (units.parse_size, 2 * 10**9, ["2GB", "2 gb", " 2\xa0G ", "2,000,000,000", "2 gigabytes"]),
        (units.parse_size, 1_500_000_000, ["1.5GB", "1,5GB", "1500MB", "1 500 MB"]),
        (units.parse_size, 2 * 2**30, ["2GiB", "2gib", "2Gi", "2147483648"]),
        (units.parse_size, 0, ["0", "0MB"]),
        (units.parse_rate, 6_250_000, ["50Mbit", "50 Mbps", "50mbps", "50Mb/s", "50 mbit/s"]),
        (units.parse_rate, 6_000_000, ["6MB", "6 MB/s", "6MBps", "6 megabytes/s"]),
        (units.parse_time, 0.2, ["200ms", "0.2s", "0,2 s"]),
        (units.parse_time, 5400, ["90m", "1h30m", "1 hour 30 minutes", "1.5H"]),
        (units.parse_time, 604800, ["7d", "1w"]),
        (units.parse_time, 0, ["0", "0s"]),
        (units.parse_address, Address("::1", 80), ["[::1]:80", " [::1] : 80 "]),
        (units.parse_address, Address("a.example", 0), ["a.example:0"]),
        (units.parse_group, Address("ff02::42", 9), ["[ff02::42]:9"]),
    ],
)
def test_loose_spellings_mean_the_same_as_clean_ones(parse, meaning, spellings):
    assert [parse(text) for text in spellings] == [meaning] * len(spellings)


@pytest.mark.parametrize(
    ("parse", "cause", "spellings"),
    [
        (units.parse_size, "comma", ["1,500MB"]),
        (units.parse_size, "not a size", ["", "-1", "5Mbit", "1e9", "nan", "9" * 5000]),
        (units.parse_size, "not a number", ["1.2.3MB", "1 2MB", ".MB"]),
        (units.parse_size, "whole number", ["1.5"]),
        (units.parse_size, "larger than", ["99999PB"]),
        (units.parse_rate, "bits or bytes", ["50", "50M", "6mb", "6mb/s", "50MBPS"]),
        (units.parse_rate, "zero", ["0Mbit"]),
        (units.parse_time, "no unit", ["10"]),
        (units.parse_time, "not a time", ["", "-1s", "1h30", "3 moons"]),
        (units.parse_address, "brackets", ["::1:80"]),
        (units.parse_address, "not an address", ["host", "80", ":80", "https://host:80", "[::1]"]),
        (units.parse_address, "no port", ["host:65536"]),
        (units.parse_address, "spelling", ["300.1.1.1:80", "a b:80", "[host]:80"]),
        (units.parse_group, "not a multicast", ["192.0.2.1:9", "host:9"]),
    ],
)
def test_an_ambiguous_or_wrong_spelling_is_refused_with_its_cause(parse, cause, spellings):
    for text in spellings:
        with pytest.raises(UserError, match=cause):
            parse(text)


def test_a_port_alone_takes_the_default_host():
    assert units.parse_address("80", "127.0.0.1") == Address("127.0.0.1", 80)


@seeded
@given(st.integers(0, 2**62))
def test_what_is_formatted_parses_back_to_three_digits(number):
    assert units.parse_size(str(number)) == number
    assert units.parse_size(units.format_size(number)) == pytest.approx(number, rel=0.006)
    assert units.parse_rate(units.format_rate(number + 1)) == pytest.approx(number + 1, rel=0.006)
    seconds = number % 10**10 / 1000
    assert units.parse_time(units.format_time(seconds)) == pytest.approx(seconds, rel=0.006)


@seeded
@given(st.ip_addresses(), st.integers(0, 65535))
def test_any_address_parses_back(host, port):
    address = Address(str(host), port)
    assert units.parse_address(str(address)) == address


@seeded
@given(st.text() | st.text("019.,_ :[]kKMiGbBtsp/"))
def test_any_text_is_parsed_or_refused(text):
    for parse in (units.parse_size, units.parse_rate, units.parse_time, units.parse_address):
        with suppress(UserError):
            parse(text)
