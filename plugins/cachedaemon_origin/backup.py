"""An origin's state as one file: a gzipped tar of its keys, databases and records.

Copies of a remote catalog are left out, since they can be fetched again.
"""

import io
import json
import os
import shutil
import sqlite3
import tarfile
import tempfile
import time
import zlib
from contextlib import closing
from pathlib import Path

from cachedaemon.errors import UserError
from cachedaemon.host.storage.durable import sync_folder, write_durably
from cachedaemon.host.storage.state_folder import claim, role_of

FORMAT = 1
_MARK = "backup.json"
_NEEDED = "registry.db"
_FILES = (
    *("publisher.pem", "tls.pem", "permits.pem", _NEEDED, "catalog.db"),
    *("popularity", "presence", "status-token", "stats.json"),
)


def back_up(state: Path, target: Path) -> None:
    """The origin may be running. An earlier backup is replaced only by a whole one."""
    if role_of(state) != "origin" or not (state / _NEEDED).exists():
        raise UserError(f"{state} holds no origin's state; use sudo, or check --state")
    try:
        with tempfile.TemporaryDirectory(prefix=".backup-", dir=target.parent) as work:
            draft = Path(work, "backup")
            draft.touch(0o600)
            with tarfile.open(draft, "w:gz", compresslevel=1) as archive:
                mark, info = json.dumps({"format": FORMAT}).encode(), tarfile.TarInfo(_MARK)
                info.size, info.mtime = len(mark), time.time()
                archive.addfile(info, io.BytesIO(mark))
                for name in _FILES:
                    if (state / name).exists():
                        archive.add(_steady_copy(state / name, Path(work, name)), name)
            with draft.open("rb") as written:
                os.fsync(written.fileno())
            draft.replace(target)
        sync_folder(target.parent)
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise UserError(f"cannot back up to {target}: {cause}; check the path") from error


def restore(source: Path, state: Path, force: bool) -> Path | None:
    """Returns the folder that now holds what it replaced, if anything."""
    with tempfile.TemporaryDirectory() as work:
        names = _unpack(source, Path(work))
        with claim(state, "origin"):
            old = [path for name in _FILES for path in state.glob(f"{name}*")]
            if old and not force:
                raise UserError(
                    f"{state} has an origin's keys already; add --force to replace them"
                )
            aside = Path(tempfile.mkdtemp(prefix="replaced-", dir=state)) if old else None
            for path in old:
                path.rename(Path(aside or state, path.name))
            for name in names:
                write_durably(state / name, Path(work, name).read_bytes())
            owner = state.stat()
            for path in state.iterdir() if os.geteuid() == 0 else ():
                os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
    return aside


def _steady_copy(path: Path, copy: Path) -> Path:
    if path.suffix != ".db":
        return Path(shutil.copy(path, copy))
    with closing(sqlite3.connect(path)) as live, closing(sqlite3.connect(copy)) as steady:
        live.backup(steady)
    return copy


def _unpack(source: Path, folder: Path) -> list[str]:
    """Takes only the names that it knows, and all of them before anything is replaced."""
    names = []
    try:
        with tarfile.open(source, "r:gz") as archive:
            for member in archive:
                if member.name in (_MARK, *_FILES) and member.isfile():
                    with (folder / member.name).open("wb") as file:
                        shutil.copyfileobj(archive.extractfile(member) or io.BytesIO(), file)
                    names.append(member.name)
            while archive.fileobj.read(1 << 20):  # The checksum comes last.
                pass
        if json.loads((folder / _MARK).read_bytes())["format"] > FORMAT:
            raise UserError(f"{source} was written by a newer release; upgrade cachedaemon")
        names.index(_NEEDED)
    except (OSError, EOFError, zlib.error, tarfile.TarError, ValueError, LookupError, TypeError):
        fault = "is damaged, or is no backup" if os.access(source, os.R_OK) else "cannot be read"
        raise UserError(f"{source} {fault}; give a file from `cachedaemon origin backup`") from None
    return [name for name in names if name != _MARK]
