import asyncio
import os
import subprocess
import sys

import pytest

PROGRAM = (sys.executable, "-m", "cachedaemon")


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        ("stat", 2, "did you mean 'stats'"),
        ("invite", 2, "did you mean 'origin invite'"),
        ("publsh", 2, "did you mean 'origin publish'"),
        ("device", 2, "did you mean 'run'"),
        ("sync", 2, "did you mean 'run --sync PATTERN'"),
        ("xyzzy", 2, "see `cachedaemon --help`"),
        ("--state here stats", 2, "put it after the command"),
        ("install", 2, "device, origin, relay"),
        ("completion", 2, "bash, zsh, fish"),
        ("get", 2, "PATH"),
        ("run --output out", 2, "missing --cache-size"),
        ("run --output out --cache-size 1,500MB", 2, "--cache-size: the comma"),
        ("run --config absent.toml", 2, "absent.toml: No such file"),
        ("relay", 2, "missing --listen"),
        ("origin serve --catalog .", 2, "missing --listen"),
        ("origin serve --catalog . --listen 127.0.0.1:0 --delivery best", 2, "cheapest"),
        ("origin invite --uses 0", 2, "--uses"),
        ("origin invite --expires 0", 2, "--expires"),
        ("fill", 1, "start it with `cachedaemon run`"),
        ("stats --json", 1, "no daemon has kept its state"),
        ("demo absent", 1, "not a folder"),
        ("plan --devices 20", 2, "missing --files and --cache"),
        ("plan --devices 2 --files 3 --cache 4", 2, "more than the catalog"),
        ("plan --devices 2 --files 3 --cache 1GB", 2, "add --file-size"),
        ("plan --devices 2 --files 3 --cache nan", 2, "--cache"),
        ("plan --devices 99999 --files 3 --cache 1", 2, "--devices"),
        ("plan --devices 2 --files 3 --cache 1 --interval 1s", 2, "needs --log"),
        ("plan --log absent.log --zipf 1", 2, "does not go with --log"),
        ("plan --log absent.log", 1, "absent.log: No such file"),
    ],
)
async def test_a_failure_is_one_line_and_a_status(cli, command, status, cause):
    outcome = await cli(*command.split())
    [line] = outcome.err.splitlines()
    assert (outcome.status, outcome.out) == (status, "")
    assert cause in line


async def test_help_lists_the_plugins_verbs_too(cli):
    outcome = await cli("--help")
    assert outcome.status == 0
    assert all(f"\n  {verb} " in outcome.out for verb in ("run", "demo", "origin", "plan", "relay"))
    assert (await cli("--version")).out.startswith("cachedaemon ")


@pytest.mark.parametrize("group", [[], ["origin"]])
async def test_help_cuts_no_summary_short(cli, group):
    outcome = await cli(*group, "--help")
    assert "..." not in outcome.out.split("Commands:")[1]


@pytest.mark.parametrize("verb", ["stats --json", "get a", "fill", "ls"])
async def test_everyday_verbs_import_nothing_slow(fake_daemon, verb):
    folder = await fake_daemon(
        get={"files": 1, "bytes": 1, "problems": []},
        fill={"bytes": 1, "cached": 1, "level": 1},
        ls={"files": [], "after": None},
    )
    code = (
        "import sys; before = set(sys.modules); from cachedaemon.cli.main import main; "
        "assert main() == 0; print(*set(sys.modules) - before)"
    )
    command = [sys.executable, "-c", code, *verb.split(), "--state", folder]
    modules = set((await asyncio.to_thread(subprocess.check_output, command, text=True)).split())
    slow = {"asyncio", "importlib.metadata", "msgspec", "numpy", "rich", "cachedaemon_origin"}
    assert not modules & slow


async def test_a_closed_pipe_is_silent_and_a_full_disk_is_one_line(fake_daemon):
    command = [*PROGRAM, "stats", "--json", "--state", await fake_daemon()]
    reader, writer = os.pipe()
    os.close(reader)
    for target, lines in ((writer, 0), ("/dev/full", 1)):
        with open(target, "wb") as out:
            done = await asyncio.to_thread(
                subprocess.run, command, stdout=out, stderr=subprocess.PIPE
            )
        assert (done.returncode, len(done.stderr.splitlines())) == (1, lines)


async def test_ctrl_c_is_one_line(cli, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("cachedaemon.cli.stats.read_stats", interrupt)
    outcome = await cli("stats")
    assert (outcome.status, outcome.err.strip()) == (1, "cachedaemon: interrupted")
