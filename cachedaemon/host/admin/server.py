"""The daemon's end of the admin socket, and the snapshot of statistics that outlives it."""

import asyncio
import inspect
import json
import logging
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from cachedaemon.errors import UserError
from cachedaemon.host.admin.owner_link import owner_link
from cachedaemon.host.admin.wire import (
    LARGEST_REQUEST,
    SNAPSHOT,
    SOCKET,
    VERSION,
    read_snapshot,
    socket_address,
)
from cachedaemon.host.failures import describe, main_cause
from cachedaemon.host.storage.durable import write_durably
from cachedaemon.host.storage.state_folder import is_shared, role_of, share

Progress = Callable[[dict[str, Any]], None]
"""Cheap, and safe to call from any thread: only the latest report is sent."""
Handler = Callable[..., Awaitable[Any]]
"""Called as `handler(progress, **arguments)`."""
T = TypeVar("T", bound=msgspec.Struct)

SNAPSHOT_INTERVAL = 30.0
PROGRESS_INTERVAL = 0.5

log = logging.getLogger(__name__)


class _Request(msgspec.Struct, frozen=True):
    version: int
    verb: str = ""
    arguments: dict[str, Any] = {}


@asynccontextmanager
async def serve_admin(
    state: Path, stats: Callable[[], msgspec.Struct], handlers: Mapping[str, Handler]
) -> AsyncIterator[None]:
    """Answer `stats` and the handlers' verbs. The caller must have claimed the state folder.

    `stats` is called on entering and on leaving too.
    """

    async def answer_stats(progress: Progress) -> msgspec.Struct:
        return stats()

    async def page_link(progress: Progress, url: str) -> str:
        return owner_link(url, state)

    verbs: dict[str, Handler] = {**handlers, "stats": answer_stats, "page_link": page_link}
    conversations: set[asyncio.Task[None]] = set()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        conversation = asyncio.create_task(_converse(reader, writer, verbs))
        conversations.add(conversation)
        conversation.add_done_callback(conversations.discard)
        conversation.add_done_callback(lambda _: writer.close())

    async with _snapshots(state, stats):
        folders = {state: 0o600}
        shared = Path(os.environ.get("RUNTIME_DIRECTORY", ""))
        if is_shared(shared) and shared.name == role_of(state):
            share(shared, state)
            folders[shared] = 0o660
        servers = [
            await asyncio.start_unix_server(accept, sock=_bind(*each), limit=LARGEST_REQUEST)
            for each in folders.items()
        ]
        try:
            yield
        finally:
            for server, folder in zip(servers, folders, strict=True):
                server.close()
                with suppress(OSError):
                    (folder / SOCKET).unlink()
            for conversation in conversations:
                conversation.cancel()
            await asyncio.gather(*conversations, return_exceptions=True)


def saved_counters(state: Path, kind: type[T]) -> T:
    """The counters as last saved, or fresh ones."""
    try:
        return msgspec.convert((read_snapshot(state) or {}).get("counters"), kind)
    except msgspec.ValidationError:
        return kind()


def _bind(state: Path, mode: int) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        (state / SOCKET).unlink(missing_ok=True)
        with socket_address(state) as address:
            listener.bind(address)
        # Nobody can connect yet, since the socket does not listen.
        (state / SOCKET).chmod(mode)
    except OSError as error:
        listener.close()
        raise UserError(
            f"cannot make the admin socket in {state}: {error.strerror}; "
            "give --state a folder on a local disk with some free space"
        ) from error
    return listener


async def _converse(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, verbs: Mapping[str, Handler]
) -> None:
    try:
        request = await _read_request(reader, verbs)
        reply = _line({"result": await _attend(verbs[request.verb], request, reader, writer)})
    except _ClientLeftError:
        return
    except Exception as error:
        if not isinstance(main_cause(error), UserError):
            log.exception("an admin request failed")
        reply = _line({"error": describe(error)})
    with suppress(ConnectionError):
        writer.write(reply)
        await writer.drain()


class _ClientLeftError(Exception):
    pass


async def _read_request(reader: asyncio.StreamReader, verbs: Mapping[str, Handler]) -> _Request:
    try:
        request = msgspec.json.decode(await reader.readuntil(), type=_Request)
    except (asyncio.IncompleteReadError, ConnectionError):
        raise _ClientLeftError from None
    except asyncio.LimitOverrunError:
        raise UserError("the request is too large; ask for less at a time") from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise UserError(f"the request is malformed ({error}); use the command line") from None
    if request.version != VERSION:
        raise UserError("the daemon is of another version than this command; restart the daemon")
    if request.verb not in verbs:
        raise UserError(f"this daemon does not answer {request.verb!r}; check --state")
    try:
        inspect.signature(verbs[request.verb]).bind(None, **request.arguments)
    except TypeError as error:
        raise UserError(f"the daemon cannot take this request ({error}); restart it") from None
    return request


async def _attend(
    handler: Handler, request: _Request, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> Any:
    """Run the handler and pass its progress on, for as long as the client stays."""
    latest: dict[str, Any] | None = None
    sent = None

    def progress(report: dict[str, Any]) -> None:
        nonlocal latest
        latest = report

    work = asyncio.ensure_future(handler(progress, **request.arguments))
    departure = asyncio.ensure_future(reader.read(1))
    try:
        while True:
            await asyncio.wait(
                (work, departure), timeout=PROGRESS_INTERVAL, return_when=asyncio.FIRST_COMPLETED
            )
            if departure.done():
                raise _ClientLeftError
            # A suspended client misses reports, so that they do not pile up in memory.
            if latest is not None and not writer.transport.get_write_buffer_size():
                line = _line({"progress": latest})
                if line != sent:
                    writer.write(sent := line)
            if work.done():
                return work.result()
    finally:
        work.cancel()
        departure.cancel()
        await asyncio.gather(work, departure, return_exceptions=True)


def _line(message: dict[str, Any]) -> bytes:
    return _encode(message) + b"\n"


def _encode(message: dict[str, Any]) -> bytes:
    try:
        return msgspec.json.encode(message)
    except UnicodeEncodeError:
        # The name of a file that is not UTF-8 can turn up in a trouble or a problem.
        return json.dumps(msgspec.to_builtins(message)).encode()


@asynccontextmanager
async def _snapshots(state: Path, stats: Callable[[], msgspec.Struct]) -> AsyncIterator[None]:
    saved = None
    leaving = asyncio.Event()

    async def save() -> None:
        nonlocal saved
        try:
            data = _encode({"version": VERSION, "stats": stats()})
            if data != saved:
                await asyncio.to_thread(write_durably, state / SNAPSHOT, data)
                saved = data
        except OSError as error:
            log.debug("statistics not saved: %s", describe(error))
        except Exception:
            log.exception("statistics not saved")

    async def save_until_leaving() -> None:
        while not leaving.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(leaving.wait(), SNAPSHOT_INTERVAL)
            await save()

    await save()
    saver = asyncio.create_task(save_until_leaving())
    try:
        yield
    finally:
        # Not cancelled: a write that went on in its thread could land after the last one.
        leaving.set()
        await saver
        await save()
