import json
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from cachedaemon.doctor import clock, link, reach
from cachedaemon.host.service.installation import Service
from cachedaemon.host.settings.last_start import Launch, save_launch
from cachedaemon.host.storage.state_folder import claim, default_state


@pytest.fixture
def doctor(cli, tmp_path):
    """Gives the findings as lines. Keywords become the settings file."""

    async def doctor(*arguments, **settings):
        if settings:
            config = tmp_path / "settings.toml"
            config.write_text("".join(f'{key} = "{value}"\n' for key, value in settings.items()))
            arguments += ("--config", config)
        outcome = await cli("doctor", "--json", *arguments)
        findings = json.loads(outcome.out)
        assert all(bool(each["mend"]) == (each["verdict"] != "ok") for each in findings)
        assert outcome.status == any(each["verdict"] == "failed" for each in findings)
        return "\n".join("{verdict} {check}: {text} ({mend})".format(**each) for each in findings)

    return doctor


async def test_a_sound_site_passes_whether_or_not_it_runs(rig, doctor):
    rig.publish({"a": b"a"})
    origin, relay = await rig.origin(), await rig.relay()
    device = await rig.device(relay=relay.address)
    files = {
        device: {"output": device.settings.output, "cache_size": "1MB", "relay": relay.address},
        relay: {"listen": relay.address},
        origin: {"catalog": rig.catalog, "listen": origin.address},
    }
    for node, settings in files.items():
        for daemon in ("ok daemon: running", "warning daemon: none is running"):
            report = await doctor(state=node.settings.state, **settings)
            assert "failed " not in report
            assert daemon in report
            for check in ("settings", "disk", "clock", "origin", "multicast", "buffers"):
                assert f" {check}: " in report
            await node.stop()


async def test_it_tries_an_invite_without_spending_it_or_making_state(rig, doctor, tmp_path):
    origin = await rig.origin()
    invite = rig.invite()
    settings = {"invite": invite, "output": "out", "cache_size": 0}
    assert "ok origin" in await doctor(**settings)
    assert not (tmp_path / "xdg").exists()
    await (await rig.device(invite=invite)).stop()
    await origin.stop()
    assert "Connection refused (start the origin" in await doctor(**settings)
    origin.settings = replace(origin.settings, state=tmp_path / "another")
    await origin.start()
    assert "not the one in the invite (ask for a new invite)" in await doctor(**settings)


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        ({"cash_size": 1}, "(did you mean 'cache-size'?)"),
        ({"invite": "cachedaemon1-abc"}, "failed origin: the invite is damaged"),
        ({}, "failed origin: this device has not enrolled"),
        ({"output": "settings.toml/below"}, "settings.toml is not a folder"),
        ({"cache_size": "900PB"}, "warning disk: a cache of 900 PB does not fit"),
        ({"interface": "absent0"}, "failed settings: there is no network interface"),
    ],
)
async def test_a_mistake_in_a_devices_settings_is_named(doctor, change, finding):
    assert finding in await doctor(**{"output": "out", "cache_size": 1, **change})


async def test_a_missing_catalog_and_a_taken_port_are_both_named(rig, doctor):
    report = await doctor(catalog="absent", listen=(await rig.origin()).address)
    assert "failed disk: there is no folder" in report
    assert "failed port: cannot listen" in report


async def test_a_wrong_clock_and_small_buffers_are_named(rig, doctor, monkeypatch):
    await rig.origin()
    settings = {"invite": rig.invite(), "output": "out", "cache_size": 0}
    monkeypatch.setattr(reach, "time", SimpleNamespace(time=lambda: time.time() - 86400))
    monkeypatch.setattr(link, "RECEIVE_BUFFER", 2**30)
    report = await doctor(**settings)
    assert "behind the origin" in report
    assert "net.core.rmem_max=1073741824" in report
    monkeypatch.setattr(clock, "_EARLIEST", time.time() + 86400)
    assert "failed clock" in await doctor(**settings)


async def test_it_finds_a_daemon_that_was_started_with_flags(doctor, tmp_path):
    with claim(default_state("device"), "device"):
        save_launch(
            default_state("device"), Launch({"output": "o", "cache_size": "1"}, None, tmp_path)
        )
    assert f"ok disk: output {tmp_path}/o has" in await doctor()


async def test_a_folder_outside_the_sandbox_is_named_until_it_is_opened(cli, doctor):
    await cli("install", "device")
    service = Service("device", for_user=False)
    service.config.write_text('output = "/data/my files"\ncache-size = 1')
    assert 'add ReadWritePaths="/data/my files"' in await doctor()
    Path(f"{service.unit}.d").mkdir()
    Path(f"{service.unit}.d/override.conf").write_text('ReadWritePaths="/data/my files"')
    assert "ReadWritePaths" not in await doctor()


async def test_names_from_elsewhere_stay_on_their_line(cli, tmp_path):
    (config := tmp_path / "origin.toml").write_text('catalog = "a\\nb"\nlisten = "127.0.0.1:0"')
    assert "a\\nb\n" in (await cli("doctor", "--config", config)).out
