"""An origin's state as one file: a gzipped tar of its keys, databases and records.

The store and copies of a remote catalog are left out, since they can be made again. Work in
progress is kept in files that have no name, so that a killed process leaves no keys behind.
"""

import fcntl
import io
import json
import os
import shutil
import sqlite3
import tarfile
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import IO

from cachedaemon.errors import UserError
from cachedaemon.host.storage.durable import sync_folder
from cachedaemon.host.storage.state_folder import (
    RESTORING,
    ROLE_FILE,
    claim,
    refuse_half_restored,
    role_of,
)
from cachedaemon_origin.packing.store import forget_lineage

FORMAT = 1
_MARK = "backup.json"
_NEEDED = "registry.db"
_FILES = (
    *("publisher.pem", "tls.pem", "permits.pem", _NEEDED, "catalog.db"),
    *("popularity", "presence", "status-token", "stats.json"),
)
_CLEARED = "cleared"
"""In the folder `RESTORING`, this says that all the earlier files have been moved there."""


def back_up(state: Path, target: Path) -> None:
    """The origin may be running. An earlier backup is replaced only by a whole one."""
    refuse_half_restored(state)
    if role_of(state) != "origin" or not (state / _NEEDED).exists():
        raise UserError(f"{state} holds no origin's state; use sudo, or check --state")
    try:
        with (
            _draft_of(target, state) as draft,
            tarfile.open(fileobj=draft, mode="w:gz", compresslevel=1) as archive,
        ):
            _add(archive, _MARK, io.BytesIO(json.dumps({"format": FORMAT}).encode()))
            for name in _FILES:
                if (state / name).exists():
                    with _steady(state / name, target.parent) as file:
                        _add(archive, name, file)
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise UserError(f"cannot back up to {target}: {cause}; check the path") from error


def restore(source: Path, state: Path, force: bool) -> Path | None:
    """Returns the folder that now holds what it replaced, if anything.

    If this is cut short, nothing uses the state until it has been run again.
    """
    with ExitStack() as stack:
        files = _unpack(source, stack)
        if _records_in(state) and not force and not (state / RESTORING).exists():
            raise UserError(f"{state} has an origin's keys already; add --force to replace them")
        try:
            with claim(state, "origin", restoring=True):
                _clear(state)
                forget_lineage(state / "store")
                _put_in_place(files, state)
                return _finish(state)
        except OSError as error:
            raise UserError(
                f"cannot restore into {state}: {error.strerror}; mend that, and restore again"
            ) from error


def _add(archive: tarfile.TarFile, name: str, file: IO[bytes]) -> None:
    info = tarfile.TarInfo(name)
    info.size, info.mtime, info.mode = file.seek(0, os.SEEK_END), int(time.time()), 0o600
    file.seek(0)
    archive.addfile(info, file)


@contextmanager
def _steady(path: Path, scratch: Path) -> Iterator[IO[bytes]]:
    """A database changes in place, so it is copied. Other files are only ever replaced whole."""
    if path.suffix != ".db":
        with path.open("rb") as file:
            yield file
        return
    descriptor, name = tempfile.mkstemp(prefix=".backup-", dir=scratch)
    with open(descriptor, "rb") as copy:
        with ExitStack() as stack:
            try:
                steady = stack.enter_context(closing(sqlite3.connect(name)))
                steady.execute("PRAGMA journal_mode = OFF").fetchall()  # A journal needs a name.
            finally:
                os.unlink(name)
            stack.enter_context(closing(sqlite3.connect(path))).backup(steady)
        yield copy


@contextmanager
def _draft_of(target: Path, state: Path) -> Iterator[IO[bytes]]:
    """A file that becomes `target` once it is whole.

    Where it cannot do without a name, the name is always the same, so the next backup removes it.
    """
    inside, beside = state / "backup.unfinished", target.parent / f"{target.name}.unfinished"
    with ExitStack() as stack:
        # Backups share those names, so they take turns. Nothing else locks or replaces this file.
        fcntl.flock(stack.enter_context(open(state / ROLE_FILE, "rb")), fcntl.LOCK_EX)
        for path in (inside, beside):
            _discard(path)
            stack.callback(_discard, path)
        try:
            descriptor, named = os.open(target.parent, os.O_TMPFILE | os.O_WRONLY, 0o600), None
        except OSError:  # FAT and NFS have no files without names.
            descriptor, named = os.open(beside, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600), beside
        with open(descriptor, "wb") as draft:
            yield draft
            draft.flush()
            os.fsync(descriptor)
            # A link replaces nothing, so an earlier backup takes a second name and a rename.
            named = named or _link(descriptor, [target, inside, beside])
        if named != target:
            named.replace(target)
    sync_folder(target.parent)


def _link(descriptor: int, paths: list[Path]) -> Path:
    """Gives an open file the first of these names that it can have."""
    # Python follows the link in /proc only if given `src_dir_fd`, which an absolute path ignores.
    source = f"/proc/self/fd/{descriptor}"
    for path in paths[:-1]:
        with suppress(OSError):
            os.link(source, path, src_dir_fd=descriptor)
            return path
    os.link(source, paths[-1], src_dir_fd=descriptor)
    return paths[-1]


def _discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _unpack(source: Path, stack: ExitStack) -> dict[str, IO[bytes]]:
    """Takes only the names that it knows, and all of them before anything is replaced."""
    files: dict[str, IO[bytes]] = {}
    try:
        with tarfile.open(source, "r:gz") as archive:
            for member in archive:
                if member.name in (_MARK, *_FILES) and member.isfile():
                    file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                    shutil.copyfileobj(archive.extractfile(member) or io.BytesIO(), file)
                    file.seek(0)
                    files[member.name] = file
            while archive.fileobj.read(1 << 20):  # The checksum comes last.
                pass
        if json.load(files.pop(_MARK))["format"] > FORMAT:
            raise UserError(f"{source} was written by a newer release; upgrade cachedaemon")
        if _NEEDED not in files:
            raise LookupError(_NEEDED)
    except (OSError, EOFError, zlib.error, tarfile.TarError, ValueError, LookupError, TypeError):
        fault = "is damaged, or is no backup" if os.access(source, os.R_OK) else "cannot be read"
        raise UserError(f"{source} {fault}; give a file from `cachedaemon origin backup`") from None
    return files


def _records_in(state: Path) -> list[Path]:
    """With the logs of the databases."""
    return [path for name in _FILES for path in state.glob(f"{name}*")]


def _clear(state: Path) -> None:
    """Keeps what was there before the first attempt, and drops what an attempt has written."""
    work = state / RESTORING
    cleared = (work / _CLEARED).exists()
    for path in _records_in(state):
        if cleared:
            path.unlink()
        else:
            path.rename(work / path.name)
    sync_folder(work)
    sync_folder(state)
    (work / _CLEARED).touch()
    sync_folder(work)


def _put_in_place(files: dict[str, IO[bytes]], state: Path) -> None:
    for name, file in files.items():
        with open(os.open(state / name, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600), "wb") as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            os.fsync(copy.fileno())
    owner = state.stat()
    for path in state.iterdir() if os.geteuid() == 0 else ():
        os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
    sync_folder(state)


def _finish(state: Path) -> Path | None:
    """One rename ends the restore, and gives the earlier files their lasting place."""
    aside = Path(tempfile.mkdtemp(prefix="replaced-", dir=state))
    (state / RESTORING).replace(aside)
    sync_folder(state)
    (aside / _CLEARED).unlink()
    if any(aside.iterdir()):
        return aside
    aside.rmdir()
    return None
