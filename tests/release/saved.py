"""State folders: how a release writes them, and what the checkout must make of them.

Run as a program, in namespaces.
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
    coded_round,
    fill,
    open_site,
    run,
    wait_ready,
)

PUBLISH = ("origin", "publish", "--catalog", CATALOG, "--settle", "0s", "--state", "publisher")


def start(site, program, invited):
    """An origin with a relay and two devices, and an edge with one device."""
    origin = site.origin(program, "origin", 7700)
    edge = site.origin(program, "edge", 7710, "--publisher", (SITE / "publisher.key").read_text())
    wait_ready(origin, edge)
    invite, to_edge = (("--invite", at.invite()) if invited else () for at in (origin, edge))
    relay = site.relay(program, "relay", 7701, *invite)
    cy = site.device(program, "cy", 7711, *to_edge)
    wait_ready(relay)
    ann = site.device(program, "ann", 7702, *invite, "--relay", relay.address)
    bo = site.device(program, "bo", 7703, *invite, "--relay", relay.address)
    wait_ready(ann, bo, cy)
    return origin, edge, relay, ann, bo, cy


def lasting(daemon):
    """What an upgrade must leave as it is."""
    stats = daemon.stats()
    if stats["role"] == "device":
        filled, written = (stats["counters"][key] for key in ("bytes_filled", "files_written"))
        return {"cached": stats["cache"]["bytes"], "filled": filled, "written": written}
    enrolled = sorted([d["name"], d["id"], d["role"], d["revoked"]] for d in stats["devices"])
    return {"enrolled": enrolled, "filled": stats["counters"]["fill_bytes"]}


def write(site, program, archive):
    (SITE / "publisher.key").write_text(run(program, *PUBLISH))
    origin, edge, relay, *devices = start(site, program, invited=True)
    lost = site.device(program, "lost", 7704, "--invite", origin.invite())
    wait_ready(lost)
    lost.stop()
    origin.run("origin", "revoke", "lost")
    # Demand stays even, so the advice to caches is the same however long ago this was.
    fill(*devices)
    devices[-1].run("get", *FILES)
    for daemon in (*devices, relay, edge, origin):
        daemon.stop()
    expected = {daemon.name: lasting(daemon) for daemon in (origin, edge, *devices)}
    (SITE / "expected.json").write_text(json.dumps(expected))
    kept = [daemon.name for daemon in (origin, edge, relay, *devices)]
    with tarfile.open(archive, "w:xz") as tar:
        for name in (*kept, "publisher", "publisher.key", "catalog/.cachedaemon", "expected.json"):
            tar.add(SITE / name, name)


def reopen(site, archive):
    with archive.open("rb") as file:
        extract(file, SITE)
    # Nobody is given an invite, so whoever is ready was known.
    origin, edge, _, ann, bo, cy = start(site, CURRENT, invited=False)
    fill(ann, bo, cy)
    for daemon in (origin, edge, ann, bo, cy):
        found, saved = lasting(daemon), json.loads((SITE / "expected.json").read_text())
        assert found == saved[daemon.name], f"{daemon.name}: {found}, was {saved[daemon.name]}"
    coded_round(origin, ann, bo)

    before = cy.stats()["counters"]
    cy.run("get", *FILES)
    assert all(map(cy.has, FILES))
    after = cy.stats()["counters"]
    assert after["bytes_from_cache"] - before["bytes_from_cache"] == saved["cy"]["cached"]
    assert after["rotten_cells"] == after["blocks_rejected"] == 0

    (CATALOG / "new").write_text("The next edition")
    assert run(CURRENT, *PUBLISH) == (SITE / "publisher.key").read_text()
    assert "4 files" in edge.run("origin", "rescan")


if __name__ == "__main__":
    with open_site() as site:
        reopen(site, Path(__file__).parent / sys.argv[1] / "state.tar.xz")
