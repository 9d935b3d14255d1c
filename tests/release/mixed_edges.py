"""Edges of two versions follow publications of both. Run as a program, in namespaces."""

import random
import sys

from benchmarks.testbed.programs import CURRENT, released
from tests.release.daemons import CATALOG, FILES, SITE, fill, open_site, run, wait_ready


def publish(program):
    where = ("--catalog", CATALOG, "--state", SITE / "publisher")
    return run(program, "origin", "publish", *where, "--settle", "0s")


def cost_of(edge, device, path):
    """The bytes that the device fetches for this file."""

    def fetched():
        counters = device.stats()["counters"]
        return counters["bytes_from_https"] + counters["bytes_from_packets"]

    edge.run("origin", "rescan")
    before = fetched()
    device.run("get", path)
    assert device.output(path).read_bytes() == (CATALOG / path).read_bytes()
    return fetched() - before


def follow(site, old):
    key, pairs = publish(old), []
    for program, name, port in ((old, "old", 7700), (CURRENT, "new", 7710)):
        edge = site.origin(program, name, port, "--publisher", key, "--gather", "10ms")
        wait_ready(edge)
        invite = ("--invite", edge.invite())
        relay = site.relay(CURRENT, f"{name}-relay", port + 1, *invite)
        near = ("--relay", relay.address)
        pairs.append((edge, site.device(CURRENT, f"{name}-device", port + 2, *invite, *near)))
    for edge, device in pairs:
        wait_ready(device)
        assert cost_of(edge, device, "a") == len(FILES["a"])

    text = random.Random(0).randbytes(500_000).hex().encode()
    for data, most in ((text, 550_000), (text[:1000] + b"new" + text[1000:], 5000)):
        (CATALOG / "text").write_bytes(data)
        publish(CURRENT)
        plain, packed = (cost_of(edge, device, "text") for edge, device in pairs)
        print(f"{len(data)} bytes cost {plain} by the old edge, and {packed} by the new")
        assert packed < most < plain
    for edge, device in pairs:
        fill(device)
        assert cost_of(edge, device, "small/c") <= len(FILES["small/c"])
        assert not edge.stats()["troubles"] + device.stats()["troubles"]

    # The old edge is upgraded. Its device, restarted too, now learns of the forms.
    for daemon in pairs[0]:
        daemon.stop()
    edge = site.origin(CURRENT, "old", 7700, "--publisher", key)
    wait_ready(edge)
    device = site.device(CURRENT, "old-device", 7702)
    wait_ready(device)
    assert cost_of(edge, device, "b") < len(FILES["b"]) / 10


if __name__ == "__main__":
    with open_site() as site:
        follow(site, released(sys.argv[1]))
