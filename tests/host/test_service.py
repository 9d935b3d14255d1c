import asyncio
import logging
import signal
from contextlib import asynccontextmanager

import pytest

from cachedaemon.errors import UserError
from cachedaemon.host.service import run_service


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
    async def daemon():
        signal.raise_signal(number)
        yield
        await asyncio.sleep(0)
        steps.append("left")

    run_service(daemon())
    assert steps == ["left"]


def test_a_signal_stops_a_daemon_that_is_still_starting():
    steps = []

    @asynccontextmanager
    async def daemon():
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(asyncio.Event().wait())
                signal.raise_signal(signal.SIGTERM)
                await asyncio.Future()
                yield
        finally:
            steps.append("tidied")

    run_service(daemon())
    assert steps == ["tidied"]


def test_a_user_error_in_a_background_task_ends_the_daemon_as_itself():
    async def fail():
        raise UserError("the invite is used up")

    @asynccontextmanager
    async def daemon():
        async with asyncio.TaskGroup(), asyncio.TaskGroup() as tasks:
            tasks.create_task(fail())
            yield

    with pytest.raises(UserError, match="used up"):
        run_service(daemon())


def test_neither_a_name_nor_an_exception_adds_a_line_to_the_log(capsys):
    @asynccontextmanager
    async def daemon():
        logging.getLogger("any").error("got %s", "a\nb\x1b[2J", exc_info=ValueError("c\rd"))
        signal.raise_signal(signal.SIGTERM)
        yield

    run_service(daemon())
    [line] = capsys.readouterr().err.splitlines()
    assert line.endswith(r"error: got a\nb\x1b[2J (ValueError: c\rd)")
