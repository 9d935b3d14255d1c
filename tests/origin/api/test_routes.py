import asyncio

import aiohttp
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from cachedaemon.cells.geometry import CELL_BYTES
from cachedaemon.errors import UserError
from cachedaemon.protocol import messages as m
from cachedaemon.protocol.contents import block_hash
from cachedaemon.protocol.credentials import enrolment
from cachedaemon.protocol.encoding import encode
from cachedaemon.protocol.invite import format_invite, parse_invite
from cachedaemon.protocol.levels import Levels
from cachedaemon_origin.access.invites import revoke
from cachedaemon_origin.api.routes import METHODS
from tests.origin.bare_client import HELLO
from tests.rig import PATIENCE, noise

DATA = noise(2 * CELL_BYTES + 10)
GUARDED = sorted(METHODS.keys() - {"enrol"})


@pytest.fixture
async def origin(rig):
    rig.publish({"file": DATA})
    return await rig.origin()


async def statuses(client, routes=GUARDED):
    return {(await client.ask(route))[0] for route in routes}


async def test_no_route_serves_anything_without_a_credential(origin, client):
    assert await statuses(client) == {401}
    for wrong in ("Bearer", "Bearer " + "0" * 64, "Bearer é", "Basic eDp4"):
        client.headers = {"Authorization": wrong}
        assert await statuses(client) <= {401, 403}
    assert origin.counters.refusals == 5 * len(GUARDED)


async def test_a_relay_gets_only_its_own_routes_and_a_device_everything_else(client):
    await client.enrol("relay")
    assert await statuses(client, set(GUARDED) - {"stream", "presence"}) == {403}
    await client.enrol("device")
    assert await statuses(client, ["stream", "presence"]) == {403}


async def test_a_revoked_device_is_cut_off_from_every_route(rig, client):
    name = await client.enrol()
    async with client.control() as socket:
        await socket.receive_bytes()
        await asyncio.to_thread(revoke, rig.origin_state, name)
        assert [frame async for frame in socket if frame.type is aiohttp.WSMsgType.BINARY] == []
    assert await statuses(client) == {403}


async def test_a_refused_enrolment_does_not_spend_the_invite(rig, client):
    invite = parse_invite(rig.invite(uses=1))
    first, second = (enrolment(Ed25519PrivateKey.generate(), invite, "device", n) for n in "ab")
    attempts = [replace(first, key=second.key), first, first, second]
    assert [(await client.ask("enrol", encode(a)))[0] for a in attempts] == [403, 200, 200, 403]


async def test_a_device_does_not_enrol_with_a_server_that_has_another_key(rig, origin):
    invite = parse_invite(rig.invite())
    with pytest.raises(UserError, match="not the one in the invite"):
        await rig.device(
            invite=format_invite(replace(invite, edge=replace(invite.edge, pin=bytes(32))))
        )
    assert origin.stats().devices == []


async def test_cells_and_hashes_outside_the_catalog_are_absent(origin, client):
    await client.enrol()
    (number,) = origin.daemon.catalog.manifest.contents
    asked = [(number, 0, (1 << 256) - 2), (number, 1, 1), (number + 1, 0, 1), (number, 0, 0)]
    pieces = [m.Piece(content, block, m.join_masks([mask])) for content, block, mask in asked]
    answer = m.PRESENT + DATA[CELL_BYTES:] + m.ABSENT + m.ABSENT + m.PRESENT
    assert await client.ask("cells", encode(m.CellRequest(pieces, False))) == (200, answer)
    answer = m.ABSENT + m.PRESENT + block_hash(DATA)
    assert await client.ask("hashes", encode(m.HashRequest([number + 1, number]))) == (200, answer)


async def test_malformed_requests_are_refused(client):
    await client.enrol()
    for route in ("enrol", "hashes", "cells"):
        for body in (b"", b"\xc1", noise(100), encode([[-1], 2])):
            assert (await client.ask(route, body))[0] == 400
        assert (await client.ask(route, bytes(70_000)))[0] == 413
    queries = [f"manifest?since={since}" for since in ("-1", "", "²", "9" * 30)]
    assert await statuses(client, [*queries, "control"]) == {400}
    assert await statuses(client, ["manifest", f"manifest?since={'9' * 19}"]) == {200}


async def test_what_is_not_http_is_refused(origin, any_certificate):
    for text in (
        b"\0\xff nonsense\r\n\r\n",
        b"GET /v1/manifest HTTP/1.1\r\nContent-Length: -1\r\n\r\n",
        b"POST /v1/enrol HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        b"POST /v1/enrol HTTP/1.1\r\nHost: a\r\nContent-Encoding: gzip\r\n"
        b"Content-Length: 2\r\n\r\nxx",
    ):
        reader, writer = await asyncio.open_connection(*origin.address, ssl=any_certificate)
        writer.write(text)
        assert (await reader.readline()).split()[1] in (b"400", b"413")
        writer.transport.abort()


async def test_a_device_that_breaks_the_protocol_is_dropped_and_others_go_on(rig, origin, client):
    await client.enrol()
    conversations = [
        [b"\xc1"],
        ["text"],
        [m.Want([m.Span(1, 0, 1)])],
        [m.Hello(99, bytes(8), 0, Levels().pack())],
        [m.Hello(1, bytes(8), 0, b"not levels")],
        [HELLO, m.SetLevels(1, b"not levels")],
    ]
    for conversation in conversations:
        async with client.control() as socket:
            for said in conversation:
                if isinstance(said, str):
                    await socket.send_str(said)
                else:
                    await socket.send_bytes(said if isinstance(said, bytes) else encode(said))
            async with asyncio.timeout(PATIENCE):
                async for _ in socket:
                    pass
    assert origin.counters.refusals == len(conversations)
    device = await rig.device()
    await device.get("file")
    assert device.files() == rig.files()
