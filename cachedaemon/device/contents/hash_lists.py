"""Block hashes that this device has seen. A list that is lost is only fetched again."""

import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import suppress

from cachetools import LRUCache
from sqlite_utils import Database

from cachedaemon.protocol.contents import content_id

_MEMORY_BYTES = 2 << 20


class HashLists:
    def __init__(self, db: Database, durable: bool) -> None:
        """A device that shares keeps them on disk, so that its site needs no origin to check."""
        self._db, self._durable = db, durable
        self.known: set[bytes] = {row[0] for row in db.execute("SELECT content FROM hash_lists")}
        """Those on disk."""
        self.changes = 0
        # However long a list is, there is room for it.
        self._recent: LRUCache[bytes, bytes] = LRUCache(
            _MEMORY_BYTES, lambda hashes: min(len(hashes) + 200, _MEMORY_BYTES // 2)
        )

    def get(self, content: bytes, size: int) -> bytes | None:
        if content in self.known and content not in self._recent:
            query, hashes = "SELECT hashes FROM hash_lists WHERE content = ?", None
            with suppress(sqlite3.Error):
                hashes, *_ = self._db.execute(query, [content]).fetchone() or [None]
            if isinstance(hashes, bytes) and content_id(size, hashes) == content:
                self._recent[content] = hashes
            else:
                self.drop([content])
        return self._recent.get(content)

    def add(self, lists: Mapping[bytes, bytes]) -> None:
        self._recent.update(lists)
        if self._durable and lists:
            with suppress(sqlite3.Error):
                with self._db.atomic():
                    self._db.conn.executemany(
                        "REPLACE INTO hash_lists VALUES (?, ?)", lists.items()
                    )
                self.known.update(lists)
                self.changes += 1

    def drop(self, contents: Iterable[bytes]) -> None:
        if gone := self.known.intersection(contents):
            self.known -= gone
            self.changes += 1
            with suppress(sqlite3.Error), self._db.atomic():
                self._db.conn.executemany("DELETE FROM hash_lists WHERE content = ?", zip(gone))
