"""The origin's copies of upstream files, within a bound. They are its catalog.

A copy is a file in `fetched/`, named for its path and its bytes, so it never changes. It is synced
before its row is written, and a file with no row is deleted at the next start.
"""

import hashlib
import json
import os
import sqlite3
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace
from sqlite_utils import Database, Migrations

from cachedaemon.host.failures import describe
from cachedaemon.host.storage.database import open_disposable
from cachedaemon.host.storage.durable import sync_folder
from cachedaemon.host.storage.file_calls import stamp_of
from cachedaemon.protocol.on_demand import published_as
from cachedaemon_origin.catalog.folder_files import FileReader
from cachedaemon_origin.on_demand.freshness import Freshness
from cachedaemon_origin.source import Changed, Item, Listing, SourceError

MOST_FILES = 50_000
"""Each new file costs the origin and every device time in proportion to their number."""

migrations = Migrations("fetched")


@migrations()
def m001_create(db: Database) -> None:
    db.execute(
        "CREATE TABLE copies (path TEXT PRIMARY KEY, size INTEGER NOT NULL,"
        " mtime_ns INTEGER NOT NULL, name TEXT NOT NULL, asked TEXT NOT NULL, url TEXT NOT NULL,"
        " headers TEXT NOT NULL, checked_at REAL NOT NULL, used_at REAL NOT NULL) WITHOUT ROWID"
    )


@dataclass(eq=False)
class Copy:
    item: Item
    """Its stamp is the name of its file."""
    asked: str
    """For a folder's page, this differs from its path."""
    url: str
    freshness: Freshness
    used_at: float
    unsaved: bool = False


@contextmanager
def open_copies(state: Path, limit: int) -> Iterator["Copies"]:
    db, _ = open_disposable(state / "fetched.db", migrations)
    with closing(db):
        copies = Copies(state / "fetched", db, limit)
        try:
            yield copies
        finally:
            copies.save()


class Copies:
    """A `Source`. Safe to use from any thread; all but `get` and `all` block."""

    rescan_seconds = 3600.0

    def __init__(self, folder: Path, db: Database, limit: int) -> None:
        self.limit, self.bytes = limit, 0
        self._folder, self._db = folder, db
        self._lock = threading.RLock()
        self._copies: dict[str, Copy] = {}
        self._arriving = 0
        folder.mkdir(0o700, exist_ok=True)
        strays = set(os.listdir(folder))
        rows = db.execute("SELECT * FROM copies").fetchall()
        for path, size, mtime_ns, name, asked, url, headers, checked_at, used_at in rows:
            freshness = Freshness.of(path, _headers(headers), checked_at)
            self._copies[path] = Copy(
                Item(path, size, mtime_ns, name), asked, url, freshness, used_at
            )
            self.bytes += size
        for name in strays - {copy.item.stamp for copy in self.all()}:
            with suppress(OSError):
                (folder / name).unlink()
        self.drop(*(copy for copy in self.all() if copy.item.stamp not in strays))
        self.drop(*self._coldest())

    def get(self, path: str) -> Copy | None:
        return self._copies.get(path)

    def all(self) -> list[Copy]:
        return list(self._copies.values())

    def keep(
        self,
        asked: str,
        url: str,
        parts: Iterable[bytes],
        freshness: Freshness,
        mtime: int,
        used_at: float,
    ) -> None:
        """Stores a download in place of any earlier version, and of the coldest copies."""
        path = published_as(asked)
        try:
            with self._download(path, parts) as (temporary, name, size), self._lock:
                old = self.get(path)
                # The same bytes keep their date, or devices would hear of a change each time.
                is_same = old and old.item.stamp == name
                item = old.item if old and is_same else Item(path, size, mtime * 10**9, name)
                copy = Copy(item, asked, url, freshness, max(used_at, old.used_at if old else 0))
                temporary.replace(self._folder / name)
                sync_folder(self._folder)
                try:
                    self._write([copy])
                except sqlite3.Error:
                    if not is_same:
                        (self._folder / name).unlink()
                    raise
                self._copies[path] = copy
                self.bytes += size - (old.item.size if old else 0)
                if old and not is_same:
                    (self._folder / old.item.stamp).unlink(missing_ok=True)
                self.drop(*self._in_the_way(path))
                self.drop(*self._coldest(spared=copy))
        except (OSError, sqlite3.Error) as error:
            mend = "free some space, or lower --source-cache"
            raise SourceError(f"cannot store {path!r}: {describe(error)}; {mend}") from None

    def drop(self, *copies: Copy) -> None:
        with self._lock:
            copies = tuple(copy for copy in copies if self.get(copy.item.path) is copy)
            for copy in copies:
                del self._copies[copy.item.path]
                self.bytes -= copy.item.size
                with suppress(OSError):
                    (self._folder / copy.item.stamp).unlink()
            if copies:  # A row that stays is dropped at the next start, for lack of its file.
                with suppress(sqlite3.Error), self._db.atomic():
                    paths = ([copy.item.path] for copy in copies)
                    self._db.conn.executemany("DELETE FROM copies WHERE path = ?", paths)

    def save(self) -> None:
        """Of times and headers. Losing them costs a request to the upstream."""
        with self._lock, suppress(sqlite3.Error):
            if unsaved := [copy for copy in self.all() if copy.unsaved]:
                self._write(unsaved)

    def scan(self, memo: str, thorough: bool) -> Listing:
        with self._lock:
            return Listing([copy.item for copy in self.all()])

    def open(self, item: Item) -> FileReader:
        def discard() -> None:
            if (copy := self.get(item.path)) and copy.item.stamp == item.stamp:
                self.drop(copy)

        try:
            return _Reader(self._folder, item, discard)
        except Changed:
            discard()
            raise

    def watch(self, changed: Callable[[], None]) -> AbstractContextManager[object]:
        return nullcontext()

    def read_side(self, name: str) -> None:
        return None

    def write_side(self, name: str, data: bytes) -> None:
        raise SourceError("a catalog that is fetched on demand has no edges")

    def remove_side(self, name: str) -> None:
        self.write_side(name, b"")

    @contextmanager
    def _download(self, path: str, parts: Iterable[bytes]) -> Iterator[tuple[Path, str, int]]:
        digest, size = hashlib.sha256(path.encode() + b"\0"), 0
        descriptor, temporary = tempfile.mkstemp(dir=self._folder)
        try:
            with open(descriptor, "wb") as file:
                for part in parts:
                    with self._lock:
                        size, self._arriving = size + len(part), self._arriving + len(part)
                    if self._arriving > self.limit:
                        mend = "try again, or raise --source-cache"
                        raise SourceError(f"other downloads leave no room for {path!r}; {mend}")
                    file.write(part)
                    digest.update(part)
                file.flush()
                os.fsync(descriptor)
            yield Path(temporary), digest.hexdigest(), size
        finally:
            Path(temporary).unlink(missing_ok=True)
            with self._lock:
                self._arriving -= size

    def _write(self, copies: list[Copy]) -> None:
        with self._db.atomic():
            for copy in copies:
                item, freshness, copy.unsaved = copy.item, copy.freshness, False
                file = item.path, item.size, item.mtime_ns, item.stamp
                answer = copy.asked, copy.url, json.dumps(freshness.headers), freshness.checked_at
                insert = "REPLACE INTO copies VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
                self._db.execute(insert, [*file, *answer, copy.used_at])

    def _in_the_way(self, path: str) -> list[Copy]:
        """A server may have both `a` and `a/b`, but no device's disk can."""
        names = path.split("/")
        above = ["/".join(names[:count]) for count in range(1, len(names))]
        query = "SELECT path FROM copies WHERE path > ? AND path < ?"
        below = [row[0] for row in self._db.execute(query, [f"{path}/", f"{path}0"])]
        return [copy for other in above + below if (copy := self.get(other))]

    def _coldest(self, spared: Copy | None = None) -> Iterator[Copy]:
        """Those that must go for the rest to fit."""
        size, count = self.bytes, len(self._copies)
        is_over = size > self.limit or count > MOST_FILES
        for copy in sorted(self.all(), key=lambda copy: copy.used_at) if is_over else ():
            if (size > self.limit or count > MOST_FILES) and copy is not spared:
                size, count = size - copy.item.size, count - 1
                yield copy


class _Reader(FileReader):
    def __init__(self, folder: Path, item: Item, discard: Callable[[], None]) -> None:
        super().__init__(folder, replace(item, path=item.stamp, stamp=""), stamp_of)
        self.discard = discard

    def check(self) -> None:
        """A copy that was altered must not be hashed anew, and so pass for the upstream's file."""
        if os.fstat(self.descriptor).st_size != self._size:
            raise Changed(f"{self._path} has been altered")


def _headers(stored: str) -> dict[str, str]:
    try:
        return dict(json.loads(stored))
    except (ValueError, TypeError):
        return {}
