"""A real origin under `--rate 1Mbit`, and 200 devices that have only HTTPS.

The devices are whole daemons, all in this process, on loopback. Each asks for a file that it cannot
finish in the time, and once all are under way is watched for the longest pause
in the progress that it shows.
"""

import argparse
import asyncio
import resource
import sys
import time
from contextlib import AsyncExitStack

from benchmarks.testbed.catalog import MIB
from benchmarks.testbed.figures import Figure, at_least, at_most
from benchmarks.testbed.site import Site
from cachedaemon.device.daemon import run_device
from cachedaemon.device.device import Device
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.host.settings.off_peak import NEVER

FILES, FILE_BYTES = 4, 8 * MIB
RATE = 1e6 / 8
START_SECONDS = 300


async def _start(stack: AsyncExitStack, site: Site, count: int) -> list[Device]:
    invite, devices = site.invite(count), []
    async with asyncio.timeout(START_SECONDS):
        for number in range(count):
            folder = site.folder / f"device-{number}"
            settings = DeviceSettings(
                state=folder / "state",
                output=folder / "output",
                invite=(invite,),
                cache_size=0,
                off_peak=NEVER,
            )
            devices.append(await stack.enter_async_context(run_device(settings)))
        for device in devices:
            while not device.stats().ready:
                await asyncio.sleep(0.1)
    return devices


def _received(device: Device) -> int:
    return sum(transfer.done for transfer in device.stats().transfers)


async def _watch(site: Site, paths: list[str], count: int, seconds: float) -> list[Figure]:
    async with AsyncExitStack() as stack:
        devices = await _start(stack, site, count)
        asked_at = time.monotonic()
        for number, device in enumerate(devices):
            get = device.files.get(lambda _: None, paths=[paths[number % FILES]])
            stack.callback(asyncio.ensure_future(get).cancel)
        async with asyncio.timeout(START_SECONDS):
            for device in devices:
                while not _received(device):
                    await asyncio.sleep(0.5)
        before, began = list(map(_received, devices)), time.monotonic()
        received, grew_at, pause = [0] * count, [began] * count, 0.0
        while time.monotonic() < began + seconds:
            await asyncio.sleep(2)
            now = time.monotonic()
            pause = max(pause, now - min(grew_at))
            for number, size in enumerate(map(_received, devices)):
                if size - before[number] > received[number]:
                    received[number], grew_at[number] = size - before[number], now
        stats = await asyncio.to_thread(site.origin_stats)
        allowed = RATE * (time.monotonic() - asked_at)
    return [
        Figure(f"all under way after {began - asked_at:.0f} s"),
        at_most("longest pause, s", pause, 20),
        at_least("slowest, % of the mean", 100 * min(received) * count / sum(received), 75),
        at_least("file bytes, % of --rate", 100 * sum(received) / (RATE * (now - began)), 80),
        at_most("link bytes over --rate", stats.counters.https_bytes / allowed, 1),
        Figure(f"{stats.https_waiting} waiting in stats"),
        Figure(f"origin {site.origin.usage().peak_rss >> 20} MiB"),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.https_crowd", description=__doc__)
    parser.add_argument("devices", type=int, nargs="?", default=200)
    parser.add_argument("--seconds", type=float, default=70, help="longer than a time-out, 60 s")
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, resource.getrlimit(resource.RLIMIT_NOFILE)[1:] * 2)
    with Site() as site:
        paths = site.catalog.add_random(FILES, FILE_BYTES)
        site.start_origin("--rate", "1Mbit")
        figures = asyncio.run(_watch(site, paths, arguments.devices, arguments.seconds))
    print(", ".join(map(str, figures)))
    return 0 if all(figure.met for figure in figures) else 1


if __name__ == "__main__":
    sys.exit(main())
