"""The origin's copies of upstream files, within a bound. Each is a file of the catalog.

A copy is a file in `fetched/` whose name is never used for other bytes. It is hashed as it arrives,
and synced before its row is written. A file with no row is deleted at the next start.

A path stays listed when its copy makes way or is lost, since devices throw away what leaves the
manifest. It leaves when its upstream says that it is gone, or when the operator confirms that.
"""

import json
import os
import sqlite3
import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice

from msgspec.structs import replace
from sqlite_utils import Database, Migrations

from cachedaemon.host.failures import describe
from cachedaemon.host.storage.database import open_disposable
from cachedaemon.host.storage.durable import sync_folder
from cachedaemon.protocol.contents import content_id
from cachedaemon.protocol.on_demand import published_as
from cachedaemon_origin.catalog.folder_files import FileReader
from cachedaemon_origin.catalog.hashing import hash_parts, parts_of
from cachedaemon_origin.catalog.publisher import Publisher
from cachedaemon_origin.catalog.withdrawals import Withdrawals
from cachedaemon_origin.on_demand.arrival import Arrivals, Body
from cachedaemon_origin.on_demand.freshness import Freshness
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.source import Item, SourceError

MOST_FILES = 50_000
"""Each new file costs every device time in proportion to their number."""
MOST_WITHOUT_COPY = 200_000
"""Listed paths that have no copy. Beyond this, those that lost theirs first leave the catalog."""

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


class Copies:
    """Safe to use from any thread. All but `get`, `all`, `published` and `use` block."""

    def __init__(self, settings: OriginSettings, publisher: Publisher) -> None:
        state, folders = settings.state, [upstream.folder for upstream in settings.upstreams]
        self.limit, self.bytes = settings.source_cache, 0
        self.withdrawals = Withdrawals(publisher.ledger, settings, "fetched ")
        self.is_stopping = False
        self._folder = folder = state / "fetched"
        self._db, _ = open_disposable(state / "fetched.db", migrations)
        self._db.execute("PRAGMA secure_delete = ON")  # An earlier release stored whole URLs.
        self._publisher, self._section = publisher, publisher.section(self, folders)
        self._lock = threading.RLock()
        self._copies: OrderedDict[str, Copy] = OrderedDict()
        """The one that was used longest ago comes first."""
        self._ordering = threading.Lock()  # The event loop takes it, so it never spans any I/O.
        self._without_copy = dict(self._section.part_of(publisher.edition.manifest.entries))
        self._leaving: set[str] = set()
        """Listed paths that their upstream has deleted, or that no upstream covers."""
        self._has_published = False
        self.arrivals = Arrivals(folder, self.limit)
        folder.mkdir(0o700, exist_ok=True)
        strays = set(os.listdir(folder))
        rows = self._db.execute("SELECT * FROM copies ORDER BY used_at").fetchall()
        for path, size, mtime_ns, name, asked, url, headers, checked_at, used_at in rows:
            freshness = Freshness.of(path, _headers(headers), checked_at)
            self._copies[path] = Copy(
                Item(path, size, mtime_ns, name), asked, url, freshness, used_at
            )
            self.bytes += size
            self._without_copy.pop(path, None)
        for name in strays - {copy.item.stamp for copy in self.all()}:
            with suppress(OSError):
                (folder / name).unlink()
        self.drop(*(copy for copy in self.all() if copy.item.stamp not in strays))
        self._make_room()

    def close(self) -> None:
        self.save()
        self._db.close()

    def get(self, path: str) -> Copy | None:
        return self._copies.get(path)

    def all(self) -> list[Copy]:
        with self._ordering:
            return list(self._copies.values())

    def published(self, path: str) -> Copy | None:
        copy = self.get(path)
        return copy if copy and self._publisher.edition.items.get(path) == copy.item else None

    def is_listed(self, path: str) -> bool:
        return path in self._copies or path in self._without_copy

    def paths_without_copy(self, number: int) -> list[str]:
        """Those that are listed with this content."""
        with self._lock:
            return [p for p, entry in self._without_copy.items() if entry.content.number == number]

    def use(self, copy: Copy, now: float) -> None:
        copy.used_at, copy.unsaved = now, True
        with self._ordering, suppress(KeyError):
            self._copies.move_to_end(copy.item.path)

    def keep(
        self,
        asked: str,
        url: str,
        body: Body,
        freshness: Freshness,
        mtime: int,
        used_at: float,
    ) -> None:
        """Stores a download in place of any earlier version, and of the coldest copies."""
        path, file, size, hashes = published_as(asked), body.file, body.size, body.hashes
        try:
            with self._lock:
                old, item = self.get(path), Item(path, size, mtime * 10**9, file.name)
                listed = self._publisher.edition.manifest.entries.get(path)
                is_same = listed and listed.content.id == content_id(size, hashes)
                # The same bytes keep their date, or devices would hear of a change each time.
                if old and is_same and self.published(path):
                    item = old.item
                    file.replace(self._folder / item.stamp)
                elif listed and is_same:
                    item = replace(item, mtime_ns=listed.mtime_ns)
                copy = Copy(item, asked, url, freshness, max(used_at, old.used_at if old else 0))
                sync_folder(self._folder)
                [content] = self._publisher.ledger.record([(item, hashes)])
                self._write([copy])
                body.is_kept = True
                self._section.put(item, content)
                self._without_copy.pop(path, None)
                self._leaving.discard(path)
                with self._ordering:
                    self._copies[path] = copy
                    if used_at:  # Our own checks do not count as use.
                        self._copies.move_to_end(path)
                self.bytes += size - (old.item.size if old else 0)
                if old and old.item != item:
                    (self._folder / old.item.stamp).unlink(missing_ok=True)
                self.withdraw(*self._in_the_way(path))
                self._make_room(spared=copy)
        except (OSError, sqlite3.Error) as error:
            mend = "free some space, or lower --source-cache"
            raise SourceError(f"cannot store {path!r}: {describe(error)}; {mend}") from None

    def drop(self, *copies: Copy) -> None:
        """Frees their room. Their paths stay listed."""
        with self._lock:
            copies = tuple(copy for copy in copies if self.get(copy.item.path) is copy)
            for copy in copies:
                with self._ordering:
                    del self._copies[copy.item.path]
                if entry := self._section.listed(copy.item.path):
                    self._section.put_name(entry)
                    self._without_copy[entry.path] = entry
                self.bytes -= copy.item.size
                with suppress(OSError):
                    (self._folder / copy.item.stamp).unlink()
            if copies:  # A row that stays is dropped at the next start, for lack of its file.
                with suppress(sqlite3.Error), self._db.atomic():
                    paths = ([copy.item.path] for copy in copies)
                    self._db.conn.executemany("DELETE FROM copies WHERE path = ?", paths)

    def withdraw(self, *paths: str) -> None:
        """Takes the paths out of the catalog."""
        with self._lock:
            self.drop(*(copy for path in paths if (copy := self.get(path))))
            for path in paths:
                if self._without_copy.pop(path, None):
                    self._section.remove(path)

    def note_deleted(self, path: str) -> None:
        """It is withdrawn at the next `publish`, unless that is held back."""
        with self._lock:
            if copy := self.get(path):
                self.drop(copy)
            self._leaving.add(path)

    def keep_only(self, covers: Callable[[str], bool]) -> None:
        """The other paths are withdrawn at the next `publish`, unless that is held back."""
        with self._lock:
            self._leaving = {p for p in (*self._copies, *self._without_copy) if not covers(p)}

    def save(self) -> None:
        """Of times and headers. Losing them costs a request to the upstream."""
        with self._lock, suppress(sqlite3.Error):
            if unsaved := [copy for copy in self.all() if copy.unsaved]:
                self._write(unsaved)

    def publish(self, confirmed: bool = False) -> None:
        """Publishes, as one change, all that was kept or dropped. Raises `SourceError`."""
        with self._lock:
            if not (self._publisher.edition.manifest.version or confirmed):
                self.withdrawals.check_first(len(self._copies))
            if not self._has_published:
                self._put_all()
            if self._leaving or self.withdrawals.held:
                listed = self._section.part_of(self._publisher.edition.manifest.entries)
                gone = self._leaving & listed.keys()
                if self.withdrawals.allowed(listed, {}, gone, confirmed) == gone:
                    self.withdraw(*self._leaving)
                    self._leaving = set()
            excess = len(self._without_copy) - MOST_WITHOUT_COPY
            self.withdraw(*islice(self._without_copy, max(excess, 0)))
            self._section.commit()
            self.withdrawals.published()
            self._has_published = True

    def open(self, item: Item) -> FileReader:
        # A copy that is fetched again gets a new inode, so only its size has to stay.
        file = replace(item, path=item.stamp, stamp="")
        return FileReader(self._folder, file, lambda status: str(status.st_size))

    def suspect(self, item: Item) -> None:
        """A copy that was altered must not be hashed anew, and so pass for the upstream's file."""
        if (copy := self.get(item.path)) and copy.item == item:
            self.drop(copy)
            with suppress(SourceError):  # It is tried again at each poll.
                self.publish()

    def _put_all(self) -> None:
        """After a start. Only a copy that the ledger does not know is read."""
        ledger = self._publisher.ledger
        known = ledger.files()
        for copy in self.all():
            if copy.item.path in self._leaving:
                continue
            stamp, content = known.get(copy.item.path, ("", None))
            if self.is_stopping:
                raise SourceError("the origin is stopping")
            if not content or stamp != copy.item.stamp:
                try:
                    with closing(self.open(copy.item)) as reader:
                        hashes = hash_parts(parts_of(reader, copy.item.size))
                except SourceError:
                    self.drop(copy)
                    continue
                [content] = ledger.record([(copy.item, hashes)])
            self._section.put(copy.item, content)

    def _write(self, copies: list[Copy]) -> None:
        with self._db.atomic():
            for copy in copies:
                item, freshness, copy.unsaved = copy.item, copy.freshness, False
                file = item.path, item.size, item.mtime_ns, item.stamp
                answer = copy.asked, copy.url, json.dumps(freshness.headers), freshness.checked_at
                insert = "REPLACE INTO copies VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
                self._db.execute(insert, [*file, *answer, copy.used_at])

    def _in_the_way(self, path: str) -> list[str]:
        """A server may have both `a` and `a/b`, but no device's disk can."""
        names = path.split("/")
        above = ["/".join(names[:count]) for count in range(1, len(names))]
        query = "SELECT path FROM copies WHERE path > ? AND path < ?"
        below = [row[0] for row in self._db.execute(query, [f"{path}/", f"{path}0"])]
        folder = f"{path}/"
        return above + below + [other for other in self._without_copy if other.startswith(folder)]

    def _make_room(self, spared: Copy | None = None) -> None:
        """Drops the copies that were used longest ago, until the rest fit."""
        coldest, size, count = [], self.bytes, len(self._copies)
        with self._ordering:
            for copy in self._copies.values():
                if size <= self.limit and count <= MOST_FILES:
                    break
                if copy is not spared:
                    coldest.append(copy)
                    size, count = size - copy.item.size, count - 1
        self.drop(*coldest)


def _headers(stored: str) -> dict[str, str]:
    try:
        return dict(json.loads(stored))
    except (ValueError, TypeError):
        return {}
