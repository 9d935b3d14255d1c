"""Play a log against real daemons, and compare each total with that of `cachedaemon plan --log`.

Usage: python -m benchmarks.predictions

Eight devices each get four of 32 files through their gateways: two bursts, and lone requests.
"""

import json
import random
import subprocess
import sys
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.testbed.figures import Figure, near
from benchmarks.testbed.network import Network, isolate
from benchmarks.testbed.site import Site

DEVICES, FILES, FILE_BYTES, RATE = 8, 32, 3_000_000, "30Mbit"
QUARTER = FILES * FILE_BYTES // 4
SHARING = ("--share", "0.0.0.0:7702")
# Each scheme's cache size, and its options for the origin and the devices.
SCHEMES = {
    "no_cache": (0, ("--delivery", "uncoded"), ()),
    "coded": (QUARTER, (), ()),
    "coordinated": (QUARTER, ("--coordinate", str(DEVICES)), ()),
    "shared": (QUARTER // 4, ("--coordinate", str(DEVICES)), SHARING),
}


def requests() -> list[tuple[float, int, int]]:
    """A time, a device and a file."""
    chance = random.Random(0)
    times = [start + chance.uniform(0, 1.5) for start in (0, 7) for _ in range(DEVICES)]
    times += [14 + 0.9 * turn + chance.uniform(0, 0.3) for turn in range(FILES - len(times))]
    return sorted((at, file % DEVICES, file) for file, at in enumerate(times))


def play(paths: list[str], tops: list[str]) -> None:
    opener, began = urllib.request.build_opener(urllib.request.ProxyHandler({})), time.monotonic()

    def get(at: float, device: int, file: int) -> None:
        time.sleep(max(0, began + at - time.monotonic()))
        assert len(opener.open(tops[device] + paths[file], timeout=120).read()) == FILE_BYTES

    with ThreadPoolExecutor(FILES) as pool:
        list(pool.map(get, *zip(*requests(), strict=True)))


def predict(folder: Path, cache_size: int) -> dict:
    rows = [f"{1.8e9 + at:.3f},{device},{file},{FILE_BYTES}\n" for at, device, file in requests()]
    (folder / "log.csv").write_text("".join(["time,client,path,bytes\n", *rows]))
    options = ["--log", folder / "log.csv", "--rate", RATE, "--cache", f"{cache_size}B", "--json"]
    output = subprocess.check_output([sys.executable, "-m", "cachedaemon", "plan", *options])
    return json.loads(output)["schemes"]


def compare(scheme: str) -> list[Figure]:
    cache_size, for_origin, for_devices = SCHEMES[scheme]
    with Network() as network, Site(network) as site:
        paths = site.catalog.add_random(FILES, FILE_BYTES)
        origin = site.start_origin("--rate", RATE, "--fill-rate", "300Mbit", *for_origin).host
        options = ("--gateway", "0.0.0.0:8080", *for_devices)
        devices = site.start_devices([cache_size] * DEVICES, *options)
        sent = [origin.traffic().sent]
        site.fill()
        sent.append(origin.traffic().sent)
        tops = [f"http://{device.host.ipv4}:8080/files/" for device in devices]
        player = [sys.executable, "-m", __spec__.name, json.dumps([paths, tops])]
        subprocess.run(network.host("players").command(player), check=True, timeout=300)
        sent.append(origin.traffic().sent)
        predicted = predict(site.folder, cache_size)[scheme]
    ratios = {"delivery": predicted["link_bytes"] / (sent[2] - sent[1])}
    if cache_size:
        ratios["fill"] = predicted["first_fill_bytes"] / (sent[1] - sent[0])
    return [near(f"{name}, predicted over sent", ratio, 1, 0.1) for name, ratio in ratios.items()]


def main() -> int:
    if len(sys.argv) > 1:
        play(*json.loads(sys.argv[1]))
        return 0
    isolate()
    met = True
    for scheme in SCHEMES:
        figures = compare(scheme)
        print(f"{scheme}: {', '.join(map(str, figures))}", flush=True)
        met &= all(figure.met for figure in figures)
    return not met


if __name__ == "__main__":
    sys.exit(main())
