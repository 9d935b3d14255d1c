"""What a connected device costs outside its off-peak window, with an empty cache to fill.

python -m benchmarks.idle [--seconds 120] [--files 1000]
"""

import argparse
import sys
import time

from benchmarks.testbed.figures import Figure, at_most
from benchmarks.testbed.site import Site


def measure(seconds: float, files: int) -> list[Figure]:
    hour = time.localtime().tm_hour
    window = f"{(hour + 11) % 24:02}:00-{(hour + 13) % 24:02}:00"
    with Site() as site:
        site.catalog.add_random(files, 100_000)
        site.start_origin()
        (device,) = site.start_devices(
            [files * 50_000], "--off-peak", window, relay=site.start_relay()
        )
        used, start = device.usage().cpu_seconds, time.monotonic()
        time.sleep(seconds)
        fraction = (device.usage().cpu_seconds - used) / (time.monotonic() - start)
        stats, sent = device.stats(), site.origin_stats().counters
    waiting = stats["connected"] and stats["cache"]["target_bytes"] > 0
    return [
        Figure(f"connected, with a cache to fill: {waiting}", "True", waiting),
        at_most("content bytes", sent.fill_bytes + sent.https_bytes + sent.payload_bytes, 0),
        at_most("percent of a core", 100 * fraction, 0.5),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--files", type=int, default=1000)
    arguments = parser.parse_args()
    figures = measure(arguments.seconds, arguments.files)
    print(*figures, sep="\n")
    sys.exit(not all(figure.met for figure in figures))


if __name__ == "__main__":
    main()
