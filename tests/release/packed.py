"""Files that compress, between a release and the checkout. Run as a program, in namespaces."""

import sys

from benchmarks.testbed.programs import CURRENT, released
from tests.editions import edited, prose
from tests.release.daemons import CATALOG, FILES, fill, open_site, until, wait_ready

BOOK = prose(1_000_000)
ROOM = len(BOOK) + sum(map(len, FILES.values()))


def fetched(device, path, data):
    """What the link carries for a file, once the device knows of it."""
    until(lambda: f"{len(data)}" in device.run("ls", "--json"), "the device lists it")
    before = device.stats()["counters"]["bytes_from_https"]
    device.run("get", path)
    assert device.output(path).read_bytes() == data
    return device.stats()["counters"]["bytes_from_https"] - before


def upgrade(site, old):
    (CATALOG / "book").write_bytes(BOOK)
    origin = site.origin(old, "origin", 7700, packs=True)
    wait_ready(origin)
    invite = ("--invite", origin.invite())
    ann = site.device(old, "ann", 7701, *invite, cache_size=ROOM)
    bo = site.device(CURRENT, "bo", 7702, *invite)
    wait_ready(ann, bo)
    fill(ann)
    assert fetched(bo, "book", BOOK) == len(BOOK)
    bo.stop()

    origin.stop()
    origin = site.origin(CURRENT, "origin", 7700, packs=True)
    wait_ready(origin)
    origin.run("origin", "rescan")
    until(lambda: ann.stats()["connected"], "the old device is back")
    fill(ann)
    assert ann.stats()["cache"]["bytes"] == ann.stats()["counters"]["bytes_filled"] == ROOM
    (CATALOG / "notes").write_bytes(notes := prose(200_001, "notes"))
    origin.run("origin", "rescan")
    assert fetched(ann, "notes", notes) == len(notes)

    ann.stop()
    ann = site.device(CURRENT, "ann", 7701, cache_size=ROOM + len(notes))
    wait_ready(ann)
    assert fetched(ann, "book", BOOK) == 0
    fill(ann)
    assert ann.stats()["cache"]["bytes"] < 0.4 * ROOM
    (CATALOG / "book").write_bytes(edition := edited(BOOK))
    origin.run("origin", "rescan")
    assert fetched(ann, "book", edition) < 5000


if __name__ == "__main__":
    with open_site() as site:
        upgrade(site, released(sys.argv[1]))
