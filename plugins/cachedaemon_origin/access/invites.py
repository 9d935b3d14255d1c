"""Letting devices in and shutting them out, whether or not the origin is running."""

import hashlib
import json
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import ask, wait_if_starting
from cachedaemon.host.admin.wire import SNAPSHOT
from cachedaemon.host.storage.database import explain
from cachedaemon.host.storage.durable import write_durably
from cachedaemon.host.storage.state_folder import (
    is_claimed,
    is_shared,
    refuse_half_restored,
    refuse_other_role,
    start_command,
)
from cachedaemon.protocol.invite import format_invite, parse_invite
from cachedaemon_origin.access.registry import FILE_NAME, Registry

# An origin that is starting knows its address only once it listens.
_START_PATIENCE = 10.0


def create_invite(state: Path, uses: int, lifetime: float) -> str:
    deadline = time.monotonic() + _START_PATIENCE
    with _registry(state) as registry:
        while (invite := registry.invite(uses, time.time(), lifetime)) is None:
            if not is_claimed(state) or time.monotonic() > deadline:
                raise _never_started(state)
            time.sleep(0.05)
    return format_invite(invite)


def open_invites(state: Path) -> list[dict[str, Any]]:
    with _registry(state) as registry:
        return list(map(asdict, registry.open_invites(time.time())))


def cancel_invite(state: Path, invite: str) -> str:
    """Takes an id, or the invite itself. Returns the id."""
    if "cachedaemon" in invite:
        invite = hashlib.sha256(parse_invite(invite).token).hexdigest()[:8]
    with _registry(state) as registry:
        registry.cancel_invite(invite.strip())
    return invite.strip()


def rename(state: Path, device: str, name: str) -> str:
    """Returns the old name."""
    with _registry(state) as registry:
        account = registry.rename(device, name.strip())
    if not is_claimed(state):
        _amend_saved_stats(state, account.id, name=name.strip())
    return account.name


def revoke(state: Path, device: str) -> str:
    """Returns what was revoked, in words."""
    with _registry(state) as registry:
        account, uses_left = registry.revoke(device, time.time())
    if is_claimed(state):
        ask(state, "origin", "cut_off", device=account.id)
    else:
        _amend_saved_stats(state, account.id, revoked=True)
    what = f"{account.name} ({account.id})"
    if uses_left:
        what += f", and the invite that it enrolled with (uses left: {uses_left})"
    return what


def forget(state: Path, device: str) -> str:
    """Returns what was forgotten, in words."""
    with _registry(state) as registry:
        account = registry.forget(device)
    if is_claimed(state):
        ask(state, "origin", "cut_off", device=account.id)
    return f"{account.name} ({account.id})"


def change_over(state: Path, devices: Sequence[str]) -> int:
    """Asks these, or all. Returns how many that is."""
    with _registry(state) as registry:
        accounts = list(map(registry.find, devices)) or registry.accounts()
        asked = [each.id for each in accounts if each.role == "device" and not each.revoked]
        registry.ask_to_change_over(asked)
    return len(asked)


_ACTIONS: dict[str, Callable[..., Any]] = {
    action.__name__: action
    for action in (create_invite, open_invites, cancel_invite, rename, revoke, forget, change_over)
}


def administer(state: Path, action: str, arguments: dict[str, Any]) -> Any:
    """Calls one of the above by its name, through the daemon if the state is out of reach."""
    if is_shared(state):
        return ask(state, "origin", "administer", action=action, arguments=arguments)
    return _ACTIONS[action](state, **arguments)


def _amend_saved_stats(state: Path, device: str, **changes: object) -> None:
    """While the origin is stopped, `devices` and `stats` show its last statistics."""
    path = state / SNAPSHOT
    # Statistics that are missing or damaged are shown to nobody.
    with suppress(FileNotFoundError, ValueError, LookupError, TypeError):
        saved = json.loads(path.read_bytes())
        for row in saved["stats"]["devices"]:
            row.update(changes if row["id"] == device else {})
        write_durably(path, json.dumps(saved).encode())


@contextmanager
def _registry(state: Path) -> Iterator[Registry]:
    wait_if_starting(state)
    refuse_other_role(state, "origin")
    refuse_half_restored(state)
    if not (state / FILE_NAME).exists():
        raise _never_started(state)
    with closing(Registry(state)) as registry:
        try:
            yield registry
        except sqlite3.Error as error:
            cause = explain(error, registry.path)
            raise UserError(f"cannot write {registry.path}: {cause}") from None


def _never_started(state: Path) -> UserError:
    return UserError(
        f"no origin has started in {state}; run `{start_command(state, 'origin')}`, "
        "or check --state"
    )
