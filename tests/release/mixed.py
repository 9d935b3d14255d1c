"""A coded round in which the version changes at every hop. Run as a program, in namespaces."""

import json
import sys

from benchmarks.testbed.programs import CURRENT, released
from tests.release.daemons import FILES, coded_round, fill, open_site, run, wait_ready


def mixed_round(site, ours, theirs):
    origin = site.origin(ours, "origin", 7700)
    wait_ready(origin)
    invite = ("--invite", origin.invite())
    upper = site.relay(theirs, "upper", 7701, *invite)
    lower = site.relay(ours, "lower", 7702, *invite, "--parent", upper.address)
    wait_ready(upper, lower)
    ann = site.device(theirs, "ann", 7703, *invite, "--relay", lower.address)
    # The origin of 0.1.0 introduces nobody, and must serve a device that asks it to.
    share = ("--share", "127.0.0.1:7710") if theirs is CURRENT else ()
    bo = site.device(theirs, "bo", 7704, *invite, "--relay", lower.address, *share)
    wait_ready(ann, bo)
    fill(ann, bo)
    coded_round(origin, ann, bo)
    if theirs is CURRENT:
        bo.stop()  # Or each request of ann's would wait for bo to ask too.
        command_device(ours, ann)


def command_device(program, device):
    """A command from one install may meet a daemon from a later one, such as a container's."""
    state = ("--state", device.state)
    listed = json.loads(run(program, "ls", "--json", *state))
    assert [file["path"] for file in listed] == sorted(FILES)
    for command in (["fill"], ["verify"], ["get", *FILES], ["stats"]):
        run(program, *command, *state)
    assert all(map(device.has, FILES))


if __name__ == "__main__":
    version, origin_is = sys.argv[1:]
    old = released(version)
    with open_site() as site:
        mixed_round(site, *{"released": (old, CURRENT), "current": (CURRENT, old)}[origin_is])
