"""A device that was stopped in the middle of things: a change-over, and a download.

It also has trash, advice and a cache folder of its own. Run as a program, in namespaces.
"""

import json
import sys
import tarfile
from pathlib import Path

from benchmarks.testbed.programs import CURRENT, extract
from tests.release.daemons import (
    CATALOG,
    FILES,
    SITE,
    Daemon,
    open_site,
    unpacked,
    until,
    wait_ready,
)
from tests.release.saved_pool import OPENED_AT, WRITTEN_AT, starting_at

BIG = b"".join(b"big %09d %s\n" % (line, b"g" * 50) for line in range(20_000))


def origin_of(site, program, *options):
    """It advises against caching `big`."""
    (CATALOG / "big").write_bytes(BIG)
    serving = ("--catalog", CATALOG, "--settle", "0s", "--listen", "127.0.0.1:7740")
    arguments = ("origin", "serve", *serving, "--weight", "big=0", *unpacked(program), *options)
    wait_ready(origin := Daemon(site, program, "shore", 7740, arguments))
    return origin


def device_of(site, program, *options):
    own = ("--cache-dir", SITE / "flo-cache", "--sync", "gone")
    return site.device(program, "flo", 7741, *own, *options, cache_size=len(BIG))


def facts(device):
    stats = device.stats()
    disk = {"has_trash": stats["disk"]["trash"] > 0, "cache": stats["disk"]["cache"]}
    return disk | {key: stats["cache"][key] for key in ("bytes", "target_bytes", "coordinated")}


def write(site, program, archive):
    program = starting_at(WRITTEN_AT, program)
    (CATALOG / "gone").write_text("It leaves the catalog")
    origin = origin_of(site, program)
    wait_ready(flo := device_of(site, program, "--invite", origin.invite()))
    until(flo.output("gone").exists, "the file is synced")
    (CATALOG / "gone").unlink()
    origin.run("origin", "rescan")
    until(lambda: flo.stats()["disk"]["trash"], "the file is in the trash")
    flo.run("fill")
    origin.stop()

    origin = origin_of(site, program, "--coordinate", 2, "--rate", "1Mbit", "--fill-rate", "64kbit")
    until(lambda: flo.stats()["connected"], "flo is back")
    origin.run("origin", "change-over")
    flo.spawn("get", "big")
    until(lambda: any(each["done"] > 400_000 for each in flo.stats()["transfers"]), "part is here")
    origin.stop()
    flo.stop()
    origin = origin_of(site, program, "--coordinate", 2, "--fill-rate", "64kbit")
    wait_ready(flo := device_of(site, program))
    flo.spawn("fill")
    until(lambda: flo.stats()["cache"]["coordinated"], "flo has begun to change over")
    origin.stop()
    expected = facts(flo)
    flo.stop()
    assert expected["cache"] > expected["bytes"], "none of the former cache is left"
    (SITE / "expected.json").write_text(json.dumps(expected))
    with tarfile.open(archive, "w:xz") as tar:
        for name in ("shore", "flo", "flo-cache", "expected.json"):
            tar.add(SITE / name, name)


def reopen(site, archive):
    with archive.open("rb") as file:
        extract(file, SITE)
    expected = json.loads((SITE / "expected.json").read_text())
    program = starting_at(OPENED_AT, CURRENT)
    # The origin is away at first, so the advice can only be the saved one.
    flo = device_of(site, program)
    until(flo.is_up, "flo runs")
    until(lambda: facts(flo) == expected, f"flo shows {expected}")
    origin_of(site, program, "--coordinate", 2)
    wait_ready(flo)

    before = flo.stats()["counters"]
    flo.run("fill")
    flo.run("get", "big", *FILES)
    assert flo.output("big").read_bytes() == BIG
    assert all(map(flo.has, FILES))
    added = {key: n - before[key] for key, n in flo.stats()["counters"].items()}
    assert added["bytes_kept"], f"the fill took nothing from the former cache: {added}"
    assert added["bytes_from_https"] < 0.8 * len(BIG), f"the download began again: {added}"
    assert added["rotten_cells"] == added["blocks_rejected"] == 0, added


if __name__ == "__main__":
    with open_site() as site:
        reopen(site, Path(__file__).parent / sys.argv[1] / "midway.tar.xz")
