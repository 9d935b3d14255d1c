"""The date under which the gateway offers each path.

A client may resume or revalidate by date alone, but a file can change and keep its time, or go back
to an earlier one. So each version of a path gets a later date than the one before it, and that is
on disk before any client sees it.
"""

import hashlib
import sqlite3

from sqlite_utils import Database

from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.protocol.manifest import Entry

# Paths that have left the catalog may come back, so this many are remembered.
_FORMER_PATHS = 50_000
_KEY_BYTES = 8


class OfferedDates:
    def __init__(self, db: Database, catalog: ManifestCopy) -> None:
        self._db, self._catalog = db, catalog

    def of(self, entry: Entry) -> int | None:
        """In seconds since 1970. None if the disk fails, and then no date may be offered."""
        path, content = _key(entry.path), entry.content.id[:_KEY_BYTES]
        date = entry.mtime_ns // 10**9
        try:
            query = "SELECT content, date FROM offered_dates WHERE path = ?"
            if last := self._db.execute(query, [path]).fetchone():
                date = max(date, int(last[1]) + (last[0] != content))
            if last != (content, date):
                with self._db.atomic():
                    insert = "REPLACE INTO offered_dates VALUES (?, ?, ?)"
                    serial = self._db.execute(insert, [path, content, date]).lastrowid or 0
                    if serial % (_FORMER_PATHS // 10) == 0:
                        self._forget_oldest()
        except (sqlite3.Error, ValueError):
            return None
        return date

    def _forget_oldest(self) -> None:
        current = set(map(_key, self._catalog.manifest.entries))
        rows = self._db.execute("SELECT path FROM offered_dates ORDER BY rowid DESC")
        former = [row for row in rows if row[0] not in current]
        self._db.conn.executemany(
            "DELETE FROM offered_dates WHERE path = ?", former[_FORMER_PATHS:]
        )


def _key(path: str) -> bytes:
    return hashlib.blake2b(path.encode(), digest_size=_KEY_BYTES).digest()
