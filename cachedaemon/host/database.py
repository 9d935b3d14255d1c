"""Opening a versioned SQLite database."""

import os
import sqlite3
from pathlib import Path

from sqlite_utils import Database, Migrations

from cachedaemon.errors import UserError


class DamagedDatabase(UserError):
    pass


def open_database(path: Path, migrations: Migrations) -> Database:
    """Brings the file up to date, and refuses one that a newer release has written.

    A commit is durable when it returns. One thread at a time may use the result.
    """
    os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
    connection = sqlite3.connect(path, timeout=10, check_same_thread=False)
    try:
        return _prepare(Database(connection, execute_plugins=False), path, migrations)
    except BaseException as error:
        connection.close()
        if isinstance(error, sqlite3.Error) and is_damage(error):
            raise DamagedDatabase(f"{path} is damaged ({error}); restore it or remove it") from None
        if isinstance(error, sqlite3.Error):
            raise UserError(f"cannot open {path}: {error}; check its disk") from None
        raise


def open_disposable(path: Path, migrations: Migrations) -> tuple[Database, bool]:
    """For a database that can be rebuilt: a damaged one is set aside. Also says if it was."""
    try:
        database = open_database(path, migrations)
    except DamagedDatabase:
        path.replace(path.with_suffix(".damaged"))
        for suffix in ("-wal", "-shm"):
            Path(f"{path}{suffix}").unlink(missing_ok=True)
        return open_database(path, migrations), True
    return database, False


def is_damage(error: sqlite3.Error) -> bool:
    return type(error) is sqlite3.DatabaseError


def _prepare(database: Database, path: Path, migrations: Migrations) -> Database:
    for pragma in (
        "auto_vacuum = FULL",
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
        raise UserError(f"{path} was written by a newer release; upgrade cachedaemon")
    if migrations.pending(database):
        migrations.apply(database)
    return database
