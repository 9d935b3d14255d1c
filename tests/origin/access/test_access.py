"""Revocation, invites and secrets."""

import asyncio
import json
import logging
import stat
import time
from contextlib import closing

import aiohttp
import pytest
from msgspec.json import encode as to_json

from cachedaemon.cells.geometry import BLOCK_BYTES, CELL_BYTES
from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import read_stats
from cachedaemon.host.storage.identity import Identity
from cachedaemon.protocol import messages as m
from cachedaemon.protocol.credentials import secret_for
from cachedaemon.protocol.encoding import encode
from cachedaemon.protocol.invite import parse_invite
from cachedaemon.protocol.packets import Seal, read_header
from cachedaemon_origin.access.invites import revoke
from cachedaemon_origin.access.registry import Registry
from cachedaemon_origin.api import sessions
from cachedaemon_origin.delivery.carriers import StreamCarrier
from cachedaemon_origin.delivery.scheduler import Scheduler
from tests.origin.bare_client import until_closed
from tests.rig import noise

FILES = {"a": noise(BLOCK_BYTES, 1), "b": noise(BLOCK_BYTES, 2)}


@pytest.fixture
async def origin(rig):
    rig.publish(FILES)
    return await rig.origin(gather=60)


@pytest.fixture
def told(monkeypatch):
    """Each (device, message) that was waiting to go out when a round was announced."""
    seen, launch = [], Scheduler.launch

    def overhear(scheduler, *arguments):
        launch(scheduler, *arguments)
        seen.extend(scheduler.outbox)

    monkeypatch.setattr(Scheduler, "launch", overhear)
    return seen


class Tap:
    """Records the packets sent to relays, and holds a round still after its first burst."""

    def __init__(self, monkeypatch):
        self.packets, self.go_on, send = [], asyncio.Event(), StreamCarrier.send

        async def record(carrier, burst):
            self.packets += burst
            await send(carrier, burst)
            await self.go_on.wait()

        monkeypatch.setattr(StreamCarrier, "send", record)


def revoking(rig, name):
    return asyncio.to_thread(revoke, rig.origin_state, name)


def cells_of(origin, times, fill):
    number = min(origin.daemon.catalog.manifest.contents)
    return encode(m.CellRequest([m.Piece(number, 0, b"\xff" * 32)] * times, fill))


def opened_with(keys, packets):
    """How many cells or combinations these keys get out of these packets."""
    count = 0
    for number in {read_header(packet).round for packet in packets}:
        for key in keys:
            opened, _ = Seal(key, number, 8).open_all(packets, 255)
            count += len(opened.payloads) if opened else 0
    return count


async def test_a_revoked_device_opens_no_later_packet_with_any_key_it_was_given(
    rig, monkeypatch, told
):
    rig.publish(FILES)
    origin, tap = await rig.origin(gather=60), Tap(monkeypatch)
    relay = await rig.relay()
    stays, goes = [await rig.device(relay=relay.address, name=name) for name in ("stays", "goes")]
    (revoked,) = (device.id for device in origin.stats().devices if device.name == "goes")
    kept, lost = asyncio.create_task(stays.get("a")), asyncio.create_task(goes.get("b"))
    await rig.until(lambda: tap.packets)

    await revoking(rig, "goes")
    earlier, tap.packets = tap.packets, []
    tap.go_on.set()
    await kept
    lost.cancel()
    await asyncio.gather(lost, return_exceptions=True)

    rounds = [(device, message) for device, message in told if isinstance(message, m.Round)]
    its_keys = {round_.key for device, round_ in rounds if device == revoked}
    assert opened_with(its_keys, earlier) == len(earlier)
    assert opened_with({round_.key for _, round_ in rounds}, tap.packets) > 200
    assert opened_with(its_keys, tap.packets) == 0
    assert (stays.files(), goes.files()) == (rig.files("a"), {})
    await rig.until(lambda: "revoked" in str(goes.stats().troubles))


@pytest.mark.parametrize("fill", [True, False])
async def test_revoking_breaks_off_an_answer_in_mid_stream(rig, origin, client, fill):
    name = await client.enrol()
    async with client.request("cells", cells_of(origin, 1000, fill)) as response:
        await response.content.readexactly(1000)
        await revoking(rig, name)
        sent = origin.counters.fill_bytes + origin.counters.https_bytes
        with pytest.raises(aiohttp.ClientError):
            await response.read()
    assert origin.counters.fill_bytes + origin.counters.https_bytes == sent


async def test_a_revocation_that_the_origin_was_not_told_of_still_takes_effect(rig, client):
    name = await client.enrol()
    async with client.control() as socket:
        await socket.receive_bytes()
        with closing(Registry(rig.origin_state)) as registry:
            registry.revoke(name, time.time())
        assert await until_closed(socket) == []


async def test_a_revoked_relay_below_another_stops_forwarding(rig, origin):
    upper = await rig.relay()
    lower = await rig.relay(parent=upper.address, name="lower")
    device = await rig.device(relay=lower.address)
    await device.get("a")
    forwarded = lower.counters.bytes_out
    assert forwarded > BLOCK_BYTES
    await revoking(rig, "lower")
    await rig.until(lambda: "revoked" in str(lower.stats().troubles))
    await device.get("b")
    assert device.files() == rig.files()
    assert (lower.counters.bytes_out, upper.stats().children) == (forwarded, 0)


async def test_revoking_shows_while_the_origin_is_stopped(rig, origin, client):
    revoked, other = await client.enrol(), await client.enrol()
    await origin.stop()
    await revoking(rig, revoked)
    listed = {row["id"]: row["revoked"] for row in read_stats(rig.origin_state)["devices"]}
    assert listed == {revoked: True, other: False}


async def test_revoking_ends_the_invite_that_the_device_knows_and_no_other(rig, origin):
    shared, other = rig.invite(uses=5), rig.invite()
    await rig.device(invite=shared, name="goes")
    stays = await rig.device(invite=shared)
    assert (await revoking(rig, "goes")).endswith("enrolled with (uses left: 3)")
    with pytest.raises(UserError, match="was cancelled"):
        await rig.device(invite=shared)
    await rig.device(invite=other)
    await stays.restart()
    await stays.get("a")
    assert stays.files() == rig.files("a")


async def test_an_invite_expires(rig, origin):
    with pytest.raises(UserError, match="has expired"):
        await rig.device(invite=rig.invite(lifetime=-1))
    assert origin.stats().devices == []


async def test_state_is_private_and_secrets_stay_out_of_logs_and_stats(rig, caplog, told):
    caplog.set_level(logging.DEBUG)
    rig.publish(FILES)
    # Folders that exist already keep their modes, so each file has to guard itself.
    for name in ("origin", "relay", "device"):
        (rig.folder / name / "other").mkdir(parents=True)
    origin = await rig.origin()
    invite = rig.invite(uses=3)
    relay = await rig.relay(invite=invite, state=rig.folder / "relay")
    device = await rig.device(invite=invite, state=rig.folder / "device", relay=relay.address)
    await device.get("a")
    nodes, parsed = (origin, relay, device), parse_invite(invite)

    files = [path for node in nodes for path in node.settings.state.iterdir() if not path.is_dir()]
    assert {"admin.sock", "tls.pem", "registry.db", "identity.json"} <= {p.name for p in files}
    assert [path for path in files if stat.S_IMODE(path.stat().st_mode) & 0o077] == []

    keys = [Identity(node.settings.state).key for node in (relay, device)]
    secrets = [parsed.token, *(key.private_bytes_raw() for key in keys)]
    secrets += [session.ticket for session in origin.daemon.sessions.connected.values()]
    secrets += [message.key for _, message in told if isinstance(message, m.Round)]
    spellings = [invite, *(secret_for(key, parsed.edge) for key in keys)]
    for secret in secrets:
        spellings += [secret.hex(), repr(secret)[2:-1], json.loads(to_json(secret))]
    await revoking(rig, device.settings.name)
    await rig.until(lambda: "revoked" in str(device.stats().troubles))
    shown = caplog.text + "".join(to_json(node.stats()).decode() for node in nodes)
    assert [spelling for spelling in spellings if spelling in shown] == []
    stored = b"".join(path.read_bytes() for path in rig.origin_state.glob("registry.db*"))
    assert parsed.token not in stored
    assert not any(spelling.encode() in stored for spelling in spellings)


async def test_a_fill_waits_while_its_link_is_sending_but_not_for_ever(rig, origin, monkeypatch):
    tap, relay = Tap(monkeypatch), await rig.relay()
    device = await rig.device(relay=relay.address, cache_size=BLOCK_BYTES)
    getting = asyncio.create_task(device.get("a"))
    await rig.until(lambda: tap.packets)
    number = min(origin.daemon.catalog.manifest.contents)
    # These 32 cells are more than two of the 16 KiB helpings that a waiting fill is given.
    request = m.CellRequest([m.Piece(number, 0, b"\xff" * 4 + bytes(28))], fill=True)
    expected = [data[: 32 * CELL_BYTES] for data in FILES.values()]
    client = device.daemon.uplink.client

    monkeypatch.setattr(sessions, "FILL_PATIENCE", patience := 0.3)
    began_at = time.monotonic()
    async with asyncio.timeout(20), client.request("cells", request) as body:
        assert (await body.read())[1:] in expected
    assert time.monotonic() - began_at >= 3 * patience, "it must wait before each helping"
    assert not getting.done()

    monkeypatch.setattr(sessions, "FILL_PATIENCE", 600)
    async with asyncio.timeout(20), client.request("cells", request) as body:
        tap.go_on.set()
        assert (await body.read())[1:] in expected
    await getting
