"""`--check` and `doctor` refuse what the daemon refuses, and their advice fits the site."""

import json
import socket

import pytest

from cachedaemon.doctor.link import check_buffers, check_multicast
from cachedaemon.doctor.neighbours import check_neighbours
from cachedaemon.doctor.patient import Patient, command_of
from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import read_stats
from cachedaemon.host.tasks import in_thread

VERBS = {"origin": ["origin", "serve"], "device": ["run"], "relay": ["relay"]}


@pytest.fixture
async def configure(rig, tmp_path):
    async def configure(role, change):
        settings = {"catalog": str(rig.catalog), "listen": "127.0.0.1:0"}
        if role != "origin":
            await rig.origin()
            settings = {"listen": "127.0.0.1:0"}
            if role == "device":
                settings = {"output": "out", "cache-size": 0}
            settings["invite"] = rig.invite()
        settings |= {"state": "tried", **change}
        lines = [f"{key} = {json.dumps(v)}\n" for key, v in settings.items() if v is not None]
        (config := tmp_path / "settings.toml").write_text("".join(lines))
        return config

    rig.publish({"a": b"a"})
    return configure


@pytest.mark.parametrize(
    ("role", "change"),
    [
        ("origin", {"on-demand": True}),
        ("origin", {"catalog": "absent"}),
        ("origin", {"catalog": "gopher://127.0.0.1/"}),
        ("origin", {"catalog": "s3://"}),
        ("origin", {"url": "http://127.0.0.1"}),
        ("origin", {"behind-proxy": True}),
        ("origin", {"publisher": "abc"}),
        ("origin", {"state": "settings.toml/below"}),
        ("device", {"invite": None}),
        ("device", {"interface": "absent0"}),
        ("device", {"output": "tried"}),
        ("device", {"output": "settings.toml"}),
        ("device", {"gateway": "127.0.0.1:0", "gateway-log": "absent/log"}),
        ("relay", {"invite": None}),
        ("relay", {"invite": "cachedaemon1-abc"}),
    ],
)
async def test_all_three_refuse(cli, configure, tmp_path, role, change):
    config = await configure(role, change)
    assert (await cli(*VERBS[role], "--config", config, "--check")).status
    findings = json.loads((await cli("doctor", role, "--config", config, "--json")).out)
    assert (findings[0]["check"], findings[0]["verdict"]) == ("settings", "failed")
    assert not (tmp_path / "tried").exists()
    command = command_of(role)
    with pytest.raises(UserError):
        async with command.daemon(command.gather({}, config)):
            pass


@pytest.mark.parametrize("role", VERBS)
async def test_sound_settings_pass_until_a_port_is_taken(cli, configure, tmp_path, role):
    config = await configure(role, {})
    assert (await cli(*VERBS[role], "--config", config, "--check")).status == 0
    assert not (tmp_path / "tried").exists()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        metrics = f"--metrics=127.0.0.1:{taken.getsockname()[1]}"
        assert (
            "cannot listen" in (await cli(*VERBS[role], "--config", config, metrics, "--check")).err
        )


async def test_a_sharing_site_is_not_told_to_use_multicast(rig):
    origin = await rig.origin()
    site = [await rig.device(share=rig.address()) for _ in range(2)]
    await rig.until(lambda: [pool.devices for pool in origin.stats().pools] == [2])
    for role, node in (("origin", origin), ("device", site[0])):
        state = node.settings.state
        patient = Patient(role, state, node.settings, await in_thread(read_stats, state))
        findings = [*check_multicast(patient, None), *check_buffers(patient)]
        assert [each.verdict for each in findings] == ["ok", "ok"]


@pytest.mark.parametrize(
    ("change", "blamed"),
    [
        ({}, False),
        ({"trouble": "it does not admit this device"}, False),
        ({"name": "met before"}, False),
        ({"introduced": True, "trouble": "another machine has its address"}, False),
        ({"introduced": True}, True),
        ({"reaches_us": True}, True),
    ],
)
def test_the_firewall_is_blamed_only_for_a_device_of_the_site(change, blamed):
    away = {"id": "1", "name": "1", "address": "a:1", "state": "away", "trouble": "timed out"}
    sharing = {"address": "b:1", "neighbours": [away | {"reaches_us": False} | change]}
    patient = Patient("device", None, None, {"running": True, "sharing": sharing})
    assert any("firewall" in str(each.mend) for each in check_neighbours(patient)) == blamed
