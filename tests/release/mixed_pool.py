"""An old and a new neighbour under either origin. Run as a program, in namespaces."""

import sys

from benchmarks.testbed.programs import CURRENT, released
from tests.release import pool
from tests.release.daemons import FILES, open_site, request, wait_ready


def mixed_pool(site, for_origin, old):
    origin, _, di, ed = pool.start(site, for_origin, old, CURRENT)
    pool.joint_fill(origin, di, ed)
    pool.get_from_neighbour(di, "a")
    pool.get_from_neighbour(ed, "b")
    assert request(di.port, "/files/m/absent")[0] == request(ed.port, "/files/m/absent")[0] == 404
    if for_origin is CURRENT:
        upgrade_in_place(site, di)


def upgrade_in_place(site, device):
    """The record of an output file names its inode, so no archive can carry it."""
    device.run("get", "m/small/c")
    device.stop()
    device = pool.neighbour(site, CURRENT, device.name, device.port)
    wait_ready(device)
    disk = device.stats()["disk"]
    assert (disk["gateway"], disk["kept"]) == (len(FILES["a"]), len(FILES["small/c"])), disk
    # It removes only what it knows to be its own.
    device.run("rm", "m/small/c")
    assert not device.output("m/small/c").exists()


if __name__ == "__main__":
    version, origin_is = sys.argv[1:]
    old = released(version)
    with open_site() as site, pool.upstream():
        mixed_pool(site, {"released": old, "current": CURRENT}[origin_is], old)
