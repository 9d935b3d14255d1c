"""Bodies that reach clients while the origin still fetches them."""

import asyncio
import hashlib
import re
import threading
import zlib
from contextlib import asynccontextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import aiohttp
import pytest

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.files import arrival as reading
from cachedaemon_origin.kinds.plain import Digest, Plain
from cachedaemon_origin.on_demand import arrival, streams
from tests.plain_http import ANY_PORT, request
from tests.rig import PATIENCE, noise, until

FILM, OTHER = noise(6 * BLOCK_BYTES + 99), noise(6 * BLOCK_BYTES + 99, 1)
HALF = 3 * BLOCK_BYTES + 5000
DATE = "Wed, 01 Jan 2020 00:00:00 GMT"


class Halting(ThreadingHTTPServer):
    """Its first answer stops at `halt_at` until `go` is set, and then breaks off if `cuts`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/"
        self.data, self.halt_at, self.go = FILM, HALF, threading.Event()
        self.cuts = self.is_chunked = False
        self.etag = lambda data: f'"{zlib.crc32(data)}"'
        self.heeds_if_range, self.most = True, len(FILM)
        self.ranges = []
        threading.Thread(target=self.serve_forever, args=[0.005]).start()

    def __exit__(self, *_):
        self.go.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """The origin hangs up on answers that it does not want."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        server, whole = self.server, self.server.data
        if self.path == "/small":
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi")
            return
        is_first, etag = not server.ranges, server.etag(whole)
        server.ranges.append(self.headers["Range"])
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if server.heeds_if_range and self.headers["If-Range"] != etag:
            asked = None
        start, stop = (int(asked[1]), int(asked[2] or len(whole) - 1) + 1) if asked else (0, None)
        data = whole[start:stop]
        self.send_response_only(206 if asked else 200)
        headers = {"ETag": etag, "Last-Modified": DATE, "Cache-Control": "max-age=3600"}
        if asked:
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(whole)}"
        chunked = {"Transfer-Encoding": "chunked"}
        headers |= chunked if server.is_chunked else {"Content-Length": len(data)}
        for name, value in headers.items():
            if value:
                self.send_header(name, value)
        self.end_headers()
        halt_at = server.halt_at if is_first else 0
        self._send(data[:halt_at])
        if is_first:
            server.go.wait(PATIENCE)
        if not (is_first and server.cuts):
            self._send(data[halt_at : server.most])
        self.close_connection = (is_first and server.cuts) or len(data) > server.most
        if server.is_chunked and not self.close_connection:
            self.wfile.write(b"0\r\n\r\n")

    def _send(self, data):
        if data:
            self.wfile.write(
                b"%x\r\n%b\r\n" % (len(data), data) if self.server.is_chunked else data
            )


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    for name in ("JUDGED", "QUICK", "NEWS", "LONGEST_NEWS", "LOOK"):
        monkeypatch.setattr(streams, f"_{name}_SECONDS", 0.02)
    monkeypatch.setattr(arrival, "_NEAR_SECONDS", 0.01)


@pytest.fixture
def server(stack):
    return stack.enter_context(Halting())


@pytest.fixture
async def origin(rig, server):
    origin = await rig.origin(catalog=server.url, on_demand=True)
    yield origin
    server.go.set()


@pytest.fixture
async def device(rig, origin):
    return await rig.device(gateway=ANY_PORT)


@asynccontextmanager
async def opened(device, path="film", **headers):
    async with (
        asyncio.timeout(PATIENCE),
        aiohttp.ClientSession() as session,
        session.get(device.stats().gateway + path, headers=headers) as response,
    ):
        yield response


def over_the_link(*devices):
    return sum(d.counters.bytes_from_https + d.counters.bytes_from_packets for d in devices)


@pytest.mark.parametrize("is_chunked", [False, True])
async def test_bytes_come_before_the_upstream_ends_and_cross_the_link_once(
    server, origin, device, is_chunked
):
    server.is_chunked = is_chunked
    async with opened(device) as response:
        assert await response.content.readexactly(HALF) == FILM[:HALF]
        [shown] = origin.stats().on_demand.arriving
        assert (shown.path, shown.done, shown.is_streamed) == ("film", HALF, True)
        assert [each.done for each in device.stats().transfers] == [HALF]
        assert (await request(device.stats().gateway, "small")).body == b"hi"
        server.go.set()
        assert await response.read() == FILM[HALF:]
    await until(lambda: device.files().get("film") == FILM)
    assert (over_the_link(device), server.ranges) == (len(FILM) + 2, [None])
    for name, known in [("If_Range", "ETag"), ("If_Range", "Last-Modified")]:
        conditions = {name: response.headers[known], "Range": "bytes=9-"}
        again = await request(device.stats().gateway, "film", **conditions)
        assert (again.status, again.body, again.headers["Last-Modified"]) == (206, FILM[9:], DATE)


@pytest.mark.parametrize("way", ["relay", "neighbours"])
async def test_devices_that_ask_meanwhile_join_the_same_fetch(rig, server, origin, way):
    how = {"relay": (await rig.relay()).address} if way == "relay" else {"share": ANY_PORT}
    first, late = devices = await rig.devices(2, gateway=ANY_PORT, **how)
    if way == "neighbours":
        await until(lambda: [n.state for n in late.stats().sharing.neighbours] == ["connected"])
    async with opened(first) as one:
        await one.content.readexactly(HALF)
        if way == "neighbours":
            [neighbour] = late.daemon.neighbourhood.calls.asking.neighbours
            await until(lambda: len(neighbour.levels.numbers) >= 4 and not neighbour.stages)
        async with opened(late) as two:
            assert await two.content.readexactly(HALF) == FILM[:HALF]
            assert late.counters.bytes_from_neighbours == (HALF if way == "neighbours" else 0)
            assert late.counters.bytes_from_packets == (HALF if way == "relay" else 0)
            server.go.set()
            assert await asyncio.gather(one.read(), two.read()) == [FILM[HALF:]] * 2
    await until(lambda: all(each.files() == {"film": FILM} for each in devices))
    assert server.ranges == [None]


async def test_a_reader_that_lags_goes_on_with_the_published_file(server, device, monkeypatch):
    monkeypatch.setattr(reading, "GRACE_SECONDS", 0.01)
    monkeypatch.setattr(reading, "_WINDOW", 32)
    server.data = film = noise(50 * BLOCK_BYTES)
    server.most = len(film)
    async with opened(device) as response:
        await response.content.readexactly(HALF)
        server.go.set()
        await until(lambda: device.daemon.staging.transfers.get(1))
        assert await response.read() == film[HALF:]
    await until(lambda: device.files() == {"film": film})
    assert over_the_link(device) < len(film) * 1.1


@pytest.mark.parametrize("followed_seconds", [0, PATIENCE])
async def test_who_asks_just_after_the_end_joins_the_slices_only_if_others_still_read_them(
    rig, server, device, monkeypatch, followed_seconds
):
    monkeypatch.setattr(streams, "_FOLLOWED_SECONDS", followed_seconds)
    monkeypatch.setattr(streams, "GRACE_SECONDS", PATIENCE)
    late = await rig.device(gateway=ANY_PORT)
    async with opened(device) as response:
        await response.content.readexactly(HALF)
        server.go.set()
        await until(lambda: "film" in device.daemon.catalog.manifest.entries)
        assert (await request(late.stats().gateway, "film")).body == FILM
    await until(lambda: late.files() == {"film": FILM})
    assert bool(late.daemon.arriving.tokens) == bool(followed_seconds)
    assert over_the_link(late) < len(FILM) * 1.1


async def test_a_head_and_a_far_range_do_not_wait_for_what_is_before_them(server, device):
    head = await request(device.stats().gateway, "film", "HEAD")
    assert (head.headers["Content-Length"], over_the_link(device)) == (str(len(FILM)), 0)
    tail = await request(device.stats().gateway, "film", Range="bytes=-200")
    assert (tail.status, tail.body) == (206, FILM[-200:])
    assert server.ranges == [None, f"bytes={5 * BLOCK_BYTES}-{len(FILM) - 1}"]
    server.go.set()
    assert (await request(device.stats().gateway, "film")).body == FILM


@pytest.mark.parametrize("is_chunked", [False, True])
async def test_a_download_that_breaks_again_and_again_is_resumed(server, device, is_chunked):
    server.halt_at, server.most, server.is_chunked = 1000, 200_000, is_chunked
    async with opened(device) as response:
        server.go.set()
        assert await response.read() == FILM
    assert server.ranges.count(None) == 1 < len(server.ranges)


@pytest.mark.parametrize("is_chunked", [False, True])
@pytest.mark.parametrize("fault", ["no validator", "changed", "heedless", "same etag"])
async def test_a_body_that_is_cut_or_changed_is_never_whole(server, device, fault, is_chunked):
    server.cuts, server.is_chunked = True, is_chunked
    server.heeds_if_range = fault != "heedless"
    if fault in ("no validator", "same etag"):
        server.etag = lambda data: '"1"' if fault == "same etag" else ""
    async with opened(device) as response:
        await response.content.readexactly(HALF)
        server.data = OTHER
        server.go.set()
        with pytest.raises(aiohttp.ClientPayloadError):
            await response.read()
    for known in (response.headers["ETag"], response.headers["Last-Modified"]):
        retry = await request(device.stats().gateway, "film", Range="bytes=9-", If_Range=known)
        assert (retry.status, retry.body) == (200, OTHER)


@pytest.mark.parametrize("headers", [{}, {"Range": "bytes=9-"}])
async def test_the_last_byte_waits_for_the_digest(server, device, monkeypatch, headers):
    digest = Digest("sha256", hashlib.sha256(OTHER).hexdigest())
    monkeypatch.setattr(Plain, "digest", lambda *_: digest)
    server.halt_at = len(FILM) - 1
    async with opened(device, **headers) as response:
        await response.content.readexactly(response.content_length - 2)
        server.go.set()
        with pytest.raises(aiohttp.ClientPayloadError):
            await response.read()
    await until(lambda: not device.stats().transfers)
    server.data = OTHER
    while (retry := await request(device.stats().gateway, "film")).status == 502:
        pass  # It has joined the fetch that failed.
    assert retry.body == OTHER


async def test_http_1_0_waits_for_a_body_of_unknown_length(server, origin, device):
    server.is_chunked, url = True, urlsplit(device.stats().gateway)
    reader, writer = await asyncio.open_connection(url.hostname, url.port)
    writer.write(f"GET {url.path}film HTTP/1.0\r\nHost: {url.netloc}\r\n\r\n".encode())
    await until(lambda: any(each.is_streamed for each in origin.stats().on_demand.arriving))
    server.go.set()
    head, _, body = (await reader.read()).partition(b"\r\n\r\n")
    writer.close()
    assert (f"Content-Length: {len(FILM)}".encode() in head, body) == (True, FILM)


async def test_a_new_edition_is_waited_for_and_costs_its_difference(server, origin, device):
    server.halt_at = 0
    server.go.set()
    await device.get("tool-1.0.whl")
    await until(lambda: origin.daemon._supply.packing.has_earlier("tool-1.1.whl", None))
    await origin.daemon._supply.packing.settle(False)
    server.data, server.halt_at, server.ranges = b"new" + FILM[:-3], HALF, []
    server.go.clear()
    asking = asyncio.create_task(request(device.stats().gateway, "tool-1.1.whl"))
    await until(lambda: origin.stats().on_demand.arriving)
    await asyncio.sleep(0.2)
    server.go.set()
    assert (await asking).body == server.data
    assert over_the_link(device) < 1.15 * len(FILM)


async def test_what_the_device_holds_is_not_streamed_to_it_again(server, origin, device):
    server.go.set()
    await device.get("film")
    server.etag, server.ranges = lambda data: "", []
    server.go.clear()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "PATCH_SECONDS", 0)
        asking = asyncio.create_task(request(device.stats().gateway, "film", Pragma="no-cache"))
        await until(lambda: any(each.is_streamed for each in origin.stats().on_demand.arriving))
    server.go.set()
    assert ((await asking).body, over_the_link(device)) == (FILM, len(FILM))
