"""How quickly a device's page searches a large catalog, and what an open page costs.

python -m benchmarks.status [--files 100000]
"""

import argparse
import http.client
import json
import statistics
import sys
import time
from contextlib import closing

from benchmarks.testbed.figures import Figure, at_most
from benchmarks.testbed.site import Site, free_port

LOOKS = 30


def search(port: int, token: str, words: str) -> tuple[float, int]:
    """The milliseconds that it took, and the number of files found."""
    start = time.monotonic()
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(
            "GET", f"/api/status?q={words}", headers={"Authorization": f"Bearer {token}"}
        )
        found = json.load(connection.getresponse())["catalog"]["found"]
    return 1000 * (time.monotonic() - start), found


def measure(files: int) -> list[Figure]:
    with Site() as site:
        paths = site.catalog.add_random(files, 16)
        site.start_origin()
        port = free_port()
        (device,) = site.start_devices([0], "--status", str(port))
        token = (device.state / "status-token").read_text().strip()
        first, listed = search(port, token, "")
        searches = [search(port, token, f"FILE+{number}") for number in range(LOOKS)]
        used = device.usage().cpu_seconds
        for _ in range(LOOKS):
            search(port, token, "")
        refresh = (device.usage().cpu_seconds - used) / LOOKS
    expected = [sum(str(number) in path for path in paths) for number in range(LOOKS)]
    right = listed == files and [found for _, found in searches] == expected
    return [
        Figure(f"finds the right files among {listed:,}: {right}", "True", right),
        at_most("ms for the first view", first, 2000),
        at_most("ms for a search, median", statistics.median(ms for ms, _ in searches), 200),
        Figure(f"ms of CPU for a refresh {1000 * refresh:.0f}"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", type=int, default=100_000)
    figures = measure(parser.parse_args().files)
    print(*figures, sep="\n")
    sys.exit(not all(figure.met for figure in figures))


if __name__ == "__main__":
    main()
