"""Players at the gateway: what is read ahead for them, and when that stops."""

import asyncio
import shutil
import time
from unittest.mock import Mock

import pytest

from benchmarks.testbed import real_players
from cachedaemon.device.viewing import segment_viewer
from tests.plain_http import ANY_PORT, request, run
from tests.rig import noise, until

SEGMENT_BYTES = 50_000


def rendition(name):
    playlist = "#EXTM3U\n" + "".join(f"#EXTINF:4,\n{name}{number}.ts\n" for number in range(30))
    segments = {
        f"{name}{number}.ts": noise(SEGMENT_BYTES, f"{name}{number}") for number in range(30)
    }
    return {f"{name}.m3u8": playlist.encode(), **segments}


async def viewed_device(rig, **origin_settings):
    variants = "#EXT-X-STREAM-INF:BANDWIDTH=1\nlow.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=2\nhigh.m3u8"
    rig.publish(
        {"master.m3u8": f"#EXTM3U\n{variants}".encode()} | rendition("low") | rendition("high")
    )
    await rig.origin(**origin_settings)
    device = await rig.device(gateway=ANY_PORT, relay=(await rig.relay()).address)
    for name in ("master", "low", "high"):
        await request(device.stats().gateway, f"{name}.m3u8")
    return device


@pytest.fixture
async def device(rig):
    return await viewed_device(rig)


def segments(device):
    return {path.removesuffix(".ts") for path in device.files() if path.endswith(".ts")}


async def test_twenty_seconds_of_the_rendition_being_played_are_read_ahead(
    rig, device, monkeypatch
):
    monkeypatch.setattr(segment_viewer, "_IDLE_SECONDS", 600)
    expected = set()
    for name, number in (("low", 0), ("high", 1), ("high", 20)):
        path = f"{name}{number}.ts"
        assert (await request(device.stats().gateway, path)).body == rig.files(path)[path]
        expected |= {f"{name}{later}" for later in range(number, number + 6)}
        await until(lambda: segments(device) == expected)  # noqa: B023
        assert [viewer.path for viewer in device.stats().viewers] == [path]
    monkeypatch.setattr(segment_viewer, "_IDLE_SECONDS", -600)
    reply = await request(device.stats().gateway, "high21.ts", CMCD_Status="bs")
    assert (reply.headers["Cache-Status"], device.counters.stalls) == ("cachedaemon; hit", 1)
    await until(lambda: not device.stats().viewers)
    assert segments(device) - expected <= {"high26"}


async def test_what_was_read_ahead_comes_no_faster_than_the_link_brought_it(rig, monkeypatch):
    rate = 100_000
    device = await viewed_device(rig, rate=rate)
    monkeypatch.setattr(segment_viewer, "asyncio", watched := Mock(wraps=asyncio))

    async def seconds_for_a_segment_read_ahead(name):
        await request(device.stats().gateway, f"{name}28.ts")
        await until(lambda: f"{name}29" in segments(device))
        path, began_at = f"{name}29.ts", time.monotonic()
        reply = await request(device.stats().gateway, path)
        seconds = time.monotonic() - began_at
        assert reply.headers["Cache-Status"] == "cachedaemon; hit"
        assert reply.body == rig.files(path)[path]
        return seconds

    await seconds_for_a_segment_read_ahead("high")
    assert not watched.sleep.called, "there is no better rendition to be tricked into"
    # A busy machine only makes it longer. The half allows for the bursts in which a link sends.
    assert await seconds_for_a_segment_read_ahead("low") > SEGMENT_BYTES / rate / 2
    assert watched.sleep.called


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
async def test_ffmpeg_gets_the_same_frames_from_mp4_hls_and_dash(rig):
    real_players.encode(rig.catalog, 6, 1400)
    await rig.origin()
    device = await rig.device(gateway=ANY_PORT, relay=(await rig.relay()).address)
    for form in real_players.FORMS:
        ours, theirs = [
            await run("ffmpeg", "-i", f"{top}{form}", "-map", "0:v:0", "-f", "md5", "-")
            for top in (device.stats().gateway, f"{rig.catalog}/")
        ]
        assert ours == theirs
    watched = {viewer.path.partition("/")[0] for viewer in device.stats().viewers}
    assert "dash" in watched
