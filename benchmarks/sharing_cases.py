"""Sites whose devices share their caches, each with its goals.

The caches were filled without --share, so these cases start from the same state as the others.
"""

import signal
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.link_cases import (
    HEADLINE,
    HEADLINE_OPTIONS,
    RATE,
    Case,
    duration,
    link_load,
    one_file_each,
)
from benchmarks.testbed.commands import Command, run_together
from benchmarks.testbed.daemon import Device, SiteError
from benchmarks.testbed.delivery import Midway, Request
from benchmarks.testbed.figures import Figure, at_least, at_most
from benchmarks.testbed.filled_sites import Bench, Workload
from benchmarks.testbed.site import Site
from cachedaemon.cells.geometry import CELL_BYTES
from cachedaemon.device.contents.cache_layout import CHECK_BYTES, SLOT_BYTES

EIGHT = Workload(files=8, caches=(0.25,) * 8, coordinated=True)
SHARE = ("--share", "0.0.0.0:7702")
MEETING_SECONDS = 120


@contextmanager
def sharing(
    bench: Bench,
    workload: Workload = EIGHT,
    options: Sequence[str] = RATE,
    *,
    multicast: bool = True,
    before: Callable[[Site], None] = lambda site: None,
) -> Iterator[Site]:
    """A ready site whose devices have all met. `before` runs before any daemon starts."""
    with bench.site(workload) as site:
        before(site)
        site.start_origin(*options, *workload.options, multicast=multicast)
        for device in site.start_devices(workload.cache_sizes(site.catalog), *SHARE):
            meet(site, device)
        yield site


def neighbours(device: Device, state: str) -> list[str]:
    return [n["address"] for n in device.stats()["sharing"]["neighbours"] if n["state"] == state]


def wait_until(holds: Callable[[], bool], failure: str) -> None:
    deadline = time.monotonic() + MEETING_SECONDS
    while not holds():
        if time.monotonic() > deadline:
            raise SiteError(f"{failure} in {MEETING_SECONDS} s")
        time.sleep(0.2)


def meet(site: Site, device: Device) -> None:
    wait_until(
        lambda: len(neighbours(device, "connected")) == len(site.devices) - 1,
        f"{device.name} did not meet all its neighbours",
    )


def rot(cache: Path) -> None:
    """Inverts every cached cell and mends its checksum, so that its device serves it as good.

    A CRC is linear: the same change to any whole cell makes the same change to its checksum.
    """
    ones = b"\xff" * CELL_BYTES
    mend = zlib.crc32(ones) ^ zlib.crc32(bytes(CELL_BYTES))
    change = np.frombuffer(ones + mend.to_bytes(CHECK_BYTES, "little"), np.uint8)
    for file in list(cache.iterdir()):
        slots = np.fromfile(file, np.uint8).reshape(-1, SLOT_BYTES)
        file.unlink()  # It is a link to the copy that later sites start from.
        (slots ^ change).tofile(file)


def share_headline(bench: Bench) -> list[Figure]:
    """The headline, with every device sharing."""
    with sharing(bench, HEADLINE, HEADLINE_OPTIONS) as site:
        return link_load(site.deliver(one_file_each(site)), 0.15)


def share_lone(bench: Bench) -> list[Figure]:
    """Eight coordinated quarter caches that share, and one device asks alone."""
    with sharing(bench) as site:
        return link_load(site.deliver(one_file_each(site)[:1]), 0.02)


def share_offline(bench: Bench) -> list[Figure]:
    """That site with the origin stopped and every device restarted, each asking for a file."""
    with sharing(bench) as site:
        for daemon in site.daemons:
            daemon.stop()
        began = time.monotonic()
        for device in site.devices:
            device.start()
        for device in site.devices:
            wait_until(device.answers, f"{device.name} did not start")
        requests = one_file_each(site)
        gets = [Command(request.device, "get", request.paths) for request in requests]
        ends = run_together(gets, timeout=60, meanwhile=site.check_alive)
        seconds = time.monotonic() - began
        for request in requests:
            site.check_output(request)
    return [
        at_most("seconds from the restart", seconds, 15),
        Figure(f"{max(ends.values()):.1f} s from the requests"),
    ]


def share_join(bench: Bench) -> list[Figure]:
    """A ninth device joins that site and fills."""
    with sharing(bench) as site:
        sent = site.origin.host.traffic().sent
        (ninth,) = site.start_devices(EIGHT.cache_sizes(site.catalog)[:1], *SHARE)
        began = time.monotonic()
        site.fill([ninth])
        seconds, sent = time.monotonic() - began, site.origin.host.traffic().sent - sent
        cached = ninth.stats()["cache"]["bytes"]
        site.deliver([Request(ninth, site.catalog.files())])
        return [
            at_most("of its cache from the origin", sent / cached, 0.05),
            at_least("% of the catalog cached", 100 * cached / site.catalog.size(), 24),
            Figure(f"{seconds:.1f} s"),
        ]


def share_faults(bench: Bench) -> list[Figure]:
    """Five of that site ask, while one of the rest is killed, one frozen and one rotten."""
    with sharing(bench) as site:
        clean = site.deliver(one_file_each(site)[3:])
    with sharing(bench, before=lambda site: rot(site.folder / "state/device-2/cache")) as site:
        killed, frozen, rotten, *askers = site.devices

        def strike() -> None:
            killed.kill()
            frozen.process.send_signal(signal.SIGSTOP)

        try:
            delivery = site.deliver(one_file_each(site)[3:], midway=Midway(0, strike))
        finally:
            frozen.kill()
        named = [address for device in askers for address in neighbours(device, "wrong")]
    rightly = sum(address.startswith(f"{rotten.host.ipv4}:") for address in named)
    return [
        at_most("seconds later", delivery.seconds - clean.seconds, 2),
        duration(delivery),
        Figure(f"link load {delivery.link_load:.3f}"),
        at_least("askers that name the rotten one", rightly, 1),
        at_most("others named", len(named) - rightly, 0),
    ]


def share_one_file(bench: Bench) -> list[Figure]:
    """One file to eight empty caches that share, asked 10 s apart, with no multicast."""
    workload = Workload(files=1, caches=(0.25,) * 8, filled=False)
    with sharing(bench, workload, multicast=False) as site:
        return link_load(site.deliver(one_file_each(site, spread=70)), 1.15)


CASES: dict[str, Case] = {
    case.__name__.replace("_", "-"): case
    for case in (
        share_headline,
        share_lone,
        share_offline,
        share_join,
        share_faults,
        share_one_file,
    )
}
