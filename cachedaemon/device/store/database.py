"""The device's database. All of it can be rebuilt, at the price of a refill."""

import sqlite3
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path

from sqlite_utils import Database, Migrations

from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.cells.seeds import seed_from
from cachedaemon.errors import PeerError
from cachedaemon.host.storage.database import open_disposable
from cachedaemon.protocol.contents import HASH_BYTES
from cachedaemon.protocol.limits import MAX_FILE_BYTES

migrations = Migrations("device")


@migrations()
def m001_create(db: Database) -> None:
    # `cells` holds the cache of a small content, which would waste most of a file of its own.
    db.execute(
        "CREATE TABLE holdings (content BLOB PRIMARY KEY, size INTEGER NOT NULL,"
        " level INTEGER NOT NULL, cells BLOB)"
    )
    db.execute(
        "CREATE TABLE outputs (path TEXT PRIMARY KEY, content BLOB NOT NULL, stamp TEXT NOT NULL)"
        " WITHOUT ROWID"
    )


@migrations()
def m002_gateway_files(db: Database) -> None:
    # Outputs from before it are not listed, and so count as files that the user got.
    db.execute(
        "CREATE TABLE gateway_files (path TEXT PRIMARY KEY, used_at REAL NOT NULL) WITHOUT ROWID"
    )


@migrations()
def m003_seeds(db: Database) -> None:
    # `former` is `holdings` as it was under an earlier seed. `seeds` has the seed of each, unless
    # that is the one in the identity.
    db.execute(
        "CREATE TABLE former (content BLOB PRIMARY KEY, size INTEGER NOT NULL,"
        " level INTEGER NOT NULL, cells BLOB)"
    )
    db.execute("CREATE TABLE seeds (holder TEXT PRIMARY KEY, seed TEXT NOT NULL)")


@migrations()
def m004_hash_lists(db: Database) -> None:
    db.execute("CREATE TABLE hash_lists (content BLOB PRIMARY KEY, hashes BLOB NOT NULL)")


@migrations()
def m005_offered_dates(db: Database) -> None:
    db.execute(
        "CREATE TABLE offered_dates (path BLOB NOT NULL UNIQUE, content BLOB NOT NULL,"
        " date INTEGER NOT NULL)"
    )


def stored_seed(db: Database, table: str, default: int) -> int:
    row = db.execute("SELECT seed FROM seeds WHERE holder = ?", [table]).fetchone()
    if row is None:
        return default
    try:
        scheme, word = divmod(int(row[0], 16), 1 << 64)
        return seed_from(scheme + 1, word)
    except (TypeError, ValueError, PeerError):
        raise sqlite3.DatabaseError("it holds an impossible seed") from None


def change_seed(db: Database, old: int, new: int) -> None:
    """The holdings become the former ones."""
    with db.atomic():
        db.execute("DELETE FROM former")
        for before, after in (("former", "spare"), ("holdings", "former"), ("spare", "holdings")):
            db.execute(f"ALTER TABLE {before} RENAME TO {after}")
        for table, seed in (("former", old), ("holdings", new)):
            db.execute("REPLACE INTO seeds VALUES (?, ?)", [table, f"{seed:x}"])


def open_records(state: Path) -> tuple[Database, bool]:
    """The database, and whether a damaged one had to be replaced."""
    return open_disposable(state / "device.db", migrations, exclusive=True, check=_check)


def replace_records(db: Database, holdings: Iterable[tuple[bytes, int, int, None]]) -> None:
    """Writes a sound database over a damaged one that is in use, keeping what can be read."""
    with closing(Database(memory=True, execute_plugins=False)) as fresh:
        fresh.execute("PRAGMA auto_vacuum = FULL")
        migrations.apply(fresh)
        with fresh.atomic():
            fresh.conn.executemany("INSERT INTO holdings VALUES (?, ?, ?, ?)", holdings)
            for table in fresh.tables:
                if table.name != "holdings":
                    insert = f"REPLACE INTO [{table.name}] VALUES ({_marks(len(table.columns))})"
                    with suppress(sqlite3.Error):
                        fresh.conn.executemany(insert, db.execute(f"SELECT * FROM [{table.name}]"))
        fresh.conn.backup(db.conn)


def _marks(count: int) -> str:
    return ", ".join("?" * count)


def _check(db: Database) -> None:
    """SQLite keeps no checksums, so a flipped bit can turn into any value."""
    for table in ("holdings", "former"):
        stored_seed(db, table, 0)
        for content, size, level, _ in db.execute(
            f"SELECT content, size, level, typeof(cells) FROM {table}"
        ):
            is_typed = (type(content), type(size), type(level)) == (bytes, int, int)
            if not (
                is_typed
                and len(content) == HASH_BYTES
                and 0 < size <= MAX_FILE_BYTES
                and 0 < level <= FULL_LEVEL
            ):
                raise sqlite3.DatabaseError("it holds impossible values")
    for query, types in (
        ("SELECT path, content, stamp FROM outputs", (str, bytes, str)),
        ("SELECT path, used_at FROM gateway_files", (str, float)),
    ):
        if any(tuple(map(type, row)) != types for row in db.execute(query)):
            raise sqlite3.DatabaseError("it holds impossible values")
