import asyncio
import errno
import json

import msgspec
import pytest

from cachedaemon.errors import UserError
from cachedaemon.host.admin import client, server
from cachedaemon.host.admin.client import ask, read_stats
from cachedaemon.host.admin.server import saved_counters, serve_admin
from cachedaemon.host.admin.wire import SNAPSHOT, SOCKET, socket_address
from cachedaemon.host.storage.state_folder import claim


class Counters(msgspec.Struct):
    sent: int = 0


class Stats(msgspec.Struct):
    counters: Counters = msgspec.field(default_factory=Counters)
    role: str = "device"
    running: bool = True
    ready: bool = True
    connected: bool = True


@pytest.fixture
def state(tmp_path):
    """Its path is too long for a socket's address."""
    state = tmp_path / ("long" * 40)
    with claim(state, "device"):
        yield state


async def echo(progress, paths):
    return paths


async def call(state, verb, progress=None, **arguments):
    return await asyncio.to_thread(ask, state, "device", verb, progress, **arguments)


async def connect(state):
    with socket_address(state) as address:
        return await asyncio.open_unix_connection(address)


async def test_a_hundred_thousand_paths_cross_a_private_socket(state):
    paths = [f"{'földer/' * 10}{number}\n" for number in range(100_000)]
    async with serve_admin(state, Stats, {"echo": echo}):
        assert (state / SOCKET).stat().st_mode & 0o777 == 0o600
        assert await call(state, "echo", paths=paths) == paths
    assert not (state / SOCKET).exists()


async def test_the_latest_progress_arrives_before_the_result(state):
    async def work(progress):
        for done in range(1000):
            progress({"done": done})

    reports = []
    async with serve_admin(state, Stats, {"work": work}):
        assert await call(state, "work", reports.append) is None
    assert reports == [{"done": 999}]


@pytest.mark.parametrize(
    ("error", "line"),
    [
        (UserError("no\nsuch \udcff"), r"no\nsuch \udcff"),
        (ExceptionGroup("", [KeyError(), UserError("the cause")]), "the cause"),
        (OSError(errno.ENOSPC, "No space", "out"), "out: No space; free some space"),
        (KeyError("bug"), "internal error"),
    ],
)
async def test_a_failing_handler_gives_one_line_and_the_daemon_goes_on(state, error, line):
    async def fail(progress):
        raise error

    async with serve_admin(state, Stats, {"fail": fail}):
        with pytest.raises(UserError) as failure:
            await call(state, "fail")
        assert str(failure.value).startswith(line)
        assert (await call(state, "stats"))["ready"]


async def test_a_result_may_name_a_file_that_is_not_utf8(state):
    async def name(progress):
        return ["caf\udce9"]

    async with serve_admin(state, Stats, {"name": name}):
        assert await call(state, "name") == ["caf\udce9"]


@pytest.mark.parametrize(
    ("request_line", "cause"),
    [
        (b"\xff", "malformed"),
        (b"[]", "malformed"),
        (b'{"version": 999}', "another version"),
        (b'{"version": 1, "verb": "dance"}', "does not answer"),
        (b'{"version": 1, "verb": "stats", "arguments": {"x": 1}}', "cannot take"),
        (b"x" * 2000, "too large"),
    ],
    ids=lambda value: str(value)[:20],
)
async def test_a_bad_request_is_refused_with_its_cause(state, monkeypatch, request_line, cause):
    monkeypatch.setattr(server, "LARGEST_REQUEST", 1000)
    async with serve_admin(state, Stats, {}):
        reader, writer = await connect(state)
        writer.write(request_line + b"\n")
        assert cause in json.loads(await reader.readline())["error"]
        writer.close()


async def test_a_request_is_cancelled_when_its_client_leaves(state):
    cancelled = asyncio.Event()

    async def wait(progress):
        progress({})
        try:
            await asyncio.Future()
        finally:
            cancelled.set()

    async with serve_admin(state, Stats, {"wait": wait}):
        reader, writer = await connect(state)
        writer.write(b'{"version": 1, "verb": "wait"}\n')
        await reader.readline()
        writer.close()
        await cancelled.wait()


async def test_a_client_learns_that_the_daemon_stopped_under_it(state):
    started = asyncio.Event()

    async def wait(progress):
        started.set()
        await asyncio.Future()

    async with serve_admin(state, Stats, {"wait": wait}):
        caller = asyncio.create_task(call(state, "wait"))
        await started.wait()
    with pytest.raises(UserError, match="stopped before"):
        await caller


async def test_a_client_waits_for_a_daemon_that_is_starting_over_a_stale_socket(state, monkeypatch):
    loop, waiting = asyncio.get_running_loop(), asyncio.Event()
    monkeypatch.setattr(
        client, "is_claimed", lambda _: bool(loop.call_soon_threadsafe(waiting.set))
    )
    (state / SOCKET).touch()
    caller = asyncio.create_task(call(state, "echo", paths=["a"]))
    await waiting.wait()
    async with serve_admin(state, Stats, {"echo": echo}):
        assert await caller == ["a"]


async def test_the_last_counters_outlive_the_daemon(tmp_path):
    stats = Stats()
    with claim(tmp_path, "device"):
        async with serve_admin(tmp_path, lambda: stats, {}):
            stats.counters.sent = 7
    assert saved_counters(tmp_path, Counters) == Counters(7)
    stopped = Stats(Counters(7), running=False, ready=False, connected=False)
    assert read_stats(tmp_path) == msgspec.to_builtins(stopped)


@pytest.mark.parametrize(
    "snapshot",
    [
        b"",
        b"\xff[]",
        b'{"version": 2, "stats": {"counters": {"sent": 1}}}',
        b'{"version": 1, "stats": {"counters": {"sent": "many"}}}',
    ],
)
def test_a_damaged_snapshot_gives_fresh_counters(tmp_path, snapshot):
    with claim(tmp_path, "relay"):
        (tmp_path / SNAPSHOT).write_bytes(snapshot)
    assert saved_counters(tmp_path, Counters) == Counters()
    assert read_stats(tmp_path)["role"] == "relay"


async def test_a_full_disk_does_not_stop_the_daemon(state, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(server, "write_durably", fail)
    async with serve_admin(state, Stats, {}):
        assert (await call(state, "stats"))["running"]
