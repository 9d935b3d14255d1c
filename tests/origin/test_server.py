import asyncio
import logging

import pytest
from aiohttp import web

from cachedaemon.errors import UserError
from cachedaemon.protocol.invite import parse_invite
from cachedaemon_origin.keys import tls_context
from cachedaemon_origin.server import create_app
from cachedaemon_origin.settings import OriginSettings
from tests.rig import noise


@pytest.fixture
async def mounted(rig):
    """Another program, with aiohttp's usual settings, that serves the origin under a prefix."""
    rig.publish({"file": noise(500_000)})
    address = rig.address()
    url = f"https://{address}/some/prefix"
    settings = OriginSettings(state=rig.origin_state, catalog=rig.catalog, url=url, settle=0)
    app = web.Application()
    app.add_subapp("/some/prefix", create_app(settings))
    runner = web.AppRunner(app, shutdown_timeout=1)
    await runner.setup()
    rig.push_async_callback(runner.cleanup)
    await web.TCPSite(runner, *address, ssl_context=tls_context(rig.origin_state)).start()
    return runner


async def test_a_mounted_origin_delivers_under_its_prefix(rig, mounted):
    assert parse_invite(rig.invite()).edge.url.endswith("/some/prefix")
    relay = await rig.relay()
    device = await rig.device(relay=relay.address, cache_size=100_000)
    await device.fill()
    await device.get("file")
    assert device.files() == rig.files()
    assert device.counters.bytes_from_packets > 0


async def test_a_client_that_hangs_up_leaves_no_error_in_the_hosts_log(
    rig, mounted, any_certificate, caplog
):
    reader, writer = await asyncio.open_connection(*mounted.addresses[0], ssl=any_certificate)
    writer.write(
        b"POST /some/prefix/v1/enrol HTTP/1.1\r\nHost: a\r\n"
        b"Content-Length: 100\r\nExpect: 100-continue\r\n\r\n"
    )
    await reader.readline()
    writer.close()
    await rig.until(lambda: not mounted.server.connections)
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]


async def test_a_mounted_origin_must_be_told_its_url(rig):
    with pytest.raises(UserError, match="needs `url`"):
        create_app(OriginSettings(state=rig.origin_state, catalog=rig.catalog))


@pytest.mark.parametrize("url", ["http://localhost:1", "localhost:1", "https://"])
async def test_a_url_that_no_invite_could_carry_is_refused(rig, url):
    with pytest.raises(UserError, match="https://"):
        await rig.origin(url=url)
    with pytest.raises(UserError, match="https://"):
        create_app(OriginSettings(state=rig.origin_state, catalog=rig.catalog, url=url))


@pytest.mark.parametrize("name", ["tls.pem", "publisher.pem"])
@pytest.mark.parametrize("lines", [slice(0), slice(5, None)], ids=["empty", "without its key"])
async def test_a_damaged_key_file_is_named(rig, name, lines):
    origin = await rig.origin()
    await origin.stop()
    path = rig.origin_state / name
    path.write_text("".join(path.read_text().splitlines(keepends=True)[lines]))
    with pytest.raises(UserError, match=name):
        await origin.start()
