"""Files that an origin fetches from a slow upstream, while clients already read them.

Needs iproute2, nginx-light and curl, and pip to fetch four wheels once.
"""

import filecmp
import random
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks import links, update_cases
from benchmarks.link_cases import Case
from benchmarks.sharing_cases import SHARE, meet
from benchmarks.testbed import editions, upstreams
from benchmarks.testbed.daemon import Daemon, SiteError
from benchmarks.testbed.figures import Figure, at_most
from benchmarks.testbed.filled_sites import Bench
from benchmarks.testbed.network import Network
from benchmarks.testbed.site import Site

UPSTREAM_PORT, GATEWAY = 8000, "127.0.0.1:8080"
FILES = f"http://{GATEWAY}/files/"
UPSTREAM_RATE = 2_500_000
"""In bytes a second, for each request: 20 Mbit/s."""


class Times(NamedTuple):
    first_byte: float
    whole: float


@contextmanager
def slow_upstream(
    sizes: dict[str, int],
    devices: int,
    *options: str,
    multicast: bool = True,
    rate: str = "200Mbit",
) -> Iterator[Site]:
    """The upstream is on the origin's loopback, so the origin's interface counts only the link."""
    with Network() as network, Site(network) as site:
        root, host = site.catalog.folder, network.host("origin")
        root.mkdir(exist_ok=True)
        for name, size in sizes.items():
            (root / name).write_bytes(random.Random(name).randbytes(size))
        # Unless its buffers are small, nginx sends each second's bytes in one burst.
        limit = f"limit_rate {UPSTREAM_RATE}; output_buffers 1 16k; expires 1h;"
        with upstreams.nginx(root, site.folder / "nginx", UPSTREAM_PORT, limit, host) as url:
            site.start_origin("--catalog", url, "--on-demand", "--rate", rate, multicast=multicast)
            site.start_devices([0] * devices, "--gateway", GATEWAY, *options)
            yield site


def curl(site: Site, at: Daemon, url: str, span: range | None = None) -> Times:
    """It compares what it gets with the upstream's file."""
    name = url.rpartition("/")[2]
    got, source = site.folder / f"{at.name}-{name}", site.catalog.folder / name
    command = ["curl", "-sSf", "--noproxy", "*", "-m", "300", "-o", str(got), url]
    command += ["-w", "%{time_starttransfer} %{time_total}"]
    command += ["-r", f"{span.start}-{span.stop - 1}"] if span else []
    done = subprocess.run(at.host.command(command), capture_output=True, text=True)
    if done.returncode or not _is_same(got, source, span):
        raise SiteError(f"{at.name} did not get {name}: {done.stderr.strip()}")
    got.unlink()
    return Times(*map(float, done.stdout.split()))


def _is_same(got: Path, source: Path, span: range | None) -> bool:
    if span:
        return got.read_bytes() == source.read_bytes()[span.start : span.stop]
    return filecmp.cmp(got, source, shallow=False)


def large_file(bench: Bench) -> list[Figure]:
    """200 MB at 20 Mbit/s, beside a direct download; meanwhile a small file and a far range."""
    size = 200_000_000
    with slow_upstream({"film": size, "small": 50_000}, 2) as site, ThreadPoolExecutor() as pool:
        one, other = site.devices
        direct = pool.submit(curl, site, site.origin, f"http://127.0.0.1:{UPSTREAM_PORT}/film")
        ours = pool.submit(curl, site, one, f"{FILES}film")
        time.sleep(5)
        small = curl(site, one, f"{FILES}small")
        far = curl(site, other, f"{FILES}film", range(size - 20_000_000, size - 19_900_000))
        return [
            at_most("seconds to the first byte", ours.result().first_byte, 1),
            at_most("of a direct download", ours.result().whole / direct.result().whole, 1.1),
            at_most("seconds for a small file", small.whole, 1),
            Figure(f"seconds for a far range {far.whole:.2f}"),
        ]


def _together(*options: str, delays: Sequence[float] = (0,) * 8, **how: object) -> list[Figure]:
    size = 40_000_000
    with slow_upstream({"film": size}, len(delays), *options, **how) as site:
        for device in site.devices if options else ():
            meet(site, device)

        def download(device: Daemon, delay: float) -> Times:
            time.sleep(delay)
            return curl(site, device, f"{FILES}film")

        before = site.origin.host.traffic().sent
        with ThreadPoolExecutor(len(delays)) as pool:
            times = list(pool.map(download, site.devices, delays))
        load = (site.origin.host.traffic().sent - before) / size
        return [
            at_most("upstream requests", site.origin_stats().counters.upstream_requests, 1),
            at_most("link load", load, 1.15),
            Figure(f"first byte {max(each.first_byte for each in times):.2f} s"),
            Figure(f"whole {max(each.whole for each in times):.1f} s"),
        ]


def eight_multicast(bench: Bench) -> list[Figure]:
    """Eight devices ask for the same 40 MB at once, on a multicast link."""
    return _together()


def eight_neighbours(bench: Bench) -> list[Figure]:
    """The same over HTTPS, as neighbours."""
    return _together(*SHARE, multicast=False)


def narrow_link(bench: Bench) -> list[Figure]:
    """Eight by multicast, on a link that is slower than the upstream."""
    return _together(rate="12Mbit")


def late_neighbours(bench: Bench) -> list[Figure]:
    """Eight neighbours ask three seconds apart, the last two after the download's end."""
    return _together(*SHARE, delays=range(0, 24, 3), multicast=False)


def next_wheel(bench: Bench) -> list[Figure]:
    """Django 5.1.1 and straight away 5.1.2, both slow enough to be streamed."""
    with slow_upstream({}, 1) as site:
        for files in editions.archive():
            [(name, wheel)] = files.items()
            (site.catalog.folder / name).write_bytes(wheel)
            spent = update_cases.cost(site, partial(curl, site, site.devices[0], FILES + name))
    return [at_most("of the second wheel's size", spent / len(wheel), 0.15)]


CASES: dict[str, Case] = {
    case.__name__.replace("_", "-"): case
    for case in (
        large_file,
        eight_multicast,
        eight_neighbours,
        narrow_link,
        late_neighbours,
        next_wheel,
    )
}

if __name__ == "__main__":
    update_cases.prepare()
    sys.exit(links.main(CASES, "all"))
