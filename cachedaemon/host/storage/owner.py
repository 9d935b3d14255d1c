"""Acting as a service's user, for commands that root runs. For anyone else nothing changes."""

import os
import pwd
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def as_owner_of(state: Path) -> Iterator[None]:
    """So that whatever a command creates in a state folder is the daemon's to open."""
    user = owner_of(state)
    # Verbs import as they go, which a user who cannot read this installation could not. Root may
    # stay root then: the only files that a verb creates are SQLite's, which take the owner of
    # their database.
    needed = (state, Path(__file__), Path(os.__file__))
    with acting_as(user if all(may(user, path, os.R_OK) for path in needed) else None):
        yield


def owner_of(path: Path) -> int | None:
    try:
        return path.stat().st_uid
    except OSError:
        return None


def may(user: int | None, path: Path, access: int) -> bool:
    with acting_as(user):
        return os.access(path, access, effective_ids=True)


@contextmanager
def acting_as(user: int | None) -> Iterator[None]:
    if not user or os.geteuid() != 0:
        yield
        return
    own_group, own_groups = os.getegid(), os.getgroups()
    group, groups = user, []
    with suppress(KeyError):
        account = pwd.getpwuid(user)
        group, groups = account.pw_gid, os.getgrouplist(account.pw_name, account.pw_gid)
    try:
        with suppress(OSError):  # The root of a container may be unable to become anyone else.
            os.setgroups(groups)
            os.setegid(group)
            os.seteuid(user)
        yield
    finally:
        with suppress(OSError):
            os.seteuid(0)
            os.setegid(own_group)
            os.setgroups(own_groups)
