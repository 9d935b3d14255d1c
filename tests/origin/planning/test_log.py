import gzip
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cachedaemon.errors import UserError
from cachedaemon_origin.planning.logs.log import read_log
from cachedaemon_origin.planning.logs.records import Layout
from cachedaemon_origin.planning.logs.values import DateOrder, parse_bytes, parse_moment

CSV = "time,client,path,bytes\n2026-01-13 20:00:00,a,/é,1000\n2026-01-13 20:01:30,b,/b,2500\n"
SEEDED = settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.fixture
def read(tmp_path):
    def read(data, order=None, keep_query=False, **layout):
        (tmp_path / "log").write_bytes(data.encode() if isinstance(data, str) else data)
        return read_log([tmp_path / "log"], order, keep_query, Layout(**layout))

    return read


# With a time in it, two workers could give one test two names.
gzipped = partial(gzip.compress, mtime=0)


def line(second=0, path="/a", status=200, size=1000, method="GET", client="10.0.0.1"):
    return (
        f"{client} - - [13/Jan/2026:20:00:{second:02} +0000] "
        f'"{method} {path} HTTP/1.1" {status} {size} "-" "a \\"quoted\\" agent"\n'
    )


@pytest.mark.parametrize(
    "data",
    [
        CSV,
        gzipped(CSV.encode()),
        CSV.encode("utf-8-sig"),
        CSV.encode("cp1252"),
        CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CSV.replace("\n", "\r"),
        CSV.replace(",2500", ",\x1b[1m2500\x1b[0m\0"),
        "sep=;\nDownloads\n;;;\n" + CSV.replace(",", ";").replace("2500", "2.500"),
        CSV.replace("2026-01-13", "1/13/26").replace("2500", '"2,500"'),
        CSV.replace("/b", '"/b,\n""c"""'),
        "Size,Date,Time,URL,IP\n1000,13.01.2026,8:00 PM,x,a\n2500,13.01.2026,8:01:30 PM,y,b",
        line() + '::1 - jo [13/Jan/2026:21:01:30 +0100] "GET /b HTTP/2.0" 200 2500\n',
    ],
)
def test_every_spelling_of_a_log_gives_the_same_requests(read, data):
    log = read(data)
    assert log.times.tolist() == [72_000, 72_090]
    assert (log.devices.tolist(), log.files.tolist()) == ([0, 1], [0, 1])
    assert log.sizes.tolist() == [1000, 2500]


def test_skipped_lines_are_counted_by_reason(read):
    bad = [line(status=304, size="-")] * 2 + [line(status=404), line(method="HEAD"), "x" * 200_000]
    log = read(line() + "".join(bad))
    assert [(each.lines, each.first.split(" of ")[0]) for each in log.skipped] == [
        (2, "line 2"),
        (1, "line 4"),
        (1, "line 5"),
        (1, "line 6"),
    ]
    assert "304" in log.skipped[0].reason


def test_a_stray_quote_costs_only_its_own_line(read):
    header, first, second = CSV.splitlines(keepends=True)
    log = read(header + first.replace("/é", '"/é') + second * 20)
    assert (len(log.times), log.skipped[0].lines) == (20, 1)


def test_a_truncated_archive_gives_what_it_holds_and_says_so(read):
    log = read(gzipped("".join(line(path=f"/{n}") for n in range(5000)).encode())[:-2000])
    assert 1000 < len(log.times) < 5000
    assert "breaks off" in log.skipped[-1].reason


def test_times_are_sorted_and_spread_over_their_second(read):
    log = read(line(5, size=1) + line(3, size=2) + line(3, size=3))
    assert (log.times - 72_000).tolist() == [3, 3.5, 5]
    assert log.lengths.tolist() == [2, 3, 1]


def test_query_strings_and_escapes_do_not_make_another_file(read):
    text = line(path="/a~?token=1") + line(path="/a%7E?token=2")
    assert (len(read(text).sizes), len(read(text, keep_query=True).sizes)) == (1, 2)


def test_ranges_continue_each_other_and_add_up_to_the_file(read):
    log = read("".join(line(n, status=206, size=400, client=f"c{n % 2}") for n in range(5)))
    assert (log.offsets.tolist(), log.sizes.tolist()) == ([0, 0, 400, 400, 800], [1200])


def test_an_ambiguous_date_is_settled_by_the_file_or_the_user_and_never_guessed(read):
    text = "time,client,path,bytes\n01/02/2026 00:00,a,a,1\n02/02/2026 00:00,a,a,1\n"
    with pytest.raises(UserError, match=r"'01/02/2026 00:00' on line 2 .* --dates"):
        read(text)
    assert read(text, DateOrder.DAY_FIRST).times[1] == 86_400
    assert read(text, DateOrder.MONTH_FIRST).times[1] == 31 * 86_400
    text += "02/13/2026 00:00,a,a,1\n"
    assert read(text).times[1] == 31 * 86_400
    with pytest.raises(UserError, match="is not day-first"):
        read(text, DateOrder.DAY_FIRST)
    with pytest.raises(UserError, match="different orders"):
        read(text + "13/02/2026 00:00,a,a,1\n")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "it is empty"),
        ("Dear diary\n", "not an access log"),
        ("time,client,path,size (MB)\n", "no field for the size.*--size-field"),
        (b"PK\x03\x04", "save it as CSV"),
        (b"\x1f\x8b\x08", "cannot read"),
        (line(status=500), "line 1 .*5xx"),
    ],
)
def test_what_is_no_log_is_refused_with_its_cause(read, data, cause):
    with pytest.raises(UserError, match=cause):
        read(data)


@SEEDED
@given(st.integers(1_000_000_000, 3_000_000_000), st.integers(0, 10**11))
def test_times_and_sizes_survive_each_way_of_writing_them(seconds, size):
    moment = datetime.fromtimestamp(seconds, UTC)
    layouts = ("%d/%b/%Y:%T %z", "%FT%TZ", "%d.%m.%Y %T", "%a, %d %b %Y %T GMT", "%B %d, %Y %r")
    texts = [*map(moment.strftime, layouts), str(seconds), f"{seconds}000"]
    texts.append(f"{seconds / 86_400 + 25_569:.9f}")
    assert {parse_moment(text).day_first for text in texts} == {seconds}
    assert {parse_bytes(f"{size:,}".replace(",", mark)) for mark in ("", *",. '")} == {size}


@SEEDED
@given(st.sampled_from([CSV, line() * 2]), st.integers(0, 150), st.binary(max_size=6), st.text())
def test_damage_gives_a_log_or_one_clear_refusal(read, text, at, noise, word):
    data = text.encode()
    with suppress(UserError):
        log = read(data[:at] + noise + word.encode() + data[at + len(noise) :])
        assert (log.offsets + log.lengths <= log.sizes[log.files]).all()
