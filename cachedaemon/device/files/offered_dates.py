"""The date under which the gateway offers each path.

A client may resume or revalidate by date alone, but a file can change and keep its time, or go back
to an earlier one. So each version of a path gets a later date than the one before it, and that is
on disk before any client sees it. The dates have a database of their own, so that a worker thread
can wait for the disk while the rest of the device goes on.
"""

import asyncio
import hashlib
import sqlite3
from pathlib import Path

from cachetools import LRUCache
from sqlite_utils import Database, Migrations

from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.errors import UserError
from cachedaemon.host.storage.database import open_disposable
from cachedaemon.host.tasks import in_thread
from cachedaemon.protocol.manifest import Entry

# Paths that have left the catalog may come back, so this many are remembered.
_FORMER_PATHS = 50_000
_KEY_BYTES = 8
_IN_MEMORY = 10_000
_QUERY = "SELECT content, date FROM offered_dates WHERE path = ?"

_Offer = tuple[bytes, int]
"""The start of a content's id, and its date."""

migrations = Migrations("dates")


@migrations()
def m001_create(db: Database) -> None:
    db.execute(
        "CREATE TABLE offered_dates (path BLOB NOT NULL UNIQUE, content BLOB NOT NULL,"
        " date INTEGER NOT NULL)"
    )


class OfferedDates:
    def __init__(self, state: Path, records: Database, catalog: ManifestCopy) -> None:
        """`records` has the dates that earlier releases offered, and is only read."""
        self._path, self._records, self._catalog = state / "dates.db", records, catalog
        self._db = self._open() if self._path.exists() else None
        self._saved: LRUCache[bytes, _Offer] = LRUCache(_IN_MEMORY)
        self._lock = asyncio.Lock()

    def close(self) -> None:
        if self._db:
            self._db.close()

    async def of(self, entry: Entry, formerly: bytes = b"") -> int | None:
        """In seconds since 1970. None if the disk fails, and then no date may be offered.
        `formerly` stood for the same bytes in place of their id."""
        path = _key(entry.path)
        if (last := self._saved.get(path)) and _offer(entry, last) == last:
            return last[1]
        try:
            async with self._lock:
                self._saved.pop(path, None)  # A cancelled request may still change the disk.
                earlier = self._records.execute(_QUERY, [path]).fetchone()
                offer = await in_thread(self._save, path, entry, earlier, formerly)
                self._saved[path] = offer
        except (sqlite3.Error, ValueError, OSError, UserError):
            return None
        return offer[1]

    def _open(self) -> Database:
        return open_disposable(self._path, migrations, exclusive=True)[0]

    def _save(self, path: bytes, entry: Entry, earlier: _Offer | None, formerly: bytes) -> _Offer:
        db = self._db = self._db or self._open()
        last = db.execute(_QUERY, [path]).fetchone() or earlier
        if (offer := _offer(entry, last, formerly)) != last:
            with db.atomic():
                insert = "REPLACE INTO offered_dates VALUES (?, ?, ?)"
                serial = db.execute(insert, [path, *offer]).lastrowid or 0
                if serial % (_FORMER_PATHS // 10) == 0:
                    self._forget_oldest(db)
        return offer

    def _forget_oldest(self, db: Database) -> None:
        current = set(map(_key, self._catalog.manifest.entries))
        rows = db.execute("SELECT path FROM offered_dates ORDER BY rowid DESC")
        former = [row for row in rows if row[0] not in current]
        db.conn.executemany("DELETE FROM offered_dates WHERE path = ?", former[_FORMER_PATHS:])


def _offer(entry: Entry, last: _Offer | None, formerly: bytes = b"") -> _Offer:
    content, date = entry.content.id[:_KEY_BYTES], entry.mtime_ns // 10**9
    if last:
        is_same = last[0] in (content, formerly[:_KEY_BYTES])
        date = max(date, int(last[1]) if is_same else int(last[1]) + 1)
    return content, date


def _key(path: str) -> bytes:
    return hashlib.blake2b(path.encode(), digest_size=_KEY_BYTES).digest()
