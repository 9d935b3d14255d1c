import json
import shlex
import sys
from itertools import product

import click
import pytest

from cachedaemon.cli.main import cachedaemon as root
from cachedaemon_origin.planning.paper import loads_at
from cachedaemon_origin.planning.setups import recipes

SITE = ("plan", "--devices", 20, "--files", 100)


async def test_twenty_quarter_caches_give_the_papers_rates(cli):
    record = json.loads((await cli(*SITE, "--cache", 25, "--json")).out)
    keys = ("uncoded", "decentralized", "centralized", "lower_bound")
    assert [round(record[key], 2) for key in keys] == [15, 2.99, 2.5, 1]
    assert " 2.99\n" in (await cli(*SITE, "--cache", 25)).out


def test_the_decentralized_rate_is_within_twelve_times_the_bound():
    counts = (1, 2, 3, 5, 10, 20, 50, 100, 300)
    for devices, files, step in product(counts, (*counts, 1000), range(41)):
        for cache in (files * (step / 40) ** 2, min(step / 8, files)):
            rates = loads_at(devices, files, cache)
            assert rates["lower_bound"] - 1e-9 <= rates["decentralized"]
            assert rates["decentralized"] <= 12 * rates["lower_bound"] + 1e-9


async def test_a_file_size_adds_what_the_real_planner_sends(cli):
    options = ("--cache", "25MiB", "--file-size", "1MiB", "--rate", "8Mbit", "--max-delay", "60s")
    record = json.loads((await cli(*SITE, *options, "--json")).out)
    sent = record["product"]
    assert record["cache"] == 25
    assert 4.2 < sent["rate"] < 4.9
    assert sent["seconds"] == pytest.approx(sent["rate"] * 2**20 / 1e6)
    assert record["centralized"] < record["coordinated"]["rate"] < 0.95 * sent["rate"]


async def test_zipf_requests_are_set_beside_a_most_popular_cache(cli):
    options = ("--cache", 25, "--file-size", "300kB", "--zipf", 0.8, "--json")
    record = json.loads((await cli(*SITE, *options)).out)
    assert record["zipf"]["most_popular_multicast"] == pytest.approx(7.0, abs=0.05)
    assert 2.5 < record["product"]["rate"] < 7
    assert record["coordinated"]["draws"] == record["product"]["draws"]


async def test_the_plot_is_drawn_or_names_what_it_lacks(cli, tmp_path, monkeypatch):
    command = (*SITE, "--cache", 25, "--plot")
    assert (await cli(*command, tmp_path / "rates.png")).status == 0
    assert (tmp_path / "rates.png").read_bytes().startswith(b"\x89PNG")
    assert "end the name with .png" in (await cli(*command, tmp_path / "rates.doc")).err
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "cachedaemon[plot]" in (await cli(*command, tmp_path / "rates.png")).err


async def test_a_log_alone_is_enough_and_rare_overlap_is_said_plainly(cli, tmp_path):
    log = tmp_path / "requests.csv"
    rows = [f"{1_800_000_000 + 600 * n},d{n % 7},f{n % 11},5000000\n" for n in range(300)]
    log.write_text("".join(["time,client,path,bytes\n", *rows, "soon,d1,f1,5\n"]))
    text = (await cli("plan", "--log", log)).out
    assert "Coding will not help, because requests seldom overlap" in text
    assert "its time is not a date with a time of day; first at line 302" in text
    record = json.loads((await cli("plan", "--log", log, "--json")).out)
    assert (record["requests"], record["skipped_lines"], record["coding_helps"]) == (300, 1, False)
    assert list(record["schemes"])[:4] == ["no_cache", "lru", "most_popular", "coded"]


async def test_a_log_that_is_mostly_unread_gets_no_verdict(cli, tmp_path):
    log = tmp_path / "requests.csv"
    rows = [f"{1_800_000_000 + n},d{n},f,{'big' if n else 5},7\n" for n in range(10)]
    log.write_text("".join(["time,client,path,size,sent\n", *rows]))
    result = await cli("plan", "--log", log)
    assert (result.status, "No verdict: 90%" in result.out) == (3, True)
    assert "cachedaemon run" not in result.out
    result = await cli("plan", "--log", log, "--size-field", "sent", "--plot", tmp_path / "day.svg")
    assert (result.status, "one site cache" in (tmp_path / "day.svg").read_text()) == (0, True)
    assert ["size", "sent", "7"] in map(str.split, result.out.splitlines())


@pytest.mark.parametrize("scheme", ["most_popular", "coded", "coordinated", "shared"])
def test_the_advised_commands_are_ones_that_exist(scheme):
    for line in recipes(3, 10**9, 1e6, 10**9, 10**6)[scheme][1]:
        command, words = root, shlex.split(line)[1:]
        while isinstance(command, click.Group):
            command = command.get_command(click.Context(command), words.pop(0))
        known = {name for option in command.params for name in option.opts}
        assert set(words[::2]) <= known
