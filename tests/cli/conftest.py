import asyncio
import os
from contextlib import AsyncExitStack
from typing import NamedTuple

import pytest

from cachedaemon.cli import install
from cachedaemon.cli.main import main
from cachedaemon.host.admin import client
from cachedaemon.host.admin.server import serve_admin
from cachedaemon.host.service import installation
from cachedaemon.host.storage import state_folder


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def own_defaults(tmp_path, monkeypatch):
    """Keep every test away from the daemons of whoever runs it."""
    for name in list(os.environ):
        if (
            name.startswith(("CACHEDAEMON_", "STATE_DIRECTORY", "SUDO_"))
            and name != "CACHEDAEMON_KERNELS"
        ):
            monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "xdg"))
    monkeypatch.setattr(state_folder, "SYSTEM_STATE", tmp_path / "system")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "xdg-config"))
    monkeypatch.setattr(state_folder, "SYSTEM_CONFIG", tmp_path / "etc")
    monkeypatch.setattr(state_folder, "SYSTEM_SHARED", tmp_path / "run")
    monkeypatch.setattr(installation, "PACKAGED_UNITS", tmp_path / "lib")
    # The checkout and its Python may lie anywhere.
    monkeypatch.setattr(install, "out_of_reach", lambda program: None)
    monkeypatch.setattr(client, "LAUNCH_PATIENCE", 0)


@pytest.fixture
def cli(capsys):
    async def cli(*arguments):
        status = await asyncio.to_thread(main, [str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return cli


@pytest.fixture
async def fake_daemon():
    """Starts an admin server that answers each verb with a fixed result."""

    def answer(result):
        async def handler(progress, **arguments):
            progress({"done": 1000, "total": 4000, "files": 2, "files_done": 1})
            return result

        return handler

    async def start(role="device", stats=None, folder=None, **results):
        folder = folder or state_folder.default_state(role)
        record = stats or {"role": role, "running": True, "ready": True}
        handlers = {verb: answer(result) for verb, result in results.items()}
        stack.enter_context(state_folder.claim(folder, role))
        await stack.enter_async_context(serve_admin(folder, lambda: record, handlers))
        return folder

    async with AsyncExitStack() as stack:
        yield start
