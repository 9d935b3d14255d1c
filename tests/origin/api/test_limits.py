"""What passes a limit is refused, and what has no credential costs little."""

import asyncio
import itertools
import time
from contextlib import AsyncExitStack, suppress

import aiohttp
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.errors import PeerError, UserError
from cachedaemon.protocol import limits, relay_stream
from cachedaemon.protocol import messages as m
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.credentials import Enrolment, enrolment
from cachedaemon.protocol.encoding import encode
from cachedaemon.protocol.invite import parse_invite
from cachedaemon.protocol.levels import Levels
from cachedaemon_origin.access import registry
from cachedaemon_origin.delivery.backlog import Backlog, Peer
from cachedaemon_origin.delivery.seating import seat
from cachedaemon_origin.delivery.timetable import Timetable
from tests.origin.bare_client import HELLO, until_closed
from tests.rig import PATIENCE, noise


@pytest.fixture
async def origin(rig):
    rig.publish({"file": noise(1000)})
    return await rig.origin()


@pytest.fixture
def small_burst(monkeypatch):
    monkeypatch.setattr(limits, "MESSAGE_BURST", 5)
    monkeypatch.setattr(limits, "MESSAGES_PER_SECOND", 1e-6)


def backlog_wanting(blocks, name="device"):
    """Blocks of one cell, so that no limit on cells comes first."""
    backlog = Backlog(Peer(name, 0, 0, Levels()), 0)
    for number in range(blocks):
        backlog.want(Content(number, bytes(32), 1), m.Span(number, 0, 1))
    return backlog


async def test_too_many_requests_are_refused_for_that_device_alone(client, small_burst):
    for _ in range(2):
        await client.enrol()
        assert [(await client.ask("manifest"))[0] for _ in range(7)] == [200] * 5 + [429] * 2


async def test_too_many_open_requests_are_refused(client, monkeypatch):
    monkeypatch.setattr(limits, "MAX_OPEN_REQUESTS", 1)
    await client.enrol()
    async with client.control():
        assert (await client.ask("manifest"))[0] == 429


@pytest.mark.parametrize("message", [m.AskProbe(), [999]], ids=["known", "unknown"])
async def test_too_many_messages_end_the_channel(origin, client, small_burst, message):
    await client.enrol()
    async with client.control() as socket:
        for said in [HELLO, *[message] * 5]:
            await socket.send_bytes(encode(said))
        await until_closed(socket)
    assert origin.counters.refusals == 1


@pytest.mark.parametrize(
    "message",
    [
        [999, bytes(limits.MAX_MESSAGE_BYTES)],
        m.Want([m.Span(1, 0, limits.MAX_WANTED_BLOCKS), m.Span(1, 0, 1)]),
        m.Cancel([m.Span(1, 0, limits.MAX_WANTED_BLOCKS)] * 2),
        m.SetLevels(1, Levels.of(dict.fromkeys(range(limits.MAX_FILES + 1), 1)).pack()),
    ],
    ids=["bytes", "wanted", "cancelled", "levels"],
)
async def test_too_large_a_message_ends_the_channel(client, message):
    await client.enrol()
    async with client.control() as socket:
        await socket.send_bytes(encode(HELLO))
        with suppress(ConnectionError):
            await socket.send_bytes(encode(message))
        await until_closed(socket)


async def test_costly_messages_delay_only_their_sender(rig, origin, client, monkeypatch):
    await client.enrol()
    async with client.control() as socket:
        await socket.receive_bytes()
        with monkeypatch.context() as patch:
            patch.setattr(time, "thread_time", itertools.count(step=1000).__next__)
            await socket.send_bytes(encode(HELLO))
            await socket.receive_bytes()
        await socket.send_bytes(encode(m.SetLevels(1, Levels.of({1: 256}).pack())))
        device = await rig.device()
        await device.get("file")
        assert device.files() == rig.files()
        assert [each.level for each in origin.stats().devices] == [0, 0]
        socket._response.close()


async def test_a_request_may_name_only_so_many_items(client):
    await client.enrol()
    for count, status in ((limits.MAX_PIECES, 200), (limits.MAX_PIECES + 1, 400)):
        cells = m.CellRequest([m.Piece(99, 0, bytes(32))] * count, False)
        assert (await client.ask("cells", encode(cells)))[0] == status
        assert (await client.ask("hashes", encode(m.HashRequest([99] * count))))[0] == status


async def test_too_long_a_name_is_refused(rig, client):
    request = enrolment(Ed25519PrivateKey.generate(), parse_invite(rig.invite()), "device", "a")
    for length, status in ((limits.MAX_DEVICE_NAME + 1, 400), (limits.MAX_DEVICE_NAME, 200)):
        assert (await client.ask("enrol", encode(replace(request, name="a" * length))))[0] == status


async def test_a_full_site_enrols_no_more(rig, client, monkeypatch):
    monkeypatch.setattr(registry, "MAX_DEVICES", 1)
    await client.enrol()
    with pytest.raises(UserError, match="limit of 1 devices"):
        await rig.device()


def test_a_device_may_want_only_so_many_blocks():
    backlog = backlog_wanting(limits.MAX_WANTED_BLOCKS)
    with pytest.raises(PeerError):
        backlog.want(Content(1 << 20, bytes(32), BLOCK_BYTES), m.Span(1 << 20, 0, 1))


@pytest.mark.parametrize(
    ("devices", "most"), [(1, limits.MAX_PORTION_BLOCKS), (32, limits.MAX_ROUND_BLOCKS)]
)
def test_shares_and_rounds_stop_at_their_limits(devices, most):
    backlogs = [backlog_wanting(most // devices + 1, str(name)) for name in range(devices)]
    assert (
        sum(
            len(portion.blocks)
            for portion in seat(backlogs, Timetable(backlogs, 0), 1 << 30, True, 60).portions
        )
        == most
    )


async def test_a_stranger_costs_no_signature_check_and_no_write(
    registry_sql, rig, origin, client, monkeypatch
):
    invite = replace(parse_invite(rig.invite()), token=bytes(16))
    request = enrolment(Ed25519PrivateKey.generate(), invite, "device", "stranger")
    checks = []
    monkeypatch.setattr(Enrolment, "is_signed", checks.append)
    registry_sql.clear()
    client.headers = {"Authorization": "Bearer unknown"}
    assert (await client.ask("enrol", encode(request)))[0] == 403
    assert (await client.ask("manifest"))[0] == 403
    assert not checks
    assert {verb for verb, _ in registry_sql} == {"SELECT"}


@pytest.mark.parametrize(
    "said",
    [
        b"",
        b"GET /v1/mani",
        b"GET /v1/manifest HTTP/1.1\r\nHost: a\r\n\r\n",
        b"POST /v1/enrol HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n",
    ],
)
async def test_an_idle_connection_without_a_credential_is_closed(
    rig, any_certificate, monkeypatch, said
):
    monkeypatch.setattr(limits, "STRANGER_SECONDS", 0.05)
    origin = await rig.origin()
    async with asyncio.timeout(PATIENCE):
        with suppress(ConnectionError):
            reader, writer = await asyncio.open_connection(*origin.address, ssl=any_certificate)
            writer.write(said)
            assert b"200 OK" not in await reader.read()
            writer.transport.abort()


@pytest.fixture
async def relay(rig, origin):
    return await rig.relay()


@pytest.fixture
async def stranger(relay):
    async with AsyncExitStack() as stack:
        http = await stack.enter_async_context(aiohttp.ClientSession())
        yield lambda: stack.enter_async_context(
            http.ws_connect(f"http://{relay.address}/v1/stream")
        )


async def test_idle_strangers_at_a_relay_make_way_and_are_dropped(
    rig, relay, stranger, monkeypatch
):
    monkeypatch.setattr(limits, "MAX_STRANGERS", 2)
    oldest, older, newest = [await stranger() for _ in range(3)]
    assert await until_closed(oldest) == []
    device = await rig.device(relay=relay.address)
    await device.get("file")
    assert relay.counters.bytes_out > 1000
    monkeypatch.setattr(limits, "STRANGER_SECONDS", 0.05)
    assert await until_closed(older) == await until_closed(newest) == []
    await rig.until(lambda: relay.stats().children == 1)
    assert relay.counters.refusals == 3


@pytest.mark.parametrize(
    "said",
    [
        [relay_stream.Attach(bytes(16)), relay_stream.Attach(b"1" * 16)],
        [[999, bytes(limits.MAX_CHILD_MESSAGE_BYTES)]],
    ],
    ids=["twice", "large"],
)
async def test_a_stranger_at_a_relay_gets_one_short_try(stranger, monkeypatch, said):
    monkeypatch.setattr(limits, "STRANGER_SECONDS", 600)
    socket = await stranger()
    for message in said:
        await socket.send_bytes(encode(message))
    assert await until_closed(socket) == []
