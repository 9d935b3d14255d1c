"""Two edges of one catalog, as real processes. The first is killed while a `get` is under way.

python -m benchmarks.failover [--size BYTES] [--links https,relay,multicast]
"""

import argparse
import sys
import time
from contextlib import ExitStack

from benchmarks.testbed.daemon import Daemon, Server, SiteError
from benchmarks.testbed.network import Network, isolate
from benchmarks.testbed.site import IPV4_GROUP, PORT, Site

# The first edge would take this long, so the kill always comes midway.
_SLOW_SECONDS = 20


def fail_over(size: int, link: str) -> str:
    with Network() as network, Site(network) as site, ExitStack() as stack:
        path, _ = site.catalog.add_random(2, size)
        publisher = Daemon("publisher", "origin publish", [], folder=site.folder, host=None)
        words = ("--catalog", str(site.catalog.folder), "--settle", "0s")
        edge = ("--publisher", publisher.run("origin publish", *words).stdout.strip())
        multicast = link == "multicast"
        host = network.host("spare")
        options = [*edge, *words, *(("--multicast", IPV4_GROUP) if multicast else ())]
        address = f"{host.ipv4}:{PORT}"
        spare = Server(
            "spare", "origin serve", options, folder=site.folder, host=host, address=address
        )
        stack.callback(spare.stop)
        spare.start()
        spare.wait_ready()
        spare_invite = spare.run("origin invite").stdout.strip()
        rate = str(size // 2 // _SLOW_SECONDS)
        first = site.start_origin(*edge, "--rate", f"{rate}B", multicast=multicast)
        relay = site.start_relay() if link == "relay" else None
        (device,) = site.start_devices([size], "--invite", spare_invite, relay=relay)
        site.fill()
        before = device.stats()
        if before["link"] != link:
            raise SiteError(f"the device uses {before['link']}, and not {link}")

        get = device.spawn("get", path)
        try:
            deadline = time.monotonic() + _SLOW_SECONDS
            while not _received(device.stats()) and time.monotonic() < deadline:
                time.sleep(0.1)
            first.kill()
            killed_at = time.monotonic()
            if get.poll() is not None or not _received(device.stats()):
                raise SiteError("the kill did not come midway")
            if get.wait(120) or site.catalog.differences(device.output, path):
                raise SiteError("the file did not arrive whole")
            seconds = time.monotonic() - killed_at
        finally:
            get.kill()
            get.wait()
        site.fill()
        after, counters = device.stats(), spare.stats()["counters"]
        refilled = after["counters"]["bytes_filled"] - before["counters"]["bytes_filled"]
        if refilled or not counters["packet_bytes"] + counters["https_bytes"]:
            raise SiteError(f"{refilled} bytes were filled again; the spare counted {counters}")
        return f"{link}: done {seconds:.1f} s after the kill, by {after['link']}, with no refill"


def _received(stats: dict[str, dict[str, int]]) -> int:
    return stats["counters"]["bytes_from_packets"] + stats["counters"]["bytes_from_https"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=21 << 20)
    parser.add_argument("--links", default="https,relay,multicast")
    arguments = parser.parse_args()
    for link in arguments.links.split(","):
        print(fail_over(arguments.size, link), flush=True)


if __name__ == "__main__":
    isolate()
    try:
        main()
    except SiteError as error:
        sys.exit(f"FAILED: {error}")
