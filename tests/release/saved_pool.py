"""The state of `pool.py`'s site: how a release writes it, and what the checkout makes of it.

Run as a program, in namespaces.
"""

import json
import subprocess
import sys
import tarfile
import time
from pathlib import Path

from benchmarks.testbed.programs import CURRENT, Program, extract
from tests.release import pool
from tests.release.daemons import FILES, SITE, open_site, request, run, until, wait_ready
from tests.release.saved import lasting

# Permits, places and fetched copies expire, so the state is written and opened on one fixed day.
WRITTEN_AT = 1_780_000_000
OPENED_AT = WRITTEN_AT + 600


def starting_at(moment, program):
    clock = Path(__file__).with_name("clock.py")
    return Program((*program.python, str(clock), str(moment - int(time.time()))))


def facts(daemon):
    """What an upgrade must leave as it is."""
    stats = daemon.stats()
    if stats["role"] == "origin":
        places = sorted([each["name"], each["coordinated"]] for each in stats["devices"])
        return lasting(daemon) | {"places": places}
    cache = {key: stats["cache"][key] for key in ("coordinated", "budget_left")}
    downloads = [[each["path"], each["state"]] for each in stats["downloads"]]
    return lasting(daemon) | cache | {"downloads": downloads}


def write(site, program, archive):
    program = starting_at(WRITTEN_AT, program)
    with pool.upstream():
        origin, relay, di, ed = pool.start(site, program, program, program)
    pool.joint_fill(origin, di, ed)
    pool.get_from_neighbour(di, "a")
    until(lambda: origin.stats()["pools"], "the origin has seen who shares")
    expected = {"mirror": facts(origin), "fetches": origin.stats()["counters"]["upstream_requests"]}
    relay.stop()
    origin.stop()
    origin.run("origin", "backup", "mirror.backup")
    ed.run("get", "--background", "m/later")
    ed.run("pause")
    expected |= {"di": facts(di), "ed": facts(ed)}
    di.stop()
    ed.stop()
    expected["tokens"] = {
        each.name: (each.state / "status-token").read_text().strip() for each in (origin, di)
    }
    (SITE / "expected.json").write_text(json.dumps(expected))
    with tarfile.open(archive, "w:xz") as tar:
        for name in ("mirror", "di", "ed", "mirror.backup", "expected.json"):
            tar.add(SITE / name, name)


def reopen(site, archive):
    with archive.open("rb") as file:
        extract(file, SITE)
    expected = json.loads((SITE / "expected.json").read_text())
    program = starting_at(OPENED_AT, CURRENT)

    def check(daemon, name):
        assert (found := facts(daemon)) == expected[name], f"{found}, was {expected[name]}"

    # The doctor has only the record of the last start to tell it where the output folder is.
    asking = program.command("doctor", "--json", "--state", SITE / "ed")
    report = subprocess.run(asking, capture_output=True, text=True).stdout
    assert str(SITE / "ed-output") in report, report

    # The upstream has gone, and the origin has moved to an address that only di is given.
    run(program, "origin", "restore", "mirror.backup", "--state", "restored")
    origin, restored = (
        pool.mirror(site, program, name, port)
        for name, port in (("mirror", 7730), ("restored", 7731))
    )
    wait_ready(origin, restored)
    check(origin, "mirror")
    check(restored, "mirror")
    restored.stop()
    budget = ("--fill-budget", "1GB")
    di = pool.neighbour(site, program, "di", 7722, *budget, "--origin", f"https://{origin.address}")
    wait_ready(di)
    check(di, "di")
    pools = until(lambda: [p for p in origin.stats()["pools"] if p["connected"]], "di shares")
    assert pools[0]["devices"] == 2, f"the origin has forgotten the device that is off: {pools}"
    for daemon in (origin, di):
        token = {"Authorization": f"Bearer {expected['tokens'][daemon.name]}"}
        assert request(daemon.port + 200, "/", headers=token)[0] == 200

    # So ed must find di, accept its new permit and know the upstream from saved state alone.
    ed = pool.neighbour(site, program, "ed", 7723, *budget)
    until(lambda: ed.is_up() and pool.has_met(ed.stats()), "ed has met di")
    check(ed, "ed")
    pool.get_from_neighbour(ed, "a")
    assert not ed.stats()["connected"]
    ed.stop()

    di.run("get", "m/b")
    assert di.output("m/b").read_bytes() == FILES["b"]
    assert origin.stats()["counters"]["upstream_requests"] == expected["fetches"]


if __name__ == "__main__":
    with open_site() as site:
        reopen(site, Path(__file__).parent / sys.argv[1] / "pool.tar.xz")
