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
SYSTEM_SHARED = Path("/run/cachedaemon")
"""Where a system service has a second admin socket, for the members of its group."""
SYSTEM_CONFIG = Path("/etc")
RESTORING = "restoring"
"""A folder that is in the state from the start of a restore until all of it is on the disk."""

_START_VERBS = {"device": "run", "origin": "origin serve", "relay": "relay"}
_LOCK = "lock"
ROLE_FILE = "role"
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
    used = [place for place in dict.fromkeys(places) if os.path.exists(place / ROLE_FILE)]
    used += [
        SYSTEM_SHARED / role
        for role in roles
        if SYSTEM_STATE / role not in used and os.path.exists(SYSTEM_SHARED / role / ROLE_FILE)
    ]
    return sorted(used, key=lambda place: not (is_shared(place) or is_claimed(place)))


def is_shared(state: Path) -> bool:
    return state.parent == SYSTEM_SHARED


def share(folder: Path, state: Path) -> None:
    """Lets `folder` stand in for `state`, as far as commands can tell."""
    (folder / ROLE_FILE).write_text(f"{role_of(state)}\n")
    (folder / ROLE_FILE).chmod(0o640)


def user_config() -> Path:
    base = Path(os.environ.get("XDG_CONFIG_HOME", ""))
    return base if base.is_absolute() else Path.home() / ".config"


def unused_state(role: str) -> Path:
    """Where a daemon that has never run will keep its state."""
    installed = os.path.exists(SYSTEM_CONFIG / "cachedaemon" / f"{role}.toml")
    return SYSTEM_STATE / role if installed else default_state(role)


def start_command(state: Path, role: str) -> str:
    """Starting a service by hand would make a second identity."""
    unit = f"cachedaemon-{role}.service"
    if state.parent in (SYSTEM_STATE, SYSTEM_SHARED):
        return f"sudo systemctl start cachedaemon-{role}"
    if state == default_state(role) and os.path.exists(user_config() / "systemd/user" / unit):
        return f"systemctl --user start cachedaemon-{role}"
    return f"cachedaemon {_START_VERBS[role]}"


def refuse_hidden_service(roles: tuple[str, ...]) -> None:
    """To an ordinary user, a system service's folder looks as if no daemon had used it."""
    for role in roles:
        if os.path.isdir(SYSTEM_STATE / role) and not os.access(SYSTEM_STATE / role, os.X_OK):
            raise UserError(
                f"the {role} here is a system service; use sudo, or while it runs be in the group "
                f"cachedaemon-{role}, or give --state for your own"
            )


def role_of(state: Path) -> str | None:
    """The role that the folder belongs to; None if no daemon has used it."""
    try:
        role = (state / ROLE_FILE).read_text(errors="replace").strip()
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


def why_not_makeable(folder: Path) -> str | None:
    """Why this process could not make the folder, or take it as it finds it."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not nearest.is_dir():
        return f"{nearest} is not a folder"
    if nearest != folder and not os.access(nearest, os.W_OK | os.X_OK, effective_ids=True):
        return f"{nearest} cannot be written to"
    return None


def refuse_unusable(state: Path, role: str) -> None:
    """What `claim` would refuse, but for a daemon that runs. It makes nothing."""
    # systemd makes the folder of a service before it starts.
    if state.parent != SYSTEM_STATE and (reason := why_not_makeable(state)):
        raise _cannot_keep(state, reason)
    refuse_other_role(state, role)
    refuse_half_restored(state)


def _cannot_keep(state: Path, reason: str | None) -> UserError:
    return UserError(
        f"cannot keep state in {state}: {reason}; give --state a folder that you can write to"
    )


def refuse_half_restored(state: Path) -> None:
    if os.path.exists(state / RESTORING):
        raise UserError(
            f"a restore into {state} has not finished; run `cachedaemon origin restore FILE` again"
        )


def is_claimed(state: Path) -> bool:
    """Whether a daemon holds the folder now."""
    try:
        with open(state / _LOCK, "rb") as lock:
            return not _try_lock(lock.fileno(), fcntl.LOCK_SH)
    except (FileNotFoundError, NotADirectoryError):
        return False


@contextmanager
def claim(state: Path, role: str, *, restoring: bool = False) -> Iterator[None]:
    """Create the folder if need be, and keep every other daemon out of it."""
    # Clients import this module too, and must start quickly.
    from cachedaemon.host.storage.durable import remove_unfinished, sync_folder, write_durably

    try:
        state.mkdir(0o700, parents=True, exist_ok=True)
        _make_private_if_new(state)
        lock = os.open(state / _LOCK, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise _cannot_keep(state, reason) from error
    try:
        _take_lock(lock, state)
        refuse_other_role(state, role)
        if restoring:
            (state / RESTORING).mkdir(0o700, exist_ok=True)
            sync_folder(state)
        else:
            refuse_half_restored(state)
        if role_of(state) is None:
            write_durably(state / ROLE_FILE, f"{role}\n".encode())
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
