"""Measure the headline site's link load with its catalog in S3, and behind nginx.

The catalog has 1,100 tiny files besides. Its server runs on the origin's own loopback, and the
origin's cache of blocks is emptied before each delivery. Exits with 1 if a goal is missed. Needs
iproute2, nginx, moto and about 6 GB under TMPDIR, but no root.
"""

import argparse
import os
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.link_cases import (
    HEADLINE,
    HEADLINE_GOAL,
    HEADLINE_OPTIONS,
    link_load,
    one_file_each,
)
from benchmarks.testbed.daemon import SiteError
from benchmarks.testbed.figures import Figure
from benchmarks.testbed.filled_sites import Bench
from benchmarks.testbed.network import Network, NetworkError, isolate
from benchmarks.testbed.site import Site
from benchmarks.testbed.upstreams import aws_environment, moto, nginx

PORT = 8000
TINY_FILES = 1100
CASES = {"s3": (), "nginx": (), "nginx-small-cache": ("--source-cache", "64MiB")}


@contextmanager
def upstream(name: str, site: Site, network: Network) -> Iterator[str]:
    """Yields the value for --catalog."""
    host, folder = network.host("origin"), site.catalog.folder
    if name == "s3":
        with moto(PORT, host) as endpoint:
            host.run(
                sys.executable, "-m", "benchmarks.testbed.upstreams", endpoint, str(folder), "films"
            )
            yield "s3://films"
    else:
        with nginx(folder, site.folder / "nginx", PORT, host=host) as url:
            yield url


def measure(name: str, bench: Bench) -> list[Figure]:
    network = Network()
    with bench.site(HEADLINE, network) as site:
        (site.catalog.folder / "tiny").mkdir(exist_ok=True)
        for number in range(TINY_FILES):
            (site.catalog.folder / "tiny" / str(number)).write_text(f"file {number}")
        with upstream(name, site, network) as url:
            began = time.monotonic()
            origin = site.start_origin(*HEADLINE_OPTIONS, "--catalog", url, *CASES[name])
            hashing = time.monotonic() - began
            origin.stop()
            shutil.rmtree(origin.state / "blocks")
            origin.start()
            origin.wait_ready()
            site.start_devices(HEADLINE.cache_sizes(site.catalog))
            delivery = site.deliver(one_file_each(site))
    usage = delivery.usage["origin"]
    return [
        *link_load(delivery, HEADLINE_GOAL),
        Figure(f"payload {delivery.payload_load:.3f}"),
        Figure(f"origin {usage.cpu_seconds:.1f} CPU s and {usage.peak_rss >> 20} MiB"),
        Figure(f"{delivery.origin.catalog_files} files hashed in {hashing:.1f} s"),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sources", description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="default: all")
    names = parser.parse_args().case or CASES
    isolate()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.environ.update(aws_environment(f"http://127.0.0.1:{PORT}"))
    met = True
    with tempfile.TemporaryDirectory(prefix="cachedaemon-") as folder:
        bench = Bench(Path(folder))
        for name in names:
            try:
                figures = measure(name, bench)
            except (SiteError, NetworkError) as error:
                figures = [Figure(f"FAILED: {error}", met=False)]
            met &= all(figure.met for figure in figures)
            print(f"{name:18} {', '.join(map(str, figures))}", flush=True)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
