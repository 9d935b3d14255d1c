"""Which files of the output folder we put there, and which of those only the gateway wanted."""

import sqlite3
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from sqlite_utils import Database

from cachedaemon.device.store.stamps import size_in


class Delivered(NamedTuple):
    content: bytes
    stamp: str


class Records(Mapping[str, Delivered]):
    def __init__(self, db: Database) -> None:
        self.bytes = self.gateway_bytes = self.changes = 0
        self.gateway: dict[str, float] = {}
        """When each file that only the gateway fetched was last read, the longest ago first.
        A file that is not here is never given up."""
        self._db = db
        self._records: dict[str, Delivered] = {}
        self._by_content: dict[bytes, str] = {}
        self._twins: dict[bytes, set[str]] = {}
        """The further paths of a content that has several."""
        self._by_folded: dict[str, str] = {}
        self._unsaved: set[str] = set()
        for path, content, stamp in db.execute("SELECT path, content, stamp FROM outputs"):
            self.note(path, Delivered(content, stamp))
        for path, used_at in db.execute("SELECT path, used_at FROM gateway_files ORDER BY used_at"):
            if path in self._records:
                self.note_gateway(path, used_at)
        self._unsaved.clear()

    def __getitem__(self, path: str) -> Delivered:
        return self._records[path]

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def contents(self) -> Iterable[bytes]:
        return self._by_content.keys()

    def paths_with(self, content: bytes) -> Iterator[str]:
        if content in self._by_content:
            yield self._by_content[content]
            yield from self._twins.get(content, ())

    def in_other_case(self, path: str) -> str | None:
        other = self._by_folded.get(path.casefold())
        return other if other != path and other in self._records else None

    def note(self, path: str, record: Delivered | None) -> None:
        if not record:
            self.keep(path)
        growth = -self._size(path)
        if old := self._records.pop(path, None):
            self._unlist(path, old.content)
        if record:
            self._records[path], self._by_folded[path.casefold()] = record, path
            if self._by_content.setdefault(record.content, path) != path:
                self._twins.setdefault(record.content, set()).add(path)
        growth += self._size(path)
        self.bytes += growth
        self.changes += 1
        if path in self.gateway:
            self.gateway_bytes += growth
        self._unsaved.add(path)

    def note_gateway(self, path: str, used_at: float | None = None) -> None:
        self.keep(path)
        self.gateway[path] = time.time() if used_at is None else used_at
        self.gateway_bytes += self._size(path)
        self._unsaved.add(path)

    def keep(self, path: str) -> bool:
        """From now on the file is never given up. Says whether that is news."""
        if path not in self.gateway:
            return False
        del self.gateway[path]
        self.gateway_bytes -= self._size(path)
        self._unsaved.add(path)
        return True

    def save(self) -> bool:
        """A lost record costs nothing: the file is hashed, and at worst taken for the user's.
        Only after `keep` does the answer matter."""
        if not self._unsaved:
            return True
        try:
            with self._db.atomic():
                for path in self._unsaved:
                    self._write(path)
        except sqlite3.Error:
            return False
        self._unsaved.clear()
        return True

    def _unlist(self, path: str, content: bytes) -> None:
        twins = self._twins.get(content, set())
        if path in twins:
            twins.remove(path)
        elif twins:
            self._by_content[content] = twins.pop()
        else:
            del self._by_content[content]
        if not twins:
            self._twins.pop(content, None)

    def _write(self, path: str) -> None:
        if record := self._records.get(path):
            self._db.execute("REPLACE INTO outputs VALUES (?, ?, ?)", [path, *record])
        else:
            self._db.execute("DELETE FROM outputs WHERE path = ?", [path])
        if path in self.gateway:
            self._db.execute("REPLACE INTO gateway_files VALUES (?, ?)", [path, self.gateway[path]])
        else:
            self._db.execute("DELETE FROM gateway_files WHERE path = ?", [path])

    def _size(self, path: str) -> int:
        return size_in(record.stamp) if (record := self._records.get(path)) else 0
