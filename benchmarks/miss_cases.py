"""What a miss costs an origin that fetches on demand, and its devices, beside nginx's proxy_cache.

Needs iproute2 and nginx-light.
"""

import asyncio
import json
import random
import sqlite3
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import aiohttp
from aiohttp import web

from benchmarks import links
from benchmarks.link_cases import Case
from benchmarks.testbed.daemon import Daemon, SiteError
from benchmarks.testbed.figures import Figure, at_most
from benchmarks.testbed.filled_sites import Bench
from benchmarks.testbed.site import Site, free_port
from benchmarks.testbed.upstreams import nginx
from cachedaemon.host.storage.database import open_disposable
from cachedaemon_origin.on_demand.copies import migrations

MISSES, AT_ONCE, FILE_BYTES, DELAY_SECONDS = 2000, 16, 2000, 0.05
HEADERS = {"Cache-Control": "max-age=864000", "Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
# Long enough for the origin to examine what it holds, and for the devices to plan their caches.
SETTLING_SECONDS = 600


def body_of(path: str) -> bytes:
    return random.Random(path).randbytes(FILE_BYTES)


@contextmanager
def serving(start: Callable[[int], Awaitable[asyncio.Server]]) -> Iterator[int]:
    """Runs a server in a thread of its own, and yields its port."""
    port, started, stop = free_port(), threading.Event(), threading.Event()

    async def serve() -> None:
        with closing(await start(port)):
            started.set()
            await asyncio.to_thread(stop.wait)

    (thread := threading.Thread(target=lambda: asyncio.run(serve()))).start()
    try:
        started.wait(10)
        yield port
    finally:
        stop.set()
        thread.join()


@contextmanager
def slow_upstream() -> Iterator[str]:
    """It has every path."""

    async def answer(request: web.BaseRequest) -> web.Response:
        await asyncio.sleep(DELAY_SECONDS)
        return web.Response(body=body_of(request.path[1:]), headers=HEADERS)

    async def start(port: int) -> asyncio.Server:
        server = web.Server(answer, access_log=None)
        return await asyncio.get_running_loop().create_server(server, "127.0.0.1", port)

    with serving(start) as port:
        yield f"http://127.0.0.1:{port}/"


class Meter:
    """Passes connections on to an origin, and counts their bytes both ways."""

    def __init__(self, address: str) -> None:
        self.bytes = 0
        self._host, _, self._port = address.partition(":")

    async def start(self, port: int) -> asyncio.Server:
        return await asyncio.start_server(self._join, "127.0.0.1", port)

    async def _join(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        answers, onward = await asyncio.open_connection(self._host, self._port)
        await asyncio.gather(self._pass(reader, onward), self._pass(answers, writer))

    async def _pass(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(ConnectionError):
            while data := await reader.read(1 << 16):
                self.bytes += len(data)
                writer.write(data)


def hold(state: Path, upstream: str, files: int) -> None:
    """Lays copies in an origin's state folder, as an earlier run would have."""
    state.mkdir(0o700, parents=True)
    (state / "role").write_text("origin\n")
    (state / "fetched").mkdir()
    now, headers = time.time(), json.dumps(HEADERS)

    def rows() -> Iterator[tuple[object, ...]]:
        for number in range(files):
            path, name = f"pool/{number // 1000:03}/held-{number:07}.deb", f"{number:064x}"
            size = (state / "fetched" / name).write_bytes(body_of(path))
            yield path, size, 10**18, name, path, upstream + path, headers, now, now

    open_disposable(state / "fetched.db", migrations)[0].close()
    columns = "path, size, mtime_ns, name, asked, url, headers, checked_at, used_at"
    with closing(sqlite3.connect(state / "fetched.db")) as db, db:
        db.executemany(f"INSERT INTO copies ({columns}) VALUES ({'?, ' * 8}?)", rows())


async def miss_rate(url: str) -> float:
    """Misses a second. Every body is checked."""
    paths = (f"new/{number // 100:02}/miss-{number:04}.deb" for number in range(MISSES))

    async def ask(session: aiohttp.ClientSession) -> None:
        for path in paths:
            async with session.get(url + path) as answer:
                if await answer.read() != body_of(path):
                    raise SiteError(f"{path} came wrong, with status {answer.status}")

    async with aiohttp.ClientSession() as session:
        began = time.monotonic()
        await asyncio.gather(*(ask(session) for _ in range(AT_ONCE)))
        return MISSES / (time.monotonic() - began)


def nginx_rate(upstream: str, folder: Path) -> float:
    cache = "proxy_cache_path cache levels=1:2 keys_zone=all:64m;"
    proxy = f"location / {{ proxy_pass {upstream}; proxy_cache all; proxy_cache_lock on; }}"
    with nginx(folder, folder / "nginx", free_port(), proxy, outside=cache) as url:
        return asyncio.run(miss_rate(url))


def settle(daemons: list[Daemon]) -> None:
    def used() -> float:
        return sum(daemon.usage().cpu_seconds for daemon in daemons)

    for _ in range(SETTLING_SECONDS):
        before = used()
        time.sleep(1)
        if used() < before + 0.05:
            return
    raise SiteError(f"the daemons were still busy after {SETTLING_SECONDS} s")


@dataclass(frozen=True)
class Outcome:
    rate: float
    origin_ms: float
    device_ms: float
    idle_bytes: float
    """These three are for each miss."""
    peak_mib: int
    start_cpu_seconds: float


@contextmanager
def holding(upstream: str, files: int) -> Iterator[Site]:
    with Site() as site:
        hold(site.folder / "state" / "origin", upstream, files)
        site.start_origin("--catalog", upstream, "--on-demand", "--source-cache", "20GiB")
        settle([site.origin])
        yield site


def measure(upstream: str, files: int) -> Outcome:
    with (
        holding(upstream, files) as site,
        serving((meter := Meter(site.origin.address)).start) as port,
    ):
        gateway = f"127.0.0.1:{free_port()}"
        (asker,) = site.start_devices([64 << 20], "--gateway", gateway)
        (idle,) = site.start_devices([64 << 20], "--origin", f"https://127.0.0.1:{port}")
        settle(site.daemons)

        def counts() -> tuple[float, float, float]:
            cpu = (1000 * daemon.usage().cpu_seconds for daemon in (site.origin, asker))
            return next(cpu), next(cpu), meter.bytes

        before = counts()
        rate = asyncio.run(miss_rate(f"http://{gateway}/files/"))
        settle(site.daemons)
        each = [(b - a) / MISSES for a, b in zip(before, counts(), strict=True)]
        idle.stop()
        if not before[2]:
            raise SiteError("the idle device went past the meter")
        asker.stop()
        site.origin.stop()
        used = site.origin.usage()
        site.origin.start()
        site.origin.wait_ready()
        start = site.origin.usage().cpu_seconds - used.cpu_seconds
        return Outcome(rate, each[0], each[1], each[2], used.peak_rss >> 20, start)


def many_misses(bench: Bench) -> list[Figure]:
    """2,000 small misses, 16 at a time, with 100,000 files held (and with 1,000)."""
    with slow_upstream() as upstream, Site() as other:
        few, many = measure(upstream, 1000), measure(upstream, 100_000)
        theirs = nginx_rate(upstream, other.folder)
    return [
        Figure(f"a second: nginx {theirs:.0f}, ours {many.rate:.0f} ({few.rate:.0f})"),
        Figure(f"of nginx's {many.rate / theirs:.2f}", ">= 0.5", many.rate >= theirs / 2),
        Figure(f"\n  CPU ms for each: the origin {many.origin_ms:.2f} ({few.origin_ms:.2f})"),
        Figure(f"the device {many.device_ms:.2f} ({few.device_ms:.2f})"),
        at_most("an idle device's bytes for each", many.idle_bytes, 1),
        Figure(f"\n  the origin's peak {many.peak_mib} MiB ({few.peak_mib})"),
        Figure(f"CPU s until ready {many.start_cpu_seconds:.1f} ({few.start_cpu_seconds:.1f})"),
    ]


def full_store(bench: Bench) -> list[Figure]:
    """The same with 980,000 files held, which is nearly the most."""
    with slow_upstream() as upstream:
        full = measure(upstream, 980_000)
    return [
        Figure(f"{full.rate:.0f} a second"),
        Figure(
            f"CPU ms for each: the origin {full.origin_ms:.2f}, the device {full.device_ms:.2f}"
        ),
        Figure(f"the origin's peak {full.peak_mib} MiB"),
        Figure(f"CPU s until ready {full.start_cpu_seconds:.1f}"),
    ]


CASES: dict[str, Case] = {"many-misses": many_misses, "full-store": full_store}

if __name__ == "__main__":
    sys.exit(links.main(CASES, "many-misses"))
