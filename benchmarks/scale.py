"""The largest file and the longest catalog that a site is meant for, with real processes.

    python -m benchmarks.scale [large] [many]

`large` needs 11 GiB of free disk in the temporary folder.
"""

import argparse
import json
import random
import sys
import time
from collections.abc import Callable, Iterator

from benchmarks.testbed.catalog import MIB
from benchmarks.testbed.daemon import Device, SiteError
from benchmarks.testbed.delivery import Request
from benchmarks.testbed.figures import Figure, at_most
from benchmarks.testbed.network import Network, isolate
from benchmarks.testbed.site import Site
from cachedaemon.host.admin.client import read_stats

LARGE_BYTES = 5 << 30
MANY_FILES = 100_000
FILES_IN_A_FOLDER = 250
PATIENCE = 1200


def large(network: Network) -> Iterator[Figure]:
    """One file, part of it cached, by multicast: offsets and counters pass 32 bits."""
    with Site(network) as site:
        paths = site.catalog.add_random(1, LARGE_BYTES)
        site.start_origin()
        (device,) = site.start_devices([LARGE_BYTES // 32])
        site.fill()
        delivery = site.deliver([Request(device, paths)], timeout=PATIENCE)
        seconds = delivery.finished[device.name]
        yield Figure(f"identical after {seconds:.0f} s and {delivery.rounds} rounds")
        in_rounds = delivery.payload_load * LARGE_BYTES / (1 << 30)
        yield Figure(f"GiB sent in rounds {in_rounds:.2f}", "> 4", in_rounds > 4)
        yield at_most("device's peak MiB", device.usage().peak_rss / MIB, 120)
        yield Figure(f"origin's peak MiB {site.origin.usage().peak_rss / MIB:.0f}")


def many(network: Network) -> Iterator[Figure]:
    """Small files, a quarter of them cached, and then one change of each kind."""
    with Site(network) as site:
        folder, randomness, total = site.catalog.folder, random.Random(0), 0
        for number in range(MANY_FILES):
            path = folder / f"{number // FILES_IN_A_FOLDER:03}" / f"file-{number:06}.bin"
            if number % FILES_IN_A_FOLDER == 0:
                path.parent.mkdir(parents=True)
            total += path.write_bytes(randomness.randbytes(randomness.randrange(1000, 8000)))
        yield timed("scanned", site.start_origin)
        yield timed("device ready", lambda: site.start_devices([total // 4], "--sync", "inbox/"))
        (device,) = site.devices
        yield timed("filled", site.fill)
        began = time.monotonic()
        listed = len(json.loads(device.run("ls", "--json").stdout))
        text = f"listed {listed} files in {time.monotonic() - began:.1f} s"
        yield Figure(text, str(MANY_FILES), listed == MANY_FILES)
        yield Figure(f"cached {read_stats(device.state)['cache']['bytes'] / total:.1%}")

        new = folder / "200" / "new.bin"
        yield from cost("added", site, device, lambda: new.write_bytes(b"new"))
        yield from cost("changed", site, device, lambda: new.write_bytes(b"changed"))
        yield from cost("deleted", site, device, new.unlink)
        yield at_most("seconds until a dropped file is synced", drop(site, device), 10)
        device.stop()
        device.start()
        yield timed("device restarted", device.wait_ready)
        yield at_most("device's peak MiB", device.usage().peak_rss / MIB, 120)
        yield Figure(f"origin's peak MiB {site.origin.usage().peak_rss / MIB:.0f}")
        site.origin.stop()
        site.origin.start()
        yield timed("origin restarted", site.origin.wait_ready)


def cost(name: str, site: Site, device: Device, change: Callable[[], object]) -> Iterator[Figure]:
    """Of a change that alters the catalog's size. Traffic is both ways, with all headers, and
    includes the fill that follows."""
    assert device.host
    size, before = read_stats(device.state)["catalog_bytes"], device.host.traffic()
    used, began = [daemon.usage().cpu_seconds for daemon in site.daemons], time.monotonic()
    change()
    wait_until(lambda: read_stats(device.state)["catalog_bytes"] != size)
    yield at_most(f"{name}: seconds until the device knows", time.monotonic() - began, 10)
    site.fill()
    after = device.host.traffic()
    traffic = after.sent + after.received - before.sent - before.received
    yield at_most(f"{name}: kB at the device", traffic / 1000, 10)
    for daemon, earlier in zip(site.daemons, used, strict=True):
        yield Figure(
            f"{name}: {daemon.name}'s CPU seconds {daemon.usage().cpu_seconds - earlier:.1f}"
        )


def drop(site: Site, device: Device) -> float:
    began = time.monotonic()
    (site.catalog.folder / "inbox").mkdir()
    (site.catalog.folder / "inbox/note").write_bytes(b"dropped")
    wait_until(lambda: not site.catalog.differences(device.output, "inbox"))
    return time.monotonic() - began


def wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            raise SiteError("a change did not reach the device in 120 s")
        time.sleep(0.5)


def timed(name: str, work: Callable[[], object]) -> Figure:
    began = time.monotonic()
    work()
    return Figure(f"{name} in {time.monotonic() - began:.1f} s")


CASES = {"large": large, "many": many}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="|".join(CASES))
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - CASES.keys():
        parser.error(f"there is no case {min(unknown)!r}")
    isolate()
    met = True
    for name in names:
        # Nothing of the large file is counted at an interface, so its batches may cross whole.
        with Network(batches=name == "large") as network:
            for figure in CASES[name](network):
                print(f"{name}: {figure}", flush=True)
                met &= figure.met
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
