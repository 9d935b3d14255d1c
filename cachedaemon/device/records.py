"""The device's database. All of it can be rebuilt, at the price of a refill."""

from pathlib import Path

from sqlite_utils import Database, Migrations

from cachedaemon.host.database import open_disposable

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


def open_records(state: Path) -> tuple[Database, bool]:
    """The database, and whether a damaged one had to be replaced."""
    return open_disposable(state / "device.db", migrations)
