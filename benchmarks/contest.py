"""Run cachedaemon and its peers on the same work, and print ratios with their spread.

Each figure is the median of REPEATS runs (default 3), with the lowest and the highest. Needs
iproute2, nftables, nginx-light, curl, uftp, libisal2, rsync, zsync, the `bench` extra and
about 20 GB under TMPDIR, but no root.
"""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import mean

from benchmarks import crowd, evening_cases, field, links, update_cases
from benchmarks.link_cases import (
    COORDINATED,
    HEADLINE,
    HEADLINE_OPTIONS,
    PATIENCE,
    RATE,
    Case,
    Fault,
    one_file_each,
    running,
)
from benchmarks.sharing_cases import sharing
from benchmarks.testbed import peers
from benchmarks.testbed.catalog import MIB
from benchmarks.testbed.daemon import SiteError
from benchmarks.testbed.delivery import Delivery, Request
from benchmarks.testbed.figures import Figure, at_most, spread
from benchmarks.testbed.filled_sites import FILE_BYTES, Bench, Workload
from benchmarks.testbed.network import Network
from benchmarks.testbed.programs import CURRENT
from benchmarks.testbed.site import Site
from benchmarks.testbed.swarm import swarm

RUNS = range(int(os.environ.get("REPEATS", "3")))
NARROW: dict[str, Fault] = {"origin": lambda host: host.shape_egress(megabits=50)}
BULK = Workload(files=1, file_bytes=256 * MIB, caches=(0.25,) * 8, filled=False)
# uftp's rate leaves out Ethernet's header and its own. This fills the link without overflowing it.
UFTP_NARROW_MEGABITS = 48.0
UFTP_BULK_MEGABITS = (None, 250, 320, 400)


def ratios(above: list[float], below: list[float]) -> list[float]:
    return [a / b for a, b in zip(above, below, strict=True)]


def peer(site: Site, run: Callable[..., peers.Run], requests: list[Request], *more) -> peers.Run:
    """The same requests on the same hosts, while our daemons are idle."""
    jobs = [(request.device.host, request.paths[0]) for request in requests]
    return run(site.origin.host, site.catalog, jobs, Path(tempfile.mkdtemp()), *more)


def total_cpu(delivery: Delivery) -> float:
    return sum(usage.cpu_seconds for usage in delivery.usage.values())


def device_mib(delivery: Delivery) -> float:
    return max(u.peak_rss for name, u in delivery.usage.items() if name != "origin") / MIB


def narrow(bench: Bench) -> list[Figure]:
    """The headline site on a link shaped to 50 Mbit, against nginx, uftp and ordinary caches."""
    coded, uncoded, nginx, uftp, answers = [], [], [], [], []
    for _ in RUNS:
        with running(bench, faults=NARROW) as site:
            coded.append(site.deliver(requests := one_file_each(site)))
            for daemon in (site.origin, site.devices[0]):
                began = time.monotonic()
                daemon.stats()
                answers.append(1000 * (time.monotonic() - began))
            nginx.append(peer(site, peers.nginx_with_curl, requests).seconds)
            uftp.append(peer(site, peers.uftp, requests, UFTP_NARROW_MEGABITS).seconds)
        options = (*HEADLINE_OPTIONS, "--delivery", "uncoded")
        with running(bench, options=options, faults=NARROW) as site:
            uncoded.append(site.deliver(one_file_each(site)).seconds)
    seconds = [delivery.seconds for delivery in coded]
    return [
        spread("seconds", seconds),
        spread("times sooner than nginx", ratios(nginx, seconds), least=4.7),
        spread("than uftp", ratios(uftp, seconds), least=4.7),
        spread("than uncoded", ratios(uncoded, seconds), least=3.5),
        spread("link load", [delivery.link_load for delivery in coded], most=3.75),
        spread("origin CPU s", [d.usage["origin"].cpu_seconds for d in coded]),
        spread("origin MiB", [d.usage["origin"].peak_rss / MIB for d in coded], most=400),
        spread("device MiB", list(map(device_mib, coded)), most=120),
        spread("ms for stats --json", answers, most=200),
    ]


def device_cpu(bench: Bench) -> list[Figure]:
    """The devices' CPU time on the headline site, where half of them run release 0.2.0."""
    ours, theirs = [], []
    for _ in RUNS:
        # One delivery for both, since the machine's speed drifts from one to the next.
        with bench.site(replace(HEADLINE, release="0.2.0")) as site:
            release, site.program = site.program, CURRENT
            site.start_origin(*HEADLINE_OPTIONS)
            half = HEADLINE.cache_sizes(site.catalog)[::2]
            new = site.start_devices(half)
            site.program = release
            old = site.start_devices(half)
            if not all(device.stats()["kernels"].startswith("C") for device in (new[0], old[0])):
                raise SiteError("the kernels are not compiled")
            usage = site.deliver(one_file_each(site)).usage
        ours.append(mean(usage[device.name].cpu_seconds for device in new))
        theirs.append(mean(usage[device.name].cpu_seconds for device in old))
    return [
        spread("seconds each", ours),
        spread("of the release's", ratios(ours, theirs), most=1.03),
    ]


def bittorrent(bench: Bench) -> list[Figure]:
    """That site, coordinated and sharing, against libtorrent with whole files in the same space."""
    ours, theirs = [], []
    for _ in RUNS:
        with sharing(
            bench,
            COORDINATED,
            HEADLINE_OPTIONS,
            before=lambda site: NARROW["origin"](site.network.host("origin")),
        ) as site:
            ours.append(site.deliver(requests := one_file_each(site)))
            for daemon in site.daemons:
                daemon.stop()
            # Every file has five holders. Six peers hold the file that they want; by chance, five.
            paths = site.catalog.files()
            holdings = {
                device.host: [paths[(3 * number + step) % len(paths)] for step in range(5)]
                for number, device in enumerate(site.devices)
            }
            jobs = [(request.device.host, request.paths[0]) for request in requests]
            theirs.append(swarm(site.origin.host, site.catalog, jobs, holdings))
    seconds, loads = [d.seconds for d in ours], [d.link_load for d in ours]
    their_loads = [run.link_bytes / FILE_BYTES for run in theirs]
    return [
        spread("seconds", seconds),
        spread("times sooner", ratios([run.seconds for run in theirs], seconds), least=1),
        spread("link load", loads),
        spread("over libtorrent's", ratios(loads, their_loads), most=1),
        spread("CPU s", list(map(total_cpu, ours))),
    ]


def large(bench: Bench) -> list[Figure]:
    """The headline site with files of 84 MiB, once."""
    with running(bench, replace(HEADLINE, file_bytes=4 * FILE_BYTES)) as site:
        delivery = site.deliver(one_file_each(site))
    return [
        at_most("link load", delivery.link_load, 3.55),
        Figure(f"{delivery.seconds:.1f} s"),
        Figure(f"origin {delivery.usage['origin'].peak_rss / MIB:.0f} MiB"),
        at_most("device MiB", device_mib(delivery), 120),
    ]


def _bulk(
    bench: Bench, devices: int, batches: bool
) -> tuple[list[Delivery], list[list[peers.Run]]]:
    """Ours, and uftp at each of several rates, since it cannot find the best one itself."""
    ours, theirs = [], []
    for _ in RUNS:
        network = Network(batches=batches)
        with running(bench, BULK, PATIENCE, devices=devices, network=network) as site:
            requests = [Request(device, site.catalog.files()) for device in site.devices]
            ours.append(site.deliver(requests))
            for daemon in site.daemons:
                daemon.stop()
            shutil.rmtree(site.folder / "output")
            theirs.append([peer(site, peers.uftp, requests, rate) for rate in UFTP_BULK_MEGABITS])
    return ours, theirs


def _home_ground(bench: Bench, batches: bool) -> list[Figure]:
    ours, theirs = _bulk(bench, 8, batches)
    seconds = [delivery.seconds for delivery in ours]
    best = [min(run.seconds for run in runs) for runs in theirs]
    return [
        spread("seconds", seconds),
        spread("times as fast as uftp at its best rate", ratios(best, seconds), least=2),
        spread("at no limit", ratios([runs[0].seconds for runs in theirs], seconds)),
        spread("device MiB", list(map(device_mib, ours)), most=120),
    ]


def home_ground(bench: Bench) -> list[Figure]:
    """One file of 256 MiB to eight empty caches, with no rate limit, against uftp."""
    return _home_ground(bench, batches=True)


def no_offload(bench: Bench) -> list[Figure]:
    """The same, on interfaces without segmentation offload."""
    return _home_ground(bench, batches=False)


def sender_cpu(bench: Bench) -> list[Figure]:
    """That file to one device: bytes sent for each of the sender's CPU seconds, against uftp."""
    ours, theirs = _bulk(bench, 1, batches=True)
    cpu = [delivery.usage["origin"].cpu_seconds for delivery in ours]
    least = [min(run.sender_cpu_seconds for run in runs) for runs in theirs]
    return [
        spread("MB a CPU second", [BULK.file_bytes / 1e6 / seconds for seconds in cpu]),
        spread("times uftp's", ratios(least, cpu), least=1.3),
    ]


def lone(bench: Bench) -> list[Figure]:
    """One device, one file, an empty cache and an idle link of 50 Mbit, against curl."""
    workload = Workload(files=2, caches=(0.25,), filled=False)
    figures = []
    for name, options in (("with --rate", RATE), ("without", ())):
        ours, curl, first_bytes = [], [], []
        for _ in RUNS:
            with bench.site(workload) as site:
                site.network.host("origin").shape_egress(megabits=50)
                site.start_origin(*options)
                (device,) = site.start_devices([0], "--gateway", "8080")
                whole, streamed = site.catalog.files()
                requests = [Request(device, [whole])]
                ours.append(site.deliver(requests).seconds)
                curl.append(peer(site, peers.nginx_with_curl, requests).seconds)
                site.origin.restart()  # so that it has learned nothing of the link
                site.origin.wait_ready()
                device.wait_ready()
                output, url = site.folder / "streamed", f"http://127.0.0.1:8080/files/{streamed}"
                asking = ("curl", "-fsS", "--noproxy", "*", "-w", "%{time_starttransfer}")
                first_bytes.append(1000 * float(device.host.run(*asking, "-o", str(output), url)))
                if output.read_bytes() != (site.catalog.folder / streamed).read_bytes():
                    raise SiteError("the gateway gave a wrong file")
        figures += [
            spread(f"{name}: time over curl's", ratios(ours, curl), most=1.1),
            spread("ms to the first byte", first_bytes, most=300),
        ]
    return figures


def combinations(bench: Bench) -> list[Figure]:
    """GF(256) combinations of a generation of 64, against ISA-L."""
    ours, theirs = map(list, zip(*(field.speeds() for _ in RUNS), strict=True))
    speeds = [speed / 1e9 for speed in ours]
    return [spread("GB/s", speeds), spread("times ISA-L's", ratios(ours, theirs), least=0.9)]


def growth(bench: Bench) -> list[Figure]:
    """CPU time of an origin and four devices, with ten times the file size or the files."""

    def cpu(files: int, size: int) -> list[float]:
        workload, seconds = Workload(files=files, file_bytes=size, caches=(0.25,) * 4), []
        for _ in RUNS:
            with running(bench, workload, ("--rate", "400Mbit", *PATIENCE)) as site:
                paths = site.catalog.files()
                requests = [Request(d, paths[n::4]) for n, d in enumerate(site.devices)]
                seconds.append(total_cpu(site.deliver(requests)))
        return seconds

    return [
        spread("size", ratios(cpu(4, 10 * FILE_BYTES), cpu(4, FILE_BYTES)), most=12),
        spread("files", ratios(cpu(20_000, 20_000), cpu(2000, 20_000)), most=12),
    ]


def devices(bench: Bench) -> list[Figure]:
    """The origin's CPU time for each delivered byte, with 200 devices against 20."""

    def cpu_each(count: int) -> float:
        figures, seconds = crowd.measure(count)
        if not figures[0].met:
            raise SiteError(str(figures[0]))
        return seconds / count

    return [spread("times as much", [cpu_each(200) / cpu_each(20) for _ in RUNS], most=3)]


CASES: dict[str, Case] = {
    case.__name__.replace("_", "-"): case
    for case in (
        narrow,
        device_cpu,
        bittorrent,
        large,
        home_ground,
        no_offload,
        sender_cpu,
        lone,
        combinations,
        growth,
        devices,
    )
} | (evening_cases.RIVALS | update_cases.RIVALS)

if __name__ == "__main__":
    update_cases.prepare()
    sys.exit(links.main(CASES, "all"))
