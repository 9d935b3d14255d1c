"""Opening a versioned SQLite database."""

import os
import shutil
import sqlite3
from collections.abc import Callable
from pathlib import Path

from sqlite_utils import Database, Migrations

from cachedaemon.errors import UserError

_LITTLE_SPACE = 1 << 16


class DamagedDatabase(UserError):
    pass


Check = Callable[[Database], None]


def open_database(
    path: Path, migrations: Migrations, *, exclusive: bool = False, check: Check | None = None
) -> Database:
    """Brings the file up to date, and refuses one that a newer release has written.

    A commit is durable when it returns. One thread at a time may use the result. An `exclusive`
    database admits no other connection, and in return opens on a full disk. `check` raises
    sqlite3.DatabaseError at damage that SQLite itself does not see.
    """
    # Closing a file drops every lock that this process has on it. Another process would then take
    # itself for the last user and delete the log, so a usable file is left to SQLite alone.
    if not os.access(path, os.R_OK | os.W_OK):
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
    connection = sqlite3.connect(path, timeout=10, check_same_thread=False)
    try:
        if exclusive:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE").fetchall()
        database = _prepare(Database(connection, execute_plugins=False), path, migrations)
        if check:
            check(database)
        return database
    except BaseException as error:
        connection.close()
        if is_damage(error):
            raise DamagedDatabase(f"{path} is damaged ({error}); restore it or remove it") from None
        if isinstance(error, sqlite3.Error):
            raise UserError(f"cannot open {path}: {explain(error, path)}") from None
        raise


def lengthen_log(database: Database) -> None:
    """For one that takes many small commits. Each emptying of its log takes syncs."""
    for pragma in ("wal_autocheckpoint = 1000", f"journal_size_limit = {5 << 20}"):
        database.conn.execute(f"PRAGMA {pragma}").fetchall()


def explain(error: sqlite3.Error, path: Path) -> str:
    """The cause, and the mend."""
    if getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY:
        return "another program has locked it; let that finish, or stop it"
    full = shutil.disk_usage(path.parent).free < _LITTLE_SPACE
    return f"{error}; {'its disk is full, so free some space' if full else 'check its disk'}"


def open_disposable(
    path: Path, migrations: Migrations, *, exclusive: bool = False, check: Check | None = None
) -> tuple[Database, bool]:
    """For a database that can be rebuilt: a damaged one is set aside. Also says if it was."""
    try:
        database = open_database(path, migrations, exclusive=exclusive, check=check)
    except DamagedDatabase:
        # The log goes first, or a crash here would leave it to be played into the new file.
        for suffix in ("-wal", "-shm"):
            Path(f"{path}{suffix}").unlink(missing_ok=True)
        path.replace(path.with_suffix(".damaged"))
        return open_database(path, migrations, exclusive=exclusive), True
    return database, False


def is_damage(error: BaseException) -> bool:
    """As against a full or failing disk. Garbled names make our own, fixed, SQL look wrong."""
    if isinstance(error, sqlite3.OperationalError):
        return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) == sqlite3.SQLITE_ERROR
    return type(error) in (sqlite3.DatabaseError, UnicodeDecodeError)


def _prepare(database: Database, path: Path, migrations: Migrations) -> Database:
    if not path.stat().st_size:  # Setting it is a write, for which there may later be no room.
        database.conn.execute("PRAGMA auto_vacuum = FULL")
    for pragma in (
        "journal_mode = WAL",
        "synchronous = FULL",
        # The log counts against a device's allowance for bookkeeping.
        "wal_autocheckpoint = 128",
        "journal_size_limit = 524288",
    ):
        database.conn.execute(f"PRAGMA {pragma}").fetchall()
    (verdict,) = database.conn.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise sqlite3.DatabaseError(" ".join(verdict.split()))
    known = {step.name for step in migrations.pending(Database(memory=True, execute_plugins=False))}
    if any(step.name not in known for step in migrations.applied(database)):
        if migrations.pending(database):  # A newer release would have applied ours first.
            raise sqlite3.DatabaseError("its version is garbled")
        raise UserError(f"{path} was written by a newer release; upgrade cachedaemon")
    if migrations.pending(database):
        migrations.apply(database)
    return database
