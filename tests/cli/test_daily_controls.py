"""The commands of every day, against real daemons."""

import asyncio
import json
import os
import sys

import pytest

from cachedaemon.errors import UserError
from cachedaemon.host.admin import client
from cachedaemon.host.storage import state_folder
from tests.rig import noise, until


@pytest.fixture
def at(cli):
    return lambda node, *words: cli(*words, "--state", node.settings.state)


async def test_browsing_getting_and_removing(rig, at):
    rig.publish({"films/a.mkv": b"aa", "films/old/b.mkv": b"b", "note": b"n", "news/x": b"x"})
    await rig.origin()
    device = await rig.device(sync=("news/", "sport/"))

    async def listed(*paths):
        out = (await at(device, "ls", "--folders", "--json", *paths)).out
        return {line["path"]: line["size"] for line in json.loads(out)}

    assert await listed() == {"films/": 3, "news/": 1, "note": 1}
    assert await listed("films") == {"films/a.mkv": 2, "films/old/": 1}
    assert "did you mean 'films/old/b.mkv'" in (await at(device, "get", "B.mkv")).err
    assert f"Saved in {device.settings.output}/films\n" in (await at(device, "get", "films")).out
    outcome = await at(device, "get", "--background", "note", "nothing")
    assert (outcome.status, "Started download" in outcome.out) == (3, True)
    await until(lambda: device.stats().downloads[0].state == "done" and "news/x" in device.files())
    assert "done   100%   1 B  note" in (await at(device, "transfers")).out
    await until(lambda: any("--sync sport/ matches no" in t for t in device.stats().troubles))

    (device.settings.output / "films/a.mkv").write_bytes(b"mine")
    outcome = await at(device, "rm", "films", "news", "note")
    assert (outcome.status, outcome.out.split(",")[0]) == (3, "Removed 2 files")
    assert device.files() == {"films/a.mkv": b"mine", "news/x": b"x"}


async def test_syncing_can_be_paused(rig, at):
    origin, device = await rig.origin(), await rig.device(sync=("*",))
    assert "and syncing" in (await at(device, "pause")).out
    rig.publish({"late": b"x"})
    await origin.rescan()
    await until(lambda: device.stats().catalog_files)
    assert "sync  paused" in (await at(device, "stats")).out
    assert not device.files()
    assert (await at(device, "cancel")).status == 2
    await at(device, "resume", "sync")
    await until(lambda: device.files() == rig.files())


async def test_a_get_goes_on_through_a_reload(rig, at, monkeypatch):
    monkeypatch.setattr(client, "LAUNCH_PATIENCE", 30)
    rig.publish({"film": noise(300_000)})
    origin, device = await rig.origin(), await rig.device()
    await origin.stop()
    get = asyncio.create_task(at(device, "get", "film"))
    await until(lambda: any(each.problem for each in device.stats().downloads))
    await device.stop()
    await device.start(ready=False, cache_size=1000)
    await origin.start()
    assert ((await get).status, device.files()) == (0, rig.files())


async def test_invites_are_listed_and_cancelled_and_devices_renamed(rig, at):
    origin, device = await rig.origin(), await rig.device(name="old")
    first, second = rig.invite(3), rig.invite()
    listed = json.loads((await at(origin, "origin", "invites", "--json")).out)
    assert [each["uses"] for each in listed] == [3, 1]
    for given in (listed[0]["id"], second):
        assert (await at(origin, "origin", "cancel-invite", given)).status == 0
    assert (await at(origin, "origin", "cancel-invite", second)).status == 1
    with pytest.raises(UserError, match="cancelled"):
        await rig.device(invite=first)
    assert (await at(origin, "origin", "rename", "old", "a\nb")).status == 1
    await at(origin, "origin", "rename", "old", "new")
    await device.restart()
    assert [each.name for each in origin.stats().devices] == ["new"]


async def test_a_service_takes_commands_through_its_groups_socket(rig, cli, monkeypatch):
    (shared := state_folder.SYSTEM_SHARED / "origin").mkdir(parents=True)
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(shared))
    await rig.origin(status=rig.address())
    assert (shared / "admin.sock").stat().st_mode & 0o777 == 0o660
    await rig.device(invite=(await cli("origin", "invite")).out)
    text = (await cli("stats", "origin")).out
    assert ("1 connected of 1" in text, "#token=" in text) == (True, True)


async def test_stats_fit_one_screen_and_keep_the_typed_unit(rig, at):
    rig.publish({f"{'long ' * 30}{n}": b"x" for n in range(30)})
    origin, device = await rig.origin(), await rig.device(cache_size=2 << 30)
    await origin.stop()
    for path in rig.files():
        device.daemon.downloads.start([path])
    for node in (origin, device):
        lines = (await at(node, "stats")).out.splitlines()
        assert len(lines) < 24
        assert max(map(len, lines)) <= 80
    assert "of at most 2 GiB" in " ".join(lines)
    assert (await at(device, "stats", "origin")).status == 1


async def test_a_first_run_without_an_invite_is_wrong_usage(cli, tmp_path):
    command = ("run", "--output", tmp_path / "out", "--cache-size", "1MB")
    child = await asyncio.create_subprocess_exec(sys.executable, "-m", "cachedaemon", *command)
    assert await child.wait() == 2


async def test_an_output_folder_that_cannot_be_written_is_a_trouble(rig, monkeypatch):
    await rig.origin()
    monkeypatch.setattr(os, "access", lambda path, *_, **__: path.name != "output")
    device = await rig.device()
    await until(lambda: any("cannot write to the output" in t for t in device.stats().troubles))
