import asyncio
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from signal import SIGHUP

import pytest

from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import read_stats
from cachedaemon.host.service.installation import Service
from cachedaemon.host.storage import owner, state_folder
from cachedaemon.host.storage.state_folder import ROLES, SYSTEM_STATE

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")


def analyze(*arguments, **environment):
    done = subprocess.run(
        ["systemd-analyze", *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | environment,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stderr


@needs_systemd
@pytest.mark.parametrize("role", ROLES)
async def test_a_system_unit_is_valid_and_hardened(cli, tmp_path, monkeypatch, role):
    monkeypatch.setattr(state_folder, "SYSTEM_CONFIG", Path("/etc"))
    outcome = await cli("install", role, "--root", tmp_path)
    assert f"systemctl enable --now cachedaemon-{role}" in outcome.out
    unit = tmp_path / f"etc/systemd/system/cachedaemon-{role}.service"
    assert unit.name not in analyze("verify", unit)
    analyze("security", "--offline=true", "--threshold=25", unit)
    keys = dict(re.findall(r"(?m)^(\w+)=(.*)", unit.read_text()))
    assert Path("/var/lib", keys["StateDirectory"]) == SYSTEM_STATE / role
    assert f"u {keys['User']} " in (tmp_path / f"etc/sysusers.d/{unit.stem}.conf").read_text()
    command = shlex.split(keys["ExecStart"].replace(" /etc/", f" {tmp_path}/etc/"))
    assert (
        "\nstate: " in subprocess.run([*command, "--check"], text=True, capture_output=True).stdout
    )


@needs_systemd
async def test_a_user_unit_is_valid_even_under_an_odd_path(cli, tmp_path, monkeypatch):
    program = tmp_path / "100% my tools" / "cachedaemon"
    program.parent.mkdir()
    program.touch(0o755)
    monkeypatch.setattr(sys, "argv", [str(program)])
    assert (await cli("install", "device", "--user")).status == 0
    service = Service("device", for_user=True)
    assert "100%% my tools" in service.unit.read_text()
    assert 'output = "~/cachedaemon"' in service.config.read_text()
    complaints = analyze("--user", "verify", service.unit, XDG_RUNTIME_DIR=str(tmp_path))
    assert service.name not in complaints


def test_a_path_that_would_change_the_unit_is_refused():
    with pytest.raises(UserError, match="plainer path"):
        Service("relay", for_user=False).files(["/opt/a\nUser=root/cachedaemon"])


async def test_installing_again_renews_the_unit_and_keeps_the_settings(cli):
    service = Service("relay", for_user=False)
    await cli("install", "relay")
    assert service.config.stat().st_mode & 0o777 == 0o600
    for path in (service.config, service.unit):
        path.write_text("mine")
    await cli("install", "relay")
    assert service.config.read_text() == "mine"
    assert "Type=notify" in service.unit.read_text()


async def test_a_device_is_ready_without_its_origin_and_reloads_in_place(rig, tmp_path):
    origin = await rig.origin()
    config, state = tmp_path / "device.toml", tmp_path / "state"
    common = f'invite = "{rig.invite()}"\nstate = "state"\noutput = "out"\n'
    config.write_text(common + "cache-size = 1000")
    await origin.stop()
    messages = []

    def told(word):
        with suppress(BlockingIOError):
            messages.append(systemd.recv(4096).decode())
        return any(word in message for message in messages)

    async def reload(text, answer):
        messages.clear()
        config.write_text(text)
        device.send_signal(SIGHUP)
        await rig.until(lambda: told(answer))
        return (await asyncio.to_thread(read_stats, state))["cache"]["limit"]

    systemd = rig.enter_context(
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    )
    systemd.bind("")
    environment = os.environ | {"NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode()}
    command = [sys.executable, "-m", "cachedaemon", "run", "--config", config]
    with subprocess.Popen(command, env=environment) as device:
        try:
            await rig.until(lambda: told("READY=1"))
            await origin.start()
            await rig.until(lambda: any(peer.connected for peer in origin.stats().devices))
            assert await reload(common + "cash-size = 5", "did you mean 'cache-size'") == 1000
            moved = common.replace('"state"', '"other"')
            assert await reload(moved + "cache-size = 5", "cannot move the state") == 1000
            assert await reload(common + "cache-size = 2000", "READY=1") == 2000
        finally:
            device.terminate()
            await asyncio.to_thread(device.wait)
    assert device.returncode == 0
    assert "cachedaemon1-" not in (state / "launch.json").read_text()


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
async def test_an_invite_made_by_root_leaves_no_file_of_roots(rig, cli, monkeypatch):
    await (await rig.origin()).stop()
    monkeypatch.chdir(rig.origin_state)
    for path in (Path(), *Path().iterdir()):
        os.chown(path, 4242, 4242)
    with owner.acting_as(4242):
        Path("made").touch()
    assert (await cli("origin", "invite", "--state", rig.origin_state)).status == 0
    assert {path.stat().st_uid for path in Path().iterdir()} == {4242}
    assert os.geteuid() == 0


async def test_an_ordinary_user_is_told_that_the_daemon_is_a_service(cli, tmp_path, monkeypatch):
    (tmp_path / "system" / "device").mkdir(parents=True)
    monkeypatch.setattr(os, "access", lambda *arguments: False)
    for verb in ("stats", "doctor"):
        assert "use sudo" in (await cli(verb)).err
