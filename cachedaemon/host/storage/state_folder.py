"""State folders. Each belongs to one role for good, and to one daemon at a time."""

import fcntl
import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cachedaemon.errors import UserError

ROLES = ("device", "origin", "relay")
SYSTEM_STATE = Path("/var/lib/cachedaemon")

_LOCK = "lock"
_ROLE = "role"
# `is_claimed` holds the lock for an instant, which must not pass for a second daemon.
_LOCK_ATTEMPTS = 20
_LOCK_PAUSE = 0.025


def default_state(role: str) -> Path:
    """Where a daemon keeps its state unless told. Roles differ, so they can share a machine."""
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    base = Path(os.environ.get("XDG_STATE_HOME", ""))
    if not base.is_absolute():
        base = Path.home() / ".local" / "state"
    return base / "cachedaemon" / role


def find_states(roles: tuple[str, ...]) -> list[Path]:
    """The default folders that these roles have used, those with a running daemon first."""
    places = [default_state(role) for role in roles]
    if not os.environ.get("STATE_DIRECTORY"):
        places += [SYSTEM_STATE / role for role in roles]
    used = [place for place in dict.fromkeys(places) if os.path.exists(place / _ROLE)]
    return sorted(used, key=lambda place: not is_claimed(place))


def refuse_hidden_service(roles: tuple[str, ...]) -> None:
    """To an ordinary user, a system service's folder looks as if no daemon had used it."""
    for role in roles:
        if os.path.isdir(SYSTEM_STATE / role) and not os.access(SYSTEM_STATE / role, os.X_OK):
            raise UserError(
                f"the {role} here is a system service; use sudo, or give --state for your own"
            )


def role_of(state: Path) -> str | None:
    """The role that the folder belongs to; None if no daemon has used it."""
    try:
        role = (state / _ROLE).read_text(errors="replace").strip()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return role if role in ROLES else None


def refuse_other_role(state: Path, role: str) -> None:
    owner = role_of(state)
    if owner not in (None, role):
        raise UserError(
            f"{state} holds the state of the {owner}, not of the {role}; "
            f"give --state the {role}'s own folder"
        )


def is_claimed(state: Path) -> bool:
    """Whether a daemon holds the folder now."""
    try:
        with open(state / _LOCK, "rb") as lock:
            return not _try_lock(lock.fileno(), fcntl.LOCK_SH)
    except (FileNotFoundError, NotADirectoryError):
        return False


@contextmanager
def claim(state: Path, role: str) -> Iterator[None]:
    """Create the folder if need be, and keep every other daemon out of it."""
    # Clients import this module too, and must start quickly.
    from cachedaemon.host.storage.durable import remove_unfinished, sync_folder, write_durably

    try:
        state.mkdir(0o700, parents=True, exist_ok=True)
        _make_private_if_new(state)
        lock = os.open(state / _LOCK, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise UserError(
            f"cannot keep state in {state}: {reason}; give --state a folder that you can write to"
        ) from error
    try:
        _take_lock(lock, state)
        refuse_other_role(state, role)
        if role_of(state) is None:
            write_durably(state / _ROLE, f"{role}\n".encode())
            if os.access(state.parent, os.R_OK):
                sync_folder(state.parent)
        remove_unfinished(state)
        yield
    finally:
        os.close(lock)


def _make_private_if_new(state: Path) -> None:
    """A folder that others already use, or are meant to, keeps its permissions."""
    status = state.stat()
    ours = status.st_uid == os.geteuid() and not status.st_mode & stat.S_ISVTX
    if ours and not any(state.iterdir()):
        state.chmod(0o700)


def _take_lock(lock: int, state: Path) -> None:
    for _ in range(_LOCK_ATTEMPTS):
        if _try_lock(lock, fcntl.LOCK_EX):
            return
        time.sleep(_LOCK_PAUSE)
    raise UserError(f"another daemon is already using {state}; stop it, or give another --state")


def _try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
