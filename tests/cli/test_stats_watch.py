import json
import sys
from itertools import count

import pytest

from cachedaemon.cli import stats_watch
from cachedaemon_relay.stats import Counters, RelayStats


@pytest.fixture
async def relay(fake_daemon, monkeypatch):
    """A relay that passes on 1 MB a second, until Ctrl-C comes after the second look."""
    stats = RelayStats(
        ready=True, parent="up", children=1, devices=1, counters=Counters(), troubles=["bad\x1b[2J"]
    )

    def sleep(seconds):
        if stats.counters.bytes_out:
            raise KeyboardInterrupt
        stats.counters.bytes_out += 1_000_000

    monkeypatch.setattr(stats_watch, "sleep", sleep)
    monkeypatch.setattr(stats_watch, "monotonic", count().__next__)
    await fake_daemon("relay", stats)


async def test_a_pipe_gets_one_report_after_another_with_the_rate(cli, relay):
    status, out, err = await cli("stats", "--watch")
    assert (status, err) == (0, "")
    titles = [line for line in out.splitlines() if line.startswith("Relay")]
    assert titles == ["Relay: ready", "Relay: ready, passing on 8 Mbit/s"]
    assert "\x1b" not in out


async def test_json_comes_one_object_a_line(cli, relay):
    lines = (await cli("stats", "--watch", "--json")).out.splitlines()
    assert [json.loads(line)["counters"]["bytes_out"] for line in lines] == [0, 1_000_000]


async def test_a_small_terminal_is_redrawn_in_place_and_keeps_the_troubles(cli, relay, monkeypatch):
    for name, value in {"COLUMNS": "40", "LINES": "6", "TERM": "xterm"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    _, _, frame = (await cli("stats", "--watch")).out.split("\x1b[H")
    rows = frame.replace("\x1b[K", "").removesuffix("\x1b[J").splitlines()
    assert len(rows) == 5
    assert max(map(len, rows)) <= 40
    assert rows[1] == "  Trouble: bad\\x1b[2J"
    assert rows[-1].endswith("lines more")
