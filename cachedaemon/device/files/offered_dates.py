"""The date under which the gateway offers each path.

A client may resume or revalidate by date alone, but a file can change and keep its time, or go back
to an earlier one. So each version of a path gets a later date than the one before it, and that is
on disk before any client sees it. The dates have a database of their own, so that a worker thread
can wait for the disk while the rest of the device goes on.
"""

import hashlib
import sqlite3
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cachetools import LRUCache
from sqlite_utils import Database, Migrations

from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.errors import UserError
from cachedaemon.host.storage.database import open_disposable
from cachedaemon.host.tasks import Signal, in_thread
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


@dataclass(eq=False)
class _Asked:
    path: bytes
    entry: Entry
    formerly: bytes
    earlier: _Offer | None = None
    offer: _Offer | None = None
    is_settled: bool = False


class OfferedDates:
    def __init__(self, state: Path, records: Database, catalog: ManifestCopy) -> None:
        """`records` has the dates that earlier releases offered, and is only read."""
        self._path, self._records, self._catalog = state / "dates.db", records, catalog
        self._db = self._open() if self._path.exists() else None
        self._saved: LRUCache[bytes, _Offer] = LRUCache(_IN_MEMORY)
        self._asked: list[_Asked] = []
        self._is_saving, self._has_saved = False, Signal()

    def close(self) -> None:
        if self._db:
            self._db.close()

    async def of(self, entry: Entry, formerly: bytes = b"") -> int | None:
        """In seconds since 1970. None if the disk fails, and then no date may be offered.
        `formerly` stood for the same bytes in place of their id."""
        path = _key(entry.path)
        if (last := self._saved.get(path)) and _offer(entry, last) == last:
            return last[1]
        self._asked.append(asked := _Asked(path, entry, formerly))
        # One request saves for all that wait, so that they share a sync, and go on together.
        while self._is_saving and not asked.is_settled:
            await self._has_saved.next().wait()
        if not asked.is_settled:
            self._is_saving = True
            try:
                await self._settle()
            finally:
                self._is_saving = False
                self._has_saved.fire()
        return asked.offer[1] if asked.offer else None

    async def _settle(self) -> None:
        batch = list(self._asked)
        with suppress(sqlite3.Error, ValueError, OSError, UserError):
            for each in batch:
                self._saved.pop(each.path, None)  # A cancelled request may still change the disk.
                each.earlier = self._records.execute(_QUERY, [each.path]).fetchone()
            for each, offer in zip(batch, await in_thread(self._save, batch), strict=True):
                self._saved[each.path] = each.offer = offer
        del self._asked[: len(batch)]
        for each in batch:
            each.is_settled = True

    def _open(self) -> Database:
        return open_disposable(self._path, migrations, exclusive=True)[0]

    def _save(self, batch: list[_Asked]) -> list[_Offer]:
        db = self._db = self._db or self._open()
        offers, is_time_to_forget = [], False
        with db.atomic():
            for each in batch:
                last = db.execute(_QUERY, [each.path]).fetchone() or each.earlier
                offers.append(offer := _offer(each.entry, last, each.formerly))
                if offer != last:
                    insert = "REPLACE INTO offered_dates VALUES (?, ?, ?)"
                    serial = db.execute(insert, [each.path, *offer]).lastrowid or 0
                    is_time_to_forget |= serial % (_FORMER_PATHS // 10) == 0
            if is_time_to_forget:
                self._forget_oldest(db)
        return offers

    def _forget_oldest(self, db: Database) -> None:
        """It walks the catalog, so it waits until the dates outnumber that."""
        entries = self._catalog.manifest.entries
        (count,) = db.execute("SELECT count(*) FROM offered_dates").fetchone()
        if count > len(entries) + _FORMER_PATHS:
            current = set(map(_key, entries))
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
