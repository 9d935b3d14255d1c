import json
import sys

import pytest

from cachedaemon.cli import progress

PATHS = ["a/b", "a/c/d", "ab", "[red]\x1b[2J\n"]
FILES = [{"path": path, "size": 5, "mtime": 1e9, "level": 64, "local": False} for path in PATHS]


@pytest.mark.parametrize(
    ("files", "problems", "status"), [(2, [], 0), (1, ["no b"], 3), (0, ["no a", "no\nb"], 1)]
)
async def test_get_tells_done_from_part_done_and_failed(cli, fake_daemon, files, problems, status):
    await fake_daemon(get={"files": files, "bytes": 10, "problems": problems})
    outcome = await cli("get", "a", "b")
    assert (outcome.status, len(outcome.err.splitlines())) == (status, len(problems))


async def test_progress_is_plain_lines_off_a_terminal(cli, fake_daemon, monkeypatch):
    monkeypatch.setattr(progress, "LINE_INTERVAL", 0)
    await fake_daemon(fill={"bytes": 4000, "cached": 5000, "level": 64})
    assert await cli("fill") == (
        0,
        "Fetched 4 kB. The cache holds 5 kB, 25% of the catalog.\n",
        "Filling: 25%, 1 kB of 4 kB, 1 of 2 files\n",
    )


async def test_progress_is_a_bar_on_a_terminal(cli, fake_daemon, monkeypatch):
    monkeypatch.setattr(progress, "BAR_DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    await fake_daemon(verify={"checked": 4000, "damaged": 1})
    outcome = await cli("verify")
    assert "━" in outcome.err
    assert "damaged parts of 1 file;" in outcome.out


@pytest.mark.parametrize(
    ("paths", "listed", "status"),
    [
        ([], PATHS, 0),
        (["."], PATHS, 0),
        (["./a/"], ["a/b", "a/c/d"], 0),
        (["ab", "absent"], ["ab"], 3),
        (["absent"], [], 1),
    ],
)
async def test_ls_selects_files_and_whole_folders(cli, fake_daemon, paths, listed, status):
    await fake_daemon(ls={"files": FILES, "after": None})
    outcome = await cli("ls", "--json", *paths)
    assert (outcome.status, [file["path"] for file in json.loads(outcome.out)]) == (
        status,
        sorted(listed),
    )


async def test_a_name_reaches_the_terminal_as_text(cli, fake_daemon):
    await fake_daemon(ls={"files": FILES, "after": None})
    assert (await cli("ls")).out.splitlines()[1].endswith(r"  [red]\x1b[2J\n")


async def test_the_daemons_config_file_leads_to_its_state(cli, fake_daemon, tmp_path):
    await fake_daemon(folder=tmp_path / "elsewhere", ls={"files": [], "after": None})
    (tmp_path / "device.toml").write_text('state = "elsewhere"\noutput = "out"', "utf-16")
    assert await cli("ls", "--json", "--config", tmp_path / "device.toml") == (0, "[]\n", "")


async def test_another_roles_state_is_named_as_such(cli, fake_daemon):
    outcome = await cli("ls", "--state", await fake_daemon("origin"))
    assert outcome.status == 1
    assert "of the origin, not of the device" in outcome.err
