"""Letting devices in and shutting them out, whether or not the origin is running."""

import time
from contextlib import closing
from pathlib import Path

from cachedaemon.errors import UserError
from cachedaemon.host.admin_client import ask, wait_if_starting
from cachedaemon.host.state import is_claimed, refuse_other_role
from cachedaemon.protocol.invite import format_invite
from cachedaemon_origin.registry import FILE_NAME, Registry

# An origin that is starting knows its address only once it listens.
_START_PATIENCE = 10.0


def create_invite(state: Path, uses: int, lifetime: float) -> str:
    deadline = time.monotonic() + _START_PATIENCE
    with closing(_registry(state)) as registry:
        while (invite := registry.invite(uses, time.time(), lifetime)) is None:
            if not is_claimed(state) or time.monotonic() > deadline:
                raise _never_started(state)
            time.sleep(0.05)
    return format_invite(invite)


def revoke(state: Path, device: str) -> str:
    with closing(_registry(state)) as registry:
        account = registry.revoke(device)
    if is_claimed(state):
        ask(state, "origin", "cut_off", device=account.id)
    return f"{account.name} ({account.id})"


def _registry(state: Path) -> Registry:
    wait_if_starting(state)
    refuse_other_role(state, "origin")
    if not (state / FILE_NAME).exists():
        raise _never_started(state)
    return Registry(state)


def _never_started(state: Path) -> UserError:
    return UserError(
        f"no origin has started in {state}; run `cachedaemon origin serve`, or check --state"
    )
