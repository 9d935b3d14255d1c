"""An edge that also fetches on demand."""

import asyncio

import pytest

from cachedaemon.errors import UserError
from tests.editions import prose
from tests.origin.remote.conftest import stack, upstream
from tests.plain_http import ANY_PORT, request
from tests.rig import noise, until

__all__ = ["stack", "upstream"]

LESSON, PACKAGE = {"lesson": noise(400_000)}, prose(700_000)


@pytest.fixture
async def edge(edges, upstream):
    edges.publish(LESSON)
    upstream.files = {"package": PACKAGE, "other": b"another"}
    upstream.headers = {"Cache-Control": "max-age=3600"}
    return await edges.start(upstream=(("mirror", upstream.url),))


async def test_devices_get_both_kinds_of_file_and_share_one_fetch(rig, edges, edge, upstream):
    relay = await rig.relay(invite=edges.invite(edge))
    devices = [await edges.device(edge, relay=relay.address) for _ in range(2)]
    await asyncio.gather(*(device.get("lesson", "mirror/package") for device in devices))
    assert [each.files() for each in devices] == [LESSON | {"mirror/package": PACKAGE}] * 2
    assert len(upstream.requests) == 1
    assert [each.counters.bytes_from_https for each in devices] == [0, 0]


async def test_a_publication_reaches_devices_and_sync_takes_only_that(edges, edge):
    syncing, asking = await edges.device(edge, sync=("**",)), await edges.device(edge)
    await asking.get("mirror/package")
    edges.publish({"next": b"the next lesson"})
    await until(lambda: syncing.files() == LESSON | {"next": b"the next lesson"})
    assert "mirror/package" in syncing.daemon.catalog.manifest.entries
    assert (await syncing.get("."))["files"] == 2


async def test_an_edge_cannot_put_its_own_file_in_place_of_a_published_one(edges, edge):
    device = await edges.device(edge)
    await device.get("mirror/other")
    edges.publish({"mirror/other": b"as published"})
    await until(lambda: device.daemon.catalog.manifest.entries["mirror/other"].content.size == 12)
    await device.get("mirror/other")
    assert device.files() == {"mirror/other": b"as published"}


async def test_what_was_fetched_is_served_after_restarts_with_the_edge_away(edges, edge, upstream):
    device = await edges.device(edge, gateway=ANY_PORT)
    await device.get("mirror/package")
    await edge.restart()
    await (await edges.device(edge)).get("mirror/package")
    await edge.stop()
    await device.stop()
    await device.start(ready=False)
    await until(lambda: device.stats().gateway)
    assert (await request(device.stats().gateway, "mirror/package")).body == PACKAGE
    assert len(upstream.requests) == 1


async def test_a_device_that_moves_to_a_plain_edge_follows_its_publications(edges, edge):
    plain = await edges.start()
    device = await edges.device(edge, plain)
    await device.get("mirror/other")
    await edge.stop()
    edges.publish({"next": b"the next lesson"})
    await until(lambda: set(device.daemon.catalog.manifest.entries) == {"lesson", "next"})
    await device.get("next")
    assert not [text for text in device.stats().troubles if "older catalog" in text]


async def test_the_catalog_of_an_edge_cannot_itself_be_on_demand(edges, upstream):
    edges.publish(LESSON)
    with pytest.raises(UserError, match="never on demand"):
        await edges.start(catalog=upstream.url, on_demand=True)
