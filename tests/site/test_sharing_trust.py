"""Whom a sharing device serves, and whom an origin introduces."""

import asyncio
import json
import time
from ipaddress import ip_interface, ip_network
from types import SimpleNamespace

import aiohttp
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachedaemon.cells.geometry import BLOCK_BYTES, MASK_BYTES
from cachedaemon.device.suppliers.neighbours import trust as trust_module
from cachedaemon.device.suppliers.neighbours.trust import FILE_NAME, Trust
from cachedaemon.errors import PeerError, UserError
from cachedaemon.host.network.channel import Channel
from cachedaemon.host.storage.identity import Identity
from cachedaemon.protocol import permits, sharing
from cachedaemon.protocol.contents import block_hash, content_id
from cachedaemon_origin.access.invites import revoke
from cachedaemon_origin.api import introductions
from cachedaemon_origin.api.introductions import Sharer
from tests.rig import noise

FILM = noise(BLOCK_BYTES)
ISSUER, PUBLISHER = Ed25519PrivateKey.generate(), bytes(32)


def public(key):
    return key.public_key().public_bytes_raw()


def trust_of(device):
    return Trust(device.settings.state, Identity(device.settings.state).key)


@pytest.fixture
async def site(rig):
    rig.publish({"film": FILM})
    origin = await rig.origin()
    giver, other = [await rig.device(share=rig.address()) for _ in range(2)]
    await giver.get("film")
    await rig.until(lambda: trust_of(other).permit)
    return origin, giver, other


async def cells_from(giver, permit, key, nonce=None, data=FILM, times=1):
    """What a client gets that shows this, and asks for the one block of `data`."""
    part = sharing.Part(content_id(len(data), block_hash(data)), 0, b"\xff" * MASK_BYTES)
    async with aiohttp.ClientSession() as session:
        url = f"https://{giver.settings.share}{sharing.ROUTE}"
        async with Channel(await session.ws_connect(url, ssl=False)) as channel:
            incoming = channel.messages(sharing.FROM_SERVER)
            challenge = await anext(incoming)
            if permit:
                signature = permits.knock(key, trust_of(giver).public, nonce or challenge.nonce)
                channel.send(sharing.Knock(permit, signature, giver.settings.share.port))
            channel.send(sharing.AskCells(0, [part] * times))
            async for message in incoming:
                if isinstance(message, sharing.Cells):
                    return message.parts[0][1]
    return None


async def test_only_an_enrolled_device_gets_cells_and_only_of_the_catalog(site):
    _, giver, other = site
    own, stranger = trust_of(other), Ed25519PrivateKey.generate()
    await other.stop()
    assert await cells_from(giver, own.permit, own.key) == FILM
    publisher = permits.read_permit(own.permit).publisher
    foreign = permits.issue(ISSUER, public(stranger), "x", publisher, time.time())
    assert await cells_from(giver, None, stranger) is None
    assert await cells_from(giver, foreign, stranger) is None
    assert await cells_from(giver, own.permit, stranger) is None
    assert await cells_from(giver, own.permit, own.key, nonce=bytes(16)) is None
    assert await cells_from(giver, own.permit, own.key, times=3) is None
    (giver.settings.output / "diary").write_bytes(b"private")
    assert await cells_from(giver, own.permit, own.key, data=b"private") == b""


async def test_a_revocation_reaches_neighbours_and_outlasts_a_restart(rig, site):
    origin, giver, other = site
    own, hood = trust_of(other), giver.daemon.neighbourhood
    await asyncio.to_thread(revoke, rig.origin_state, other.settings.name)
    await rig.until(
        lambda: not hood.calls.calls and not other.daemon.neighbourhood.calls.asking.neighbours
    )
    await other.stop()
    assert await cells_from(giver, own.permit, own.key) is None
    await origin.stop()
    await giver.restart(ready=False)
    assert await cells_from(giver, own.permit, own.key) is None


@pytest.mark.parametrize("days", [-40, 40])
async def test_permits_mend_when_the_origins_clock_is_set_right(rig, monkeypatch, days):
    clock = SimpleNamespace(time=lambda: time.time() + days * 86400, monotonic=time.monotonic)
    monkeypatch.setattr(introductions, "time", clock)
    rig.publish({"film": FILM})
    await rig.origin()
    early = await rig.device(share=rig.address())
    await rig.until(lambda: early.daemon.neighbourhood.calls.trust.permit)
    clock.time = time.time
    late = await rig.device(share=rig.address())
    for device in (early, late):
        asking = device.daemon.neighbourhood.calls.asking
        await rig.until(lambda asking=asking: list(asking.neighbours))


def permit_at(issued, key=None, publisher=PUBLISHER):
    return permits.issue(
        ISSUER, public(key or Ed25519PrivateKey.generate()), "x", publisher, issued
    )


@pytest.fixture
def trust(tmp_path):
    trust = Trust(tmp_path, Ed25519PrivateKey.generate())
    trust.renew(permit_at(time.time(), trust.key))
    trust.save()
    return trust


def test_another_publishers_and_expired_permits_are_refused(trust):
    with pytest.raises(PeerError, match="another origin"):
        trust.admit(permit_at(time.time(), publisher=b"\1" * 32))
    with pytest.raises(PeerError, match="too long"):
        trust.admit(permit_at(time.time() - permits.LIFETIME - 60))


def test_once_the_origin_is_heard_no_other_clock_counts(trust, monkeypatch):
    later, uptime = time.time() + 2 * permits.LIFETIME, trust_module._uptime()
    trust.admit(permit_at(later))
    monkeypatch.setattr(time, "time", lambda: later)
    assert trust.permit
    monkeypatch.setattr(trust_module, "_uptime", lambda: uptime + permits.LIFETIME + 60)
    assert not trust.permit


def test_a_clock_that_restarts_at_zero_revives_no_permit(trust, tmp_path, monkeypatch):
    expired = permit_at(time.time() - permits.LIFETIME - 60)
    monkeypatch.setattr(time, "time", lambda: 0)
    restarted = Trust(tmp_path, trust.key)
    assert restarted.permit
    with pytest.raises(PeerError, match="too long"):
        restarted.admit(expired)


def test_a_newer_file_is_refused_and_a_damaged_one_trusts_nobody(trust, tmp_path):
    (tmp_path / FILE_NAME).write_text(json.dumps({"format": 2, "permit": 7}))
    with pytest.raises(UserError, match="newer release"):
        Trust(tmp_path, trust.key)
    (tmp_path / FILE_NAME).write_text("{")
    with pytest.raises(PeerError):
        Trust(tmp_path, trust.key).admit(permit_at(time.time()))


@pytest.mark.parametrize(
    ("host", "router", "networks", "near"),
    [
        ("10.0.0.2", None, [], True),
        ("10.0.1.2", None, [], False),
        ("10.0.0.2", "192.0.2.1", [], False),
        ("10.0.1.2", None, ["10.0.0.0/16"], True),
    ],
)
def test_another_network_is_near_only_if_the_operator_says_so(host, router, networks, near):
    asker = Sharer(None, 1, [ip_interface("10.0.0.1/24")], list(map(ip_network, networks)), None)
    other = Sharer(None, 1, [ip_interface(f"{host}/24")], [], router)
    assert asker.reaches(other) == ([host] if near else [])


def test_every_near_address_is_introduced_but_not_the_askers_own():
    def sharer(port, *hosts):
        return Sharer(None, port, list(map(ip_interface, hosts)), [], None)

    asker = sharer(1, "172.17.0.1/16", "10.0.0.1/24", "10.0.1.1/24")
    hosts = "172.17.0.1/16", "10.0.0.2/24", "10.0.1.2/24"
    assert asker.reaches(sharer(1, *hosts)) == ["10.0.0.2", "10.0.1.2"]
    assert asker.reaches(sharer(2, *hosts)) == ["10.0.0.2", "10.0.1.2", "172.17.0.1"]
