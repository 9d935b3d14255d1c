import asyncio
import logging
import signal
import socket
from contextlib import asynccontextmanager, suppress

import pytest

from cachedaemon.errors import UserError
from cachedaemon.host.service.process import run_service
from tests.rig import until


@pytest.fixture(autouse=True)
def own_logging(monkeypatch):
    monkeypatch.delenv("CACHEDAEMON_DEBUG", raising=False)
    monkeypatch.setattr(logging.root, "handlers", [])
    level = logging.root.level
    yield
    logging.root.setLevel(level)
    logging.captureWarnings(False)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_leaves_the_daemon_by_its_normal_exit(number):
    steps = []

    @asynccontextmanager
    async def daemon(settings):
        signal.raise_signal(number)
        yield
        await asyncio.sleep(0)
        steps.append("left")

    run_service(daemon, 0, int)
    assert steps == ["left"]


def test_a_signal_stops_a_daemon_that_is_still_starting():
    steps = []

    @asynccontextmanager
    async def daemon(settings):
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(asyncio.Event().wait())
                signal.raise_signal(signal.SIGTERM)
                await asyncio.Future()
                yield
        finally:
            steps.append("tidied")

    run_service(daemon, 0, int)
    assert steps == ["tidied"]


def test_a_user_error_in_a_background_task_ends_the_daemon_as_itself():
    async def fail():
        raise UserError("the invite is used up")

    @asynccontextmanager
    async def daemon(settings):
        async with asyncio.TaskGroup(), asyncio.TaskGroup() as tasks:
            tasks.create_task(fail())
            yield

    with pytest.raises(UserError, match="used up"):
        run_service(daemon, 0, int)


def test_neither_a_name_nor_an_exception_adds_a_line_to_the_log(capsys):
    @asynccontextmanager
    async def daemon(settings):
        logging.getLogger("any").error("got %s", "a\nb\x1b[2J", exc_info=ValueError("c\rd"))
        signal.raise_signal(signal.SIGTERM)
        yield

    run_service(daemon, 0, int)
    [line] = capsys.readouterr().err.splitlines()
    assert line.endswith(r"error: got a\nb\x1b[2J (ValueError: c\rd)")


@pytest.fixture
def told(monkeypatch):
    """Gives the first line of each message that systemd has been sent."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as systemd:
        systemd.bind("")
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + systemd.getsockname()[1:].decode())
        lines = []

        def told():
            with suppress(BlockingIOError):
                while True:
                    lines.append(systemd.recv(4096).decode().split("\n")[0])
            return lines

        yield told


def test_a_reload_applies_good_settings_and_survives_bad_ones(told, capsys):
    edits, steps = ["unreadable", "first", "second", "unusable"], []

    def reread():
        edit = edits.pop(0)
        if edit in ("unreadable", "first"):
            signal.raise_signal(signal.SIGHUP)
        if edit == "unreadable":
            raise UserError("no such key")
        return edit

    @asynccontextmanager
    async def daemon(settings):
        told()
        if settings == "unusable":
            raise UserError("the port is taken")
        steps.append(f"enter {settings}")
        asyncio.get_running_loop().call_soon(
            signal.raise_signal, signal.SIGHUP if edits else signal.SIGTERM
        )
        yield
        steps.append("leave")

    run_service(daemon, "first", reread)
    assert steps == ["enter first", "leave", "enter second", "leave", "enter second", "leave"]
    assert told() == ["READY=1", *["RELOADING=1", "READY=1"] * 4, "STOPPING=1"]
    log = capsys.readouterr().err
    assert "keeping the old settings: no such key" in log
    assert "keeping the old settings: the port is taken" in log


def test_a_daemon_that_cannot_go_back_to_its_old_settings_fails(told):
    starts = []

    @asynccontextmanager
    async def daemon(settings):
        starts.append(settings)
        if starts[1:]:
            raise UserError("the disk is gone")
        signal.raise_signal(signal.SIGHUP)
        yield

    with pytest.raises(UserError, match="gone"):
        run_service(daemon, "old", lambda: "new")
    assert starts == ["old", "new", "old"]


def test_the_watchdog_is_fed_again_and_again(told, monkeypatch):
    monkeypatch.setenv("WATCHDOG_USEC", "40000")
    monkeypatch.delenv("WATCHDOG_PID", raising=False)

    @asynccontextmanager
    async def daemon(settings):
        await until(lambda: told().count("WATCHDOG=1") >= 3)
        signal.raise_signal(signal.SIGTERM)
        yield

    run_service(daemon, 0, int)
    assert told()[:3] == ["WATCHDOG=1"] * 3
