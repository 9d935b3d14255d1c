"""The command line's end of the admin socket. It imports little, so that commands start quickly."""

import json
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from cachedaemon.errors import UserError
from cachedaemon.host.admin.wire import LARGEST_REQUEST, VERSION, read_snapshot, socket_address
from cachedaemon.host.storage.state_folder import (
    is_claimed,
    is_shared,
    refuse_other_role,
    role_of,
    start_command,
)

# A daemon launched by the line before in a script has yet to claim its folder.
LAUNCH_PATIENCE = 2.0
# A daemon that has claimed its folder has yet to listen.
START_PATIENCE = 10.0
STATS_PATIENCE = 30.0

_PAUSE = 0.02
# These are asked again of a daemon that reloads or restarts, and go on from where they were.
_REPEATABLE, _MOST_RESTARTS = ("get", "fill", "verify"), 100


def ask(
    state: Path,
    role: str,
    verb: str,
    progress: Callable[[dict[str, Any]], None] | None = None,
    /,
    **arguments: Any,
) -> Any:
    """Have the running daemon do something, however long it takes, and return its result."""
    refuse_other_role(state, role)
    left = None
    for _ in range(_MOST_RESTARTS if verb in _REPEATABLE else 1):
        if (connection := _connect(state, LAUNCH_PATIENCE)) is None:
            break
        try:
            with connection:
                return _exchange(connection, verb, arguments, progress)
        except _DaemonLeftError as error:
            left = error
    if left:
        raise left
    if is_claimed(state):
        raise UserError(f"the {role} in {state} is not answering yet; see its log, and retry")
    raise UserError(
        f"no {role} is running in {state}; "
        f"start it with `{start_command(state, role)}`, or check --state"
    )


def read_stats(state: Path) -> dict[str, Any]:
    """The daemon's statistics: live if it runs, otherwise as it last saved them."""
    if connection := _connect(state, 0 if role_of(state) else LAUNCH_PATIENCE):
        with connection, suppress(_DaemonLeftError):
            connection.settimeout(STATS_PATIENCE)
            return dict(_exchange(connection, "stats", {}, None))
    role = role_of(state)
    if role is None:
        raise UserError(f"no daemon has kept its state in {state}; start one, or check --state")
    saved = _at_rest(read_snapshot(state) or {})
    return {**saved, "role": role, "running": is_claimed(state), "ready": False}


def wait_if_starting(state: Path) -> None:
    """Give a daemon that is on its way up a moment to write its first state."""
    if connection := _connect(state, 0 if role_of(state) else LAUNCH_PATIENCE):
        connection.close()


class _DaemonLeftError(UserError):
    pass


def _connect(state: Path, launch_patience: float) -> socket.socket | None:
    start = held_at = time.monotonic()
    while True:
        connection = socket.socket(socket.AF_UNIX)
        try:
            with socket_address(state) as address:
                connection.connect(address)
        except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
            connection.close()
        except PermissionError:
            connection.close()
            raise UserError(f"{state} belongs to another user; run this as that user") from None
        else:
            return connection
        now = time.monotonic()
        if is_claimed(state) or (is_shared(state) and role_of(state)):
            held_at = now  # It lets go for a moment when it reloads.
            if now - start >= START_PATIENCE:
                return None
        elif now - held_at >= launch_patience:
            return None
        time.sleep(_PAUSE)


def _exchange(
    connection: socket.socket,
    verb: str,
    arguments: dict[str, Any],
    progress: Callable[[dict[str, Any]], None] | None,
) -> Any:
    message = {"version": VERSION, "verb": verb, "arguments": arguments}
    # Names that are not UTF-8 are in no catalog, so it does no harm to blur them.
    request = json.dumps(message, ensure_ascii=False).encode(errors="replace") + b"\n"
    if len(request) > LARGEST_REQUEST:
        raise UserError("the request is too large; ask for less at a time")
    with suppress(ConnectionError):
        connection.sendall(request)
    with connection.makefile("rb") as replies:
        while True:
            reply = _read_reply(replies.readline)
            if "error" in reply:
                raise UserError(reply["error"])
            if "result" in reply:
                return reply["result"]
            if progress and "progress" in reply:
                progress(reply["progress"])


def _read_reply(read_line: Callable[[], bytes]) -> dict[str, Any]:
    try:
        line = read_line()
    except TimeoutError:
        raise UserError("the daemon does not answer; see its log, or restart it") from None
    except ConnectionError:
        line = b""
    if not line.endswith(b"\n"):
        raise _DaemonLeftError("the daemon stopped before it had finished; start it and try again")
    return dict(json.loads(line))


def _at_rest(saved: Any) -> Any:
    """Saved statistics, less the claims that only a running daemon can make."""
    if isinstance(saved, list):
        return [_at_rest(item) for item in saved]
    if not isinstance(saved, dict):
        return saved
    resting = {"connected": False, "filling": False, "transfers": [], "downloads": []}
    return {key: resting.get(key, _at_rest(value)) for key, value in saved.items()}
