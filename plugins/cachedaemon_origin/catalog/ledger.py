"""What the publisher remembers: which files have been hashed, and which changes it has signed."""

import fcntl
import os
import sqlite3
import threading
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from sqlite_utils import Database, Migrations

from cachedaemon.errors import UserError
from cachedaemon.host.storage.database import lengthen_log, open_disposable
from cachedaemon.protocol.contents import Content, content_id
from cachedaemon_origin.catalog.log import Signed
from cachedaemon_origin.catalog.served import Edition
from cachedaemon_origin.source import SIDE_FOLDER, Item, SourceError

migrations = Migrations("catalog")

_DELETE_UNLESS_NAMED = (
    "DELETE FROM contents WHERE number = :number"
    " AND NOT EXISTS (SELECT 1 FROM files WHERE number = :number)"
)


@migrations()
def m001_create(db: Database) -> None:
    # AUTOINCREMENT never gives a number out twice, so a number means one content for ever.
    db.execute(
        "CREATE TABLE contents (number INTEGER PRIMARY KEY AUTOINCREMENT,"
        " id BLOB NOT NULL UNIQUE, size INTEGER NOT NULL, hashes BLOB NOT NULL)"
    )
    db.execute(
        "CREATE TABLE files (path TEXT PRIMARY KEY, stamp TEXT NOT NULL, number INTEGER NOT NULL)"
        " WITHOUT ROWID"
    )
    db.execute(
        "CREATE TABLE log (base INTEGER PRIMARY KEY, version INTEGER NOT NULL, data BLOB NOT NULL)"
    )
    db.execute("CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL)")


@contextmanager
def sole_publisher(state: Path) -> Iterator[None]:
    """Held by whoever writes the ledger. An edge does not, so `publish` can run beside one."""
    lock = os.open(state, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(
                f"`origin publish`, or an origin without --publisher, is using {state}; "
                "let it finish, or stop it"
            ) from None
        yield
    finally:
        os.close(lock)


class Ledger:
    """Safe to use from any thread."""

    def __init__(self, path: Path) -> None:
        self._db, _ = open_disposable(path, migrations)
        lengthen_log(self._db)
        self._lock = threading.Lock()
        self.hashes = lru_cache(maxsize=64)(self._hashes)

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def files(self) -> dict[str, tuple[str, Content]]:
        """The stamp and content of each hashed path."""
        with self._transaction() as db:
            query = "SELECT path, stamp, number, id, size FROM files JOIN contents USING (number)"
            return {path: (stamp, Content(*rest)) for path, stamp, *rest in db.execute(query)}

    def paths_of(self, number: int) -> list[str]:
        with self._transaction() as db:
            rows = db.execute("SELECT path FROM files WHERE number = ?", [number])
            return [path for (path,) in rows]

    def log(self) -> list[Signed]:
        with self._transaction() as db:
            query = "SELECT base, version, data FROM log ORDER BY version"
            return list(map(Signed._make, db.execute(query)))

    def note(self, name: str) -> str:
        with self._transaction() as db:
            row = db.execute("SELECT value FROM notes WHERE name = ?", [name]).fetchone()
        return str(row[0]) if row else ""

    def set_note(self, name: str, value: str) -> None:
        with self._transaction() as db:
            db.execute("REPLACE INTO notes VALUES (?, ?)", [name, value])

    def last_number(self) -> int:
        with self._transaction() as db:
            row = db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'contents'").fetchone()
        return int(row[0]) if row else 0

    def skip_numbers(self, last: int) -> None:
        """New contents get numbers above `last`."""
        if last > self.last_number():
            with self._transaction() as db:
                db.execute("DELETE FROM sqlite_sequence WHERE name = 'contents'")
                db.execute("INSERT INTO sqlite_sequence VALUES ('contents', ?)", [last])

    def restore(self, edition: Edition, lists: Iterable[tuple[Content, bytes]]) -> None:
        """Replaces all that is remembered with a published edition and its block hashes."""
        entries = edition.manifest.entries
        files = ((p, item.stamp, entries[p].content.number) for p, item in edition.items.items())
        contents = ((c.number, c.id, c.size, hashes) for c, hashes in lists)
        with self._transaction() as db:
            for table in ("contents", "files", "log"):
                db.execute(f"DELETE FROM {table}")
            db.executemany("INSERT INTO contents VALUES (?, ?, ?, ?)", contents)
            db.executemany("INSERT INTO files VALUES (?, ?, ?)", (row for row in files if row[1]))
            db.executemany("INSERT INTO log VALUES (?, ?, ?)", edition.log)

    def record(self, hashed: Sequence[tuple[Item, bytes]]) -> list[Content]:
        """Stores each file's block hashes, and returns its content.

        It does not wait for the disk. The next `publish` does, for all that came before it, and
        until then a power cut only means hashing the files again.
        """
        contents = []
        with self._transaction(is_synced=False) as db:
            for item, hashes in hashed:
                digest = content_id(item.size, hashes)
                db.execute(
                    "INSERT INTO contents (id, size, hashes) VALUES (?, ?, ?) ON CONFLICT (id)"
                    " DO UPDATE SET hashes = excluded.hashes",
                    [digest, item.size, hashes],
                )
                query = "SELECT number FROM contents WHERE id = ?"
                (number,) = db.execute(query, [digest]).fetchone()
                db.execute("REPLACE INTO files VALUES (?, ?, ?)", [item.path, item.stamp, number])
                contents.append(Content(number, digest, item.size))
        return contents

    def forget_parts(self, names: Iterable[str]) -> None:
        """Of packs and recipes, by their ids in hex."""
        with self._transaction() as db:
            for path in (f"{SIDE_FOLDER}/{name}" for name in names):
                if row := db.execute("SELECT number FROM files WHERE path = ?", [path]).fetchone():
                    db.execute("DELETE FROM files WHERE path = ?", [path])
                    db.execute(_DELETE_UNLESS_NAMED, {"number": row[0]})

    def publish(
        self,
        added: Sequence[Signed],
        oldest: int,
        removed: Iterable[str],
        unnamed: list[int],
        published: Container[int],
    ) -> None:
        """Adds to the log, which then begins at version `oldest`, and forgets paths and the
        contents they had."""
        with self._transaction() as db:
            # An index changes no format, so it needs no migration, which older releases refuse.
            db.execute("CREATE INDEX IF NOT EXISTS files_by_number ON files (number)")
            db.executemany("REPLACE INTO log VALUES (?, ?, ?)", added)
            db.execute("DELETE FROM log WHERE base > 0 AND base < ?", [oldest])
            db.executemany("DELETE FROM files WHERE path = ?", ([path] for path in removed))
            if not added[-1].base:  # With a whole manifest, also those that were never published.
                query = "SELECT number FROM contents WHERE number NOT IN (SELECT number FROM files)"
                unnamed = [number for (number,) in db.execute(query) if number not in published]
            db.executemany(_DELETE_UNLESS_NAMED, ({"number": number} for number in unnamed))

    def _hashes(self, content: Content) -> bytes:
        with self._transaction() as db:
            row = db.execute("SELECT hashes FROM contents WHERE id = ?", [content.id]).fetchone()
        if row is None:
            raise SourceError("the file is no longer published")
        return bytes(row[0])

    @contextmanager
    def _transaction(self, is_synced: bool = True) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock:
                self._db.conn.execute(f"PRAGMA synchronous = {'FULL' if is_synced else 'NORMAL'}")
                with self._db.atomic():
                    yield self._db.conn
        except sqlite3.Error as error:
            raise SourceError(
                f"cannot use the catalog's database: {error}; check its disk"
            ) from None
