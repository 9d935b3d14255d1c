"""The block hashes that a sharing device keeps, so that its site can check files with no origin."""

import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import suppress

from sqlite_utils import Database

from cachedaemon.protocol.manifest import content_id


class HashLists:
    """A list that cannot be saved or read is only fetched again."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self.known: set[bytes] = {row[0] for row in db.execute("SELECT content FROM hash_lists")}
        self.changes = 0
        self._last: tuple[bytes, bytes] = (b"", b"")

    def get(self, content: bytes, size: int) -> bytes | None:
        if content in self.known and self._last[0] != content:
            query, hashes = "SELECT hashes FROM hash_lists WHERE content = ?", None
            with suppress(sqlite3.Error):
                hashes, *_ = self._db.execute(query, [content]).fetchone() or [None]
            if isinstance(hashes, bytes) and content_id(size, hashes) == content:
                self._last = content, hashes
            else:
                self.drop([content])
        return self._last[1] if self._last[0] == content else None

    def add(self, lists: Mapping[bytes, bytes]) -> None:
        with suppress(sqlite3.Error):
            with self._db.atomic():
                self._db.conn.executemany("REPLACE INTO hash_lists VALUES (?, ?)", lists.items())
            self.known.update(lists)
            self.changes += 1

    def drop(self, contents: Iterable[bytes]) -> None:
        if gone := self.known.intersection(contents):
            self.known -= gone
            self.changes += 1
            with suppress(sqlite3.Error), self._db.atomic():
                self._db.conn.executemany("DELETE FROM hash_lists WHERE content = ?", zip(gone))
