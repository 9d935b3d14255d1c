"""What comes along with a fetch, and when it must not."""

import asyncio

import pytest
from msgspec.structs import replace

from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.uplink import Uplink
from cachedaemon.protocol.arrivals import Early
from cachedaemon.protocol.on_demand import TINY_BYTES
from cachedaemon_origin.api.announcements import Announcements
from cachedaemon_origin.on_demand.fetches import Fetches
from tests.plain_http import ANY_PORT, request
from tests.rig import noise, until

TINY = noise(TINY_BYTES)


@pytest.fixture
async def origin(rig, upstream):
    upstream.files = {"tiny": TINY, "twin": TINY, "larger": noise(TINY_BYTES + 1, 1)}
    return await rig.origin(catalog=upstream.url, on_demand=True)


async def carried(device, path):
    return (await device.daemon.on_demand.ask(path, None, 5, early=Early.BODY)).body


async def test_a_tiny_miss_takes_one_request_and_the_file_is_kept(rig, origin, monkeypatch):
    device = await rig.device(gateway=ANY_PORT)
    monkeypatch.setattr(Uplink, "cells", None)
    monkeypatch.setattr(ManifestCopy, "update", None)
    assert (await request(device.stats().gateway, "tiny", Range="bytes=5-9")).body == TINY[5:10]
    await until(lambda: device.files() == {"tiny": TINY})
    assert device.counters.bytes_from_https == len(TINY)


async def test_only_a_body_that_is_tiny_and_new_comes_with_the_answer(rig, origin):
    first, second = await rig.devices(2)
    assert await carried(first, "tiny") == TINY
    assert await carried(second, "tiny") == b""
    assert await carried(first, "twin") == b""
    assert await carried(first, "larger") == b""


async def test_no_body_comes_along_if_another_device_may_sync_it(rig, origin):
    asker, _ = await rig.device(), await rig.device(sync=("*",))
    await until(lambda: origin.daemon.sessions.is_anyone_syncing)
    assert await carried(asker, "tiny") == b""


async def test_no_body_comes_along_for_those_who_ask_together(rig, origin, monkeypatch):
    in_turn = Fetches._in_turn

    async def once_both_wait(fetches, turn, download):
        await until(lambda: download.askers == 2)
        return await in_turn(fetches, turn, download)

    monkeypatch.setattr(Fetches, "_in_turn", once_both_wait)
    devices = await rig.devices(2)
    assert await asyncio.gather(*(carried(device, "tiny") for device in devices)) == [b"", b""]


async def test_a_wrong_body_and_changes_that_do_not_fit_are_passed_over(rig, origin, monkeypatch):
    answer, notice = Fetches.answer, Announcements.notice

    async def spoiled(*arguments):
        return replace(await answer(*arguments), body=bytes(len(TINY)))

    monkeypatch.setattr(Fetches, "answer", spoiled)
    monkeypatch.setattr(Announcements, "notice", lambda *given: replace(notice(*given), base=1))
    device = await rig.device(gateway=ANY_PORT)
    assert (await request(device.stats().gateway, "tiny")).body == TINY
