"""Whether caches follow popularity, with real processes on loopback.

python -m benchmarks.popularity
"""

import json
import sys
import threading
from contextlib import suppress
from pathlib import Path

from benchmarks.testbed.catalog import MIB
from benchmarks.testbed.daemon import Device
from benchmarks.testbed.delivery import Request
from benchmarks.testbed.figures import Figure, at_most
from benchmarks.testbed.site import Site
from cachedaemon.cells.geometry import CELL_BYTES
from cachedaemon.device.contents.cache_layout import SLOT_BYTES

FILES, FILE_BYTES, DEVICES, VIEWINGS = 12, 2 * MIB, 3, 3
CACHE_BYTES = FILES * FILE_BYTES // 4


def levels(device: Device) -> dict[str, int]:
    return {file["path"]: file["level"] for file in json.loads(device.run("ls", "--json").stdout)}


def cached_bytes(folder: Path) -> int:
    """The content in a cache's files. A look that spans a change could count the same room twice,
    so each file is taken at the lesser of two looks."""
    with suppress(FileNotFoundError):
        paths = list(folder.iterdir())
        looks = [[path.stat().st_size for path in paths] for _ in range(2)]
        return sum(map(min, *looks)) * CELL_BYTES // SLOT_BYTES
    return 0


def measure() -> list[Figure]:
    with Site() as site:
        hot, *cold = site.catalog.add_random(FILES, FILE_BYTES)
        site.start_origin()
        devices = site.start_devices([CACHE_BYTES] * DEVICES, relay=site.start_relay())
        fullest, done = 0, threading.Event()

        def watch() -> None:
            nonlocal fullest
            while not done.wait(0.005):
                fullest = max(fullest, *(cached_bytes(d.state / "cache") for d in devices))

        threading.Thread(target=watch, daemon=True).start()
        site.fill()
        before = levels(devices[0])
        for _ in range(VIEWINGS):
            site.deliver([Request(device, [hot]) for device in devices])
            for device in devices:
                (device.output / hot).unlink()
        site.fill()
        after = levels(devices[0])
        site.deliver([Request(d, [hot, path]) for d, path in zip(devices, cold, strict=False)])
        done.set()
    was, now = (max(each[path] for path in cold) for each in (before, after))
    return [
        Figure(f"popular level {before[hot]} to {after[hot]}", "rises", after[hot] > before[hot]),
        Figure(f"cold levels {was} to at most {now}", "fall", now < was),
        at_most("fullest cache, over its size", fullest / CACHE_BYTES, 1),
    ]


def main() -> None:
    figures = measure()
    print(*figures, sep="\n")
    sys.exit(not all(figure.met for figure in figures))


if __name__ == "__main__":
    main()
