"""An origin and a device that are killed during updates. Run as a program, in namespaces."""

import os
import time
from contextlib import suppress

from benchmarks.testbed.programs import CURRENT
from tests.editions import edited, prose
from tests.release.daemons import CATALOG, PATIENCE, SITE, open_site, until, wait_ready


def kill_at(daemon, is_time):
    deadline = time.monotonic() + PATIENCE
    while not is_time():
        assert time.monotonic() < deadline
        time.sleep(0.001)
    daemon.process.kill()
    daemon.process.wait()


def main(site):
    def publish(data):
        (SITE / "next").write_bytes(data)
        (SITE / "next").rename(CATALOG / "book")

    def has(data):
        return device.output("book").exists() and device.output("book").read_bytes() == data

    def staged():
        sizes = [0]
        for folder in (device.state / "partial", *device.output("").glob(".cachedaemon*")):
            for path in folder.glob("*"):
                with suppress(FileNotFoundError):
                    sizes.append(path.stat().st_size)
        return max(sizes)

    publish(old := prose(8 << 20))
    origin = site.origin(CURRENT, "origin", 7700, packs=True)
    wait_ready(origin)
    device = site.device(CURRENT, "ann", 7701, "--invite", origin.invite(), "--sync", "book")
    until(lambda: has(old), "it has the first edition")

    # The origin dies as it stores a patch, before that is published.
    stored = set(os.listdir(origin.state / "store"))
    device.stop()
    publish(new := edited(old))
    kill_at(
        origin, lambda: any(len(n) >= 64 for n in set(os.listdir(origin.state / "store")) - stored)
    )
    origin = site.origin(CURRENT, "origin", 7700, packs=True)
    wait_ready(origin)
    origin.run("origin", "rescan")

    # The device dies when it has made half of the new edition.
    before = origin.stats()["counters"]["https_bytes"]
    device = site.device(CURRENT, "ann", 7701, "--sync", "book")
    kill_at(device, lambda: staged() > len(new) // 2 or has(new))
    assert has(old) or has(new)
    device = site.device(CURRENT, "ann", 7701, "--sync", "book")
    until(lambda: has(new), "it has the second edition")
    assert origin.stats()["counters"]["https_bytes"] - before < 20_000


if __name__ == "__main__":
    with open_site() as site:
        main(site)
