import re
import tomllib
from pathlib import Path

import pytest

from cachedaemon.device.cli import run
from cachedaemon_origin.cli import serve
from cachedaemon_relay.cli import relay

ROOT = Path(__file__).parents[2]
each_role = pytest.mark.parametrize("command", [run, serve, relay], ids=lambda c: c.role)


@each_role
def test_the_example_is_valid_and_shows_every_setting(command, tmp_path):
    example, full = ROOT / "config" / f"{command.role}.toml", tmp_path / "full.toml"
    full.write_text(re.sub(r"(?m)^#(?=\w)", "", example.read_text()))
    assert set(tomllib.loads(full.read_text())) == {setting.key for setting in command.settings}
    assert command.gather({}, full) != command.gather({}, example)


@each_role
def test_the_reference_lists_every_setting_and_no_other(command):
    page = (ROOT / "docs/reference/settings.md").read_text()
    section = page.split(f"\n## {command.role.title()}\n")[1].split("\n## ")[0]
    listed = re.findall(r"(?m)^\| `([a-z-]+)`", section)
    assert sorted(listed) == sorted(setting.key for setting in command.settings)


async def test_check_shows_the_settings_but_not_the_invite_and_starts_nothing(cli, tmp_path):
    flags = ["--invite=secret", "--cache-size=1,5 gb", "--off-peak=1am-6am", "--check"]
    outcome = await cli("run", "--config", ROOT / "config" / "device.toml", *flags)
    assert outcome.status == 1
    assert "invite" in outcome.err
    assert "secret" not in outcome.out
    lines = set(outcome.out.splitlines())
    assert {"invite: set", "cache-size: 1.5 GB", "off-peak: 01:00-06:00"} <= lines
    assert not (tmp_path / "xdg").exists()
