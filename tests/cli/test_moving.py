"""Ordinary changes to a running site, after which nobody is invited again and nobody refills."""

import io
import json
import tarfile
import tomllib
from pathlib import Path

import pytest

from cachedaemon.cli import install, takeover
from cachedaemon.host.service.installation import Service
from cachedaemon.host.settings.last_start import Launch, save_launch
from cachedaemon_origin import origin as origin_module
from tests.rig import noise, until


async def test_to_services_to_new_addresses_and_to_a_backup(rig, cli, monkeypatch):
    monkeypatch.setattr(takeover, "private_folder", lambda path: None)
    rig.publish({f"film{n}": noise(400_000, n) for n in range(4)})
    announced, unannounced = rig.address(), rig.address()
    origin = await rig.origin(announce=(f"https://{announced}",))
    relay = await rig.relay()
    device = await rig.device(cache_size=400_000, relay=relay.address)
    await device.fill()
    before = device.counters.bytes_filled, [each.id for each in origin.stats().devices]

    async def check(film):
        await until(lambda: device.stats().link == "relay" and relay.stats().ready)
        await device.fill()
        await device.get(film)
        assert device.files()[film] == rig.files()[film]
        assert (device.counters.bytes_filled, [e.id for e in origin.stats().devices]) == before

    words = {"catalog": "catalog", "listen": str(origin.address), "exclude": ["a\\b", "*.tmp"]}
    save_launch(origin.settings.state, Launch(words, None, rig.folder))
    assert "still running" in (await cli("install", "origin", "--from", rig.origin_state)).err
    for role, node in (("origin", origin), ("device", device)):
        await node.stop()
        assert (await cli("install", role, "--from", node.settings.state)).status == 0
        assert not node.settings.state.exists()
        await node.start(state=Service(role, for_user=False).state)
    settings = tomllib.loads(Service("origin", for_user=False).config.read_text())
    assert settings == words | {"catalog": str(rig.catalog)}
    await check("film0")

    await origin.stop()
    await origin.start(listen=announced, announce=())
    await check("film1")

    monkeypatch.setattr(origin_module, "DESERTED_SECONDS", 0)
    await origin.restart(listen=unannounced)
    await until(lambda: any("no device is connected" in t for t in origin.stats().troubles))
    assert "none of 2 is connected" in (await cli("doctor", "origin")).out
    for node in (relay, device):
        await node.restart(origin=(f"https://{unannounced}",))
        await node.restart(origin=())
    await check("film2")

    backup, fresh = rig.folder / "backup", rig.folder / "fresh"
    assert (await cli("origin", "backup", backup)).status == 0
    assert backup.stat().st_mode & 0o777 == 0o600
    assert "already using" in (await cli("origin", "restore", backup, "--force")).err
    await origin.stop()
    assert "--force" in (await cli("origin", "restore", backup)).err
    assert (await cli("origin", "restore", backup, "--state", fresh)).status == 0
    await origin.start(state=fresh)
    await check("film3")


@pytest.mark.parametrize("fault", ["cut short", "flipped", "newer", "no backup"])
async def test_a_bad_backup_replaces_nothing(rig, cli, fault):
    await (await rig.origin()).stop()
    backup, where = rig.folder / "backup", ("--state", rig.origin_state)
    await cli("origin", "backup", backup, *where)
    key, data = (rig.origin_state / "publisher.pem").read_bytes(), backup.read_bytes()
    flipped = data[:-6] + bytes([data[-6] ^ 1]) + data[-5:]
    backup.write_bytes({"cut short": data[:-50], "flipped": flipped}.get(fault, b"text"))
    if fault == "newer":
        with tarfile.open(backup, "w:gz") as archive:
            mark, info = json.dumps({"format": 2}).encode(), tarfile.TarInfo("backup.json")
            info.size = len(mark)
            archive.addfile(info, io.BytesIO(mark))
    outcome = await cli("origin", "restore", backup, "--force", *where)
    assert ("newer release" if fault == "newer" else "is damaged") in outcome.err
    assert (rig.origin_state / "publisher.pem").read_bytes() == key
    assert not list(rig.origin_state.glob("replaced-*"))


async def test_a_unit_that_could_not_work_is_not_written(rig, cli, monkeypatch):
    await (await rig.origin()).stop()
    rig.folder.chmod(0o700)
    save_launch(rig.origin_state, Launch({"catalog": "catalog", "listen": "1"}, None, rig.folder))
    assert "is private" in (await cli("install", "origin", "--from", rig.origin_state)).err
    monkeypatch.setattr(install, "out_of_reach", lambda program: Path("/root"))
    assert "/root is private" in (await cli("install", "origin")).err
    assert not Service("origin", for_user=False).unit.exists()
    assert rig.origin_state.exists()
