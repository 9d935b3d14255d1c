import asyncio
import io
import re
import shutil
import sys
import zipfile
from html import unescape

import aiohttp
import pytest
from yarl import URL

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.files import streamer
from tests.plain_http import ANY_PORT, run
from tests.rig import noise

FILM = noise(5 * BLOCK_BYTES + 77)
ODD_NAMES = ["<img src=x>", "50% #1?", "%41", "a b+c", "[é]", "-dash", "new\nline", "java:x"]


@pytest.fixture
async def origin(rig):
    rig.publish({"film.mp4": FILM, "empty": b"", "a.tar.gz": b"packed"})
    return await rig.origin()


@pytest.fixture
async def device(rig, origin):
    return await rig.device(gateway=ANY_PORT, gateway_host=("box.lan",))


@pytest.fixture
async def http():
    async with aiohttp.ClientSession() as session:
        yield session


@pytest.fixture
def ask(device, http):
    async def ask(path, method="GET", **headers):
        url = URL(device.stats().gateway + path, encoded=True)
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        response = await http.request(method, url, headers=named)
        return response, await response.read()

    return ask


async def test_a_file_comes_whole_with_its_type_and_then_stays(rig, device, ask):
    response, body = await ask("film.mp4")
    assert (body, response.content_type) == (FILM, "video/mp4")
    await rig.until(lambda: device.files() == {"film.mp4": FILM})
    assert (await ask("film.mp4", Range="bytes=-10"))[1] == FILM[-10:]
    assert device.counters.bytes_from_https == len(FILM)


async def test_head_and_a_known_etag_fetch_nothing(device, ask):
    head, _ = await ask("film.mp4", "HEAD")
    assert head.headers["Content-Length"] == str(len(FILM))
    assert (await ask("film.mp4", If_None_Match=head.headers["ETag"]))[0].status == 304
    assert device.counters.bytes_from_https == 0


async def test_a_range_fetches_only_its_blocks(device, ask):
    first = 3 * BLOCK_BYTES - 5
    response, body = await ask("film.mp4", Range=f"bytes={first}-{first + 9}")
    assert (response.status, body) == (206, FILM[first : first + 10])
    assert response.headers["Content-Range"] == f"bytes {first}-{first + 9}/{len(FILM)}"
    assert device.counters.bytes_from_https == 2 * BLOCK_BYTES
    assert (await ask("film.mp4", Range=f"bytes={len(FILM)}-"))[0].status == 416


async def test_a_stale_if_range_gets_the_whole_new_file(rig, origin, device, ask):
    etag = (await ask("film.mp4"))[0].headers["ETag"]
    assert (await ask("film.mp4", Range="bytes=5-", If_Range=etag))[1] == FILM[5:]
    changed = device.daemon.catalog.changed.next()
    rig.publish({"film.mp4": FILM[::-1]})
    await changed.wait()
    response, body = await ask("film.mp4", Range="bytes=5-", If_Range=etag)
    assert (response.status, body) == (200, FILM[::-1])


async def test_empty_and_compressed_files_are_sent_as_they_are(ask):
    assert (await ask("empty"))[1] == b""
    response, body = await ask("a.tar.gz")
    assert (body, response.content_type) == (b"packed", "application/gzip")
    assert (await ask("a.tar"))[0].status == 404


async def test_every_link_of_a_listing_leads_to_its_file(rig, origin, device, ask):
    rig.publish({f"odd/{name}": name.encode() for name in ODD_NAMES})
    await rig.until(lambda: device.stats().catalog_files == 3 + len(ODD_NAMES))
    response, page = await ask("odd")
    assert response.url.path == "/files/odd/"
    assert b"<img" not in page
    links = [unescape(link) for link in re.findall('href="([^"]*)"', page.decode())]
    bodies = [(await ask(f"odd/{link}"))[1].decode() for link in links if link != "../"]
    assert sorted(bodies) == sorted(ODD_NAMES)


@pytest.mark.parametrize("path", ["../state/identity.json", "%2e%2e/x", "%ff", "/etc/passwd"])
async def test_nothing_outside_the_catalog_is_found(ask, path):
    assert (await ask(path))[0].status == 404


async def test_only_its_own_names_and_reading_methods_are_answered(ask):
    hosts = {"localhost:1": 200, "[::1]:1": 200, "BOX.lan": 200, "evil.example": 403}
    hosts |= {"127.0.0.1.evil.example": 403, "evil.example@127.0.0.1": 403}
    assert {host: (await ask("empty", Host=host))[0].status for host in hosts} == hosts
    assert (await ask("empty", "PUT"))[0].status == 405


async def test_it_serves_what_it_has_while_the_origin_is_away(origin, device, ask, monkeypatch):
    monkeypatch.setattr(streamer, "FIRST_PATIENCE", 0.1)
    await device.get("film.mp4")
    await origin.stop()
    await device.stop()
    await device.start(ready=False)
    assert (await ask("film.mp4"))[1] == FILM
    assert b"a.tar.gz" in (await ask(""))[1]
    response, body = await ask("a.tar.gz")
    assert response.status == 503
    assert b"cannot reach the origin" in body


async def test_a_local_edit_is_never_served_as_the_catalogs_file(device, ask):
    await device.get("film.mp4")
    (device.settings.output / "film.mp4").write_bytes(b"edit" + FILM[4:])
    assert (await ask("film.mp4"))[1] == FILM


async def test_a_seek_overtakes_a_get_and_a_broken_stream_never_looks_whole(
    rig, http, monkeypatch, caplog
):
    monkeypatch.setattr(streamer, "LATER_PATIENCE", 0.1)
    long = noise(200 * BLOCK_BYTES)
    rig.publish({"long": long})
    origin = await rig.origin(rate=1.5e6)
    device = await rig.device(gateway=ANY_PORT, relay=(await rig.relay()).address)
    getting = asyncio.create_task(device.get("long"))
    await rig.until(lambda: device.counters.bytes_from_packets)
    start = 150 * BLOCK_BYTES
    response = await http.get(device.stats().gateway + "long", headers={"Range": f"bytes={start}-"})
    assert await response.content.readexactly(1000) == long[start : start + 1000]
    assert device.counters.bytes_from_packets < start / 2
    getting.cancel()
    await origin.stop()
    with pytest.raises(aiohttp.ClientPayloadError):
        await response.read()
    assert "a download of 'long' broke off: " in caplog.text


async def test_curl_resumes(device, tmp_path):
    (tmp_path / "half").write_bytes(FILM[:1_000_000])
    url = device.stats().gateway + "film.mp4"
    await run("curl", "-fsS", "--noproxy", "*", "-C", "-", "-o", tmp_path / "half", url)
    assert (tmp_path / "half").read_bytes() == FILM
    assert device.counters.gateway_bytes == len(FILM) - 1_000_000


@pytest.mark.skipif(not shutil.which("ffprobe"), reason="needs ffmpeg")
async def test_ffprobe_seeks_to_the_index_at_the_end_of_a_video(rig):
    source = "testsrc=duration=4:size=320x240,noise=alls=90:allf=t"
    await run(
        "ffmpeg", "-f", "lavfi", "-i", source, "-c:v", "mjpeg", "-q:v", 1, rig.catalog / "v.mov"
    )
    await rig.origin(rate=2e6)
    device = await rig.device(gateway=ANY_PORT)
    url = device.stats().gateway + "v.mov"
    shown = await run("ffprobe", "-http_proxy", "", "-show_entries", "format=duration", url)
    assert "duration=4.0" in shown
    assert device.counters.gateway_bytes < (rig.catalog / "v.mov").stat().st_size


async def test_pip_installs_a_wheel_from_a_listing(rig, tmp_path):
    with zipfile.ZipFile(wheel := io.BytesIO(), "w") as archive:
        archive.writestr("tiny.py", "ANSWER = 42")
        archive.writestr(
            "tiny-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: tiny\nVersion: 1"
        )
        archive.writestr("tiny-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        archive.writestr("tiny-1.dist-info/RECORD", "")
    rig.publish({"wheels/tiny-1-py3-none-any.whl": wheel.getvalue()})
    await rig.origin()
    links = (await rig.device(gateway=ANY_PORT)).stats().gateway + "wheels/"
    pip = (sys.executable, "-m", "pip", "--isolated", "install", "--disable-pip-version-check")
    await run(*pip, "--no-index", "--find-links", links, "--target", tmp_path / "lib", "tiny")
    assert (tmp_path / "lib/tiny.py").read_text() == "ANSWER = 42"
