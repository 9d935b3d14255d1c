"""The origin's copies of upstream files, within a bound. Each is a file of the catalog.

A copy is a file in `fetched/` whose name is never used for other bytes. It is hashed as it arrives,
and synced before its row is written. A file with no row is deleted at the next start.

A path stays listed when its copy makes way or is lost, since devices throw away what leaves the
manifest. It leaves when its upstream says that it is gone, or when the operator confirms that.
"""

import json
import math
import os
import sqlite3
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Container, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import chain, islice

from msgspec.structs import replace
from sqlite_utils import Database, Migrations

from cachedaemon.host.failures import describe
from cachedaemon.host.storage.database import lengthen_log, open_disposable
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

MOST_WITHOUT_COPY = 200_000
"""Listed paths that have no copy. Beyond this, those that lost theirs first leave the catalog."""
# On a disk that is short of room, copies leave this part of what they could take, up to a bound.
_SPARED_PART, _MOST_SPARED_BYTES, _MOST_SPARED_INODES = 10, 2 << 30, 10_000
_HASHED_TOGETHER, _FILES_JUDGED_A_SECOND = 1000, 5000

migrations = Migrations("fetched")


@migrations()
def m001_create(db: Database) -> None:
    db.execute(
        "CREATE TABLE copies (path TEXT PRIMARY KEY, size INTEGER NOT NULL,"
        " mtime_ns INTEGER NOT NULL, name TEXT NOT NULL, asked TEXT NOT NULL, url TEXT NOT NULL,"
        " headers TEXT NOT NULL, checked_at REAL NOT NULL, used_at REAL NOT NULL) WITHOUT ROWID"
    )


@dataclass(eq=False, slots=True)
class Copy:
    item: Item
    """Its stamp is the name of its file."""
    asked: str
    """For a folder's page, this differs from its path."""
    url: str
    freshness: Freshness
    used_at: float
    unsaved: bool = False


@dataclass(eq=False)
class _Newcomer:
    """A download that is to become a copy."""

    copy: Copy
    body: Body
    settled: threading.Event = field(default_factory=threading.Event)
    failure: str | None = None


class Copies:
    """Safe to use from any thread. All but `get`, `all`, `published` and `use` block."""

    def __init__(self, settings: OriginSettings, publisher: Publisher) -> None:
        state, folders = settings.state, [upstream.folder for upstream in settings.upstreams]
        self.limit, self.bytes = settings.source_cache, 0
        self.withdrawals = Withdrawals(publisher.ledger, settings, "fetched ")
        self.is_stopping = False
        self._folder = folder = state / "fetched"
        self._db, _ = open_disposable(state / "fetched.db", migrations)
        lengthen_log(self._db)
        self._db.execute("PRAGMA secure_delete = ON")  # An earlier release stored whole URLs.
        self._publisher, self._section = publisher, publisher.section(self, folders, is_quiet=True)
        self._lock = threading.RLock()
        self._copies: OrderedDict[str, Copy] = OrderedDict()
        """The one that was used longest ago comes first."""
        self._ordering = threading.Lock()  # The event loop takes it, so it never spans any I/O.
        self._without_copy = dict(self._section.part_of(publisher.edition.manifest.entries))
        self._leaving: set[str] = set()
        """Listed paths that their upstream has deleted, or that no upstream covers."""
        self._has_published = False
        self._newcomers: list[_Newcomer] = []
        self._judged_at = -math.inf
        self.arrivals = Arrivals(folder, self.limit)
        self.arrivals.make_room = self.make_way
        self.arrivals.could_hold = lambda size: self._lacking(size)[0] <= self.bytes
        folder.mkdir(0o700, exist_ok=True)
        strays = set(os.listdir(folder))
        shared: dict[str, str] = {}  # Most headers of one copy are those of many others.
        rows = self._db.execute("SELECT * FROM copies ORDER BY used_at")
        for path, size, mtime_ns, name, asked, url, headers, checked_at, used_at in rows:
            if listed := self._without_copy.pop(path, None):
                path = listed.path
            freshness = Freshness.of(path, _headers(headers, shared), checked_at)
            item = Item(path, size, mtime_ns, name)
            self._copies[path] = Copy(
                item, path if asked == path else asked, url, freshness, used_at
            )
            self.bytes += size
        self._without_copy = dict(self._without_copy)  # A dictionary does not shrink by itself.
        for name in strays - {copy.item.stamp for copy in self.all()}:
            with suppress(OSError):
                (folder / name).unlink()
        self.drop(*(copy for copy in self.all() if copy.item.stamp not in strays))
        self._drop_coldest(self.bytes - self.limit)
        self.make_way(0)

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
        entries = map(self._without_copy.get, self._publisher.ledger.paths_of(number))
        return [entry.path for entry in entries if entry and entry.content.number == number]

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
        """Stores a download in place of any earlier version, and of the coldest copies.

        Whoever comes first stores and publishes all that are waiting, so that they share the syncs.
        """
        item = Item(published_as(asked), body.size, mtime * 10**9, body.file.name)
        new = _Newcomer(Copy(item, asked, url, freshness, used_at), body)
        with self._ordering:
            self._newcomers.append(new)
            is_first = len(self._newcomers) == 1
        if is_first:
            with self._lock:
                self._keep_waiting()
        new.settled.wait()
        if new.failure:
            raise SourceError(f"cannot store {item.path!r}: {new.failure}")

    def renew(self, copy: Copy, freshness: Freshness) -> None:
        """The upstream has vouched for it again, perhaps with other headers for clients."""
        old, copy.freshness, copy.unsaved = copy.freshness, freshness, True
        if old.for_clients != freshness.for_clients:
            with self._lock:
                if self.get(copy.item.path) is copy and (e := self._section.listed(copy.item.path)):
                    self._section.put(copy.item, e.content, freshness.for_clients)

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
                with suppress(sqlite3.Error), self._transaction():
                    paths = ([copy.item.path] for copy in copies)
                    self._db.conn.executemany("DELETE FROM copies WHERE path = ?", paths)

    def make_way(self, size: int) -> None:
        """Drops the coldest copies, if the disk is too full for that many more bytes."""
        if any(self._lacking(size)):
            with self._lock:
                self._drop_coldest(*self._lacking(size))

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
        self.make_way(0)  # Other programs fill disks too.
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
            # Judging walks the catalog, so what is held back is not judged anew at each miss.
            rested_at = self._judged_at + len(self._copies) / _FILES_JUDGED_A_SECOND
            is_due = confirmed or time.monotonic() > rested_at
            if is_due if self.withdrawals.held else self._leaving:
                self._judged_at = time.monotonic()
                listed = self._section.part_of(self._publisher.edition.manifest.entries)
                gone = self._leaving & listed.keys()
                if self.withdrawals.allowed(listed, {}, gone, confirmed) == gone:
                    self.withdraw(*self._leaving)
                    self._leaving = set()
            excess = len(self._without_copy) - MOST_WITHOUT_COPY
            self.withdraw(*islice(self._without_copy, max(excess, 0)))
            if excess := self._section.excess:
                with self._ordering:
                    coldest = list(islice(chain(self._without_copy, self._copies), excess))
                self.withdraw(*coldest)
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

    def _keep_waiting(self) -> None:
        with self._ordering:
            waiting, self._newcomers = self._newcomers, []
        # Of two downloads for one path, the later would replace the earlier at once.
        batch = {new.copy.item.path: new for new in waiting}
        failure: str | None = "the origin has met a fault; see its log"
        try:
            self._keep_all(list(batch.values()))
            failure = None
            if self._has_published and not self._leaving:
                with suppress(SourceError):  # Whoever waits for them tries again, and reports it.
                    self.publish()
        except (OSError, sqlite3.Error) as error:
            failure = f"{describe(error)}; free some space, or lower --source-cache"
        except SourceError as error:
            failure = str(error)
        finally:
            for new in waiting:
                new.failure = failure
                new.settled.set()

    def _keep_all(self, batch: list[_Newcomer]) -> None:
        for new in batch:
            self._succeed(new.copy, new.body)
        # A power cut may take a first copy, which is then fetched again. But it must not bring back
        # an earlier version of a path.
        if replaces := any(self.is_listed(new.copy.item.path) for new in batch):
            sync_folder(self._folder)
        contents = self._publisher.ledger.record([(n.copy.item, n.body.hashes) for n in batch])
        self._write([new.copy for new in batch], is_synced=replaces)
        for new, content in zip(batch, contents, strict=True):
            copy, item, path = new.copy, new.copy.item, new.copy.item.path
            new.body.is_kept, old = True, self.get(path)
            new.body.is_new = content.number not in self._publisher.edition.manifest.contents
            self._section.put(item, content, copy.freshness.for_clients)
            self._without_copy.pop(path, None)
            self._leaving.discard(path)
            with self._ordering:
                self._copies[path] = copy
                if not old or copy.used_at > old.used_at:  # Our own checks do not count as use.
                    self._copies.move_to_end(path)
            self.bytes += item.size - (old.item.size if old else 0)
            if old and old.item.stamp != item.stamp:
                with suppress(OSError):
                    (self._folder / old.item.stamp).unlink()
        self._drop_coldest(self.bytes - self.limit, spared=[new.copy for new in batch])

    def _succeed(self, copy: Copy, body: Body) -> None:
        """The same bytes keep their date, or devices would hear of a change each time."""
        path = copy.item.path
        old, listed = self.get(path), self._publisher.edition.manifest.entries.get(path)
        copy.used_at = max(copy.used_at, old.used_at if old else 0)
        if listed and listed.content.id == content_id(body.size, body.hashes):
            if old and self.published(path):
                copy.item = old.item
                body.file.replace(self._folder / old.item.stamp)
            else:
                copy.item = replace(copy.item, mtime_ns=listed.mtime_ns)

    def _put_all(self) -> None:
        """After a start. Only a copy that the ledger does not know is read."""
        ledger = self._publisher.ledger
        known, unknown = ledger.files(), []
        for copy in self.all():
            if copy.item.path in self._leaving:
                continue
            stamp, content = known.pop(copy.item.path, ("", None))
            if content and stamp == copy.item.stamp:
                self._section.put(copy.item, content, copy.freshness.for_clients)
            else:
                unknown.append(copy)
        for at in range(0, len(unknown), _HASHED_TOGETHER):
            hashed = list(self._hashed(unknown[at : at + _HASHED_TOGETHER]))
            contents = ledger.record([(copy.item, hashes) for copy, hashes in hashed])
            for (copy, _), content in zip(hashed, contents, strict=True):
                self._section.put(copy.item, content, copy.freshness.for_clients)

    def _hashed(self, copies: list[Copy]) -> Iterator[tuple[Copy, bytes]]:
        for copy in copies:
            if self.is_stopping:
                raise SourceError("the origin is stopping")
            try:
                with closing(self.open(copy.item)) as reader:
                    yield copy, hash_parts(parts_of(reader, copy.item.size))
            except SourceError:
                self.drop(copy)

    def _write(self, copies: list[Copy], is_synced: bool = True) -> None:
        with self._transaction(is_synced):
            for copy in copies:
                item, freshness, copy.unsaved = copy.item, copy.freshness, False
                file = item.path, item.size, item.mtime_ns, item.stamp
                answer = copy.asked, copy.url, json.dumps(freshness.headers), freshness.checked_at
                insert = "REPLACE INTO copies VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
                self._db.execute(insert, [*file, *answer, copy.used_at])

    @contextmanager
    def _transaction(self, is_synced: bool = True) -> Iterator[None]:
        self._db.conn.execute(f"PRAGMA synchronous = {'FULL' if is_synced else 'NORMAL'}")
        with self._db.atomic():
            yield

    def _lacking(self, size: int) -> tuple[int, int]:
        """The bytes and the inodes that the disk is short of."""
        try:
            disk = os.statvfs(self._folder)
        except OSError:
            return 0, 0
        free, inodes = disk.f_bavail * disk.f_frsize, disk.f_favail
        spared = min((free + self.bytes) // _SPARED_PART, _MOST_SPARED_BYTES)
        spared_inodes = min((inodes + len(self._copies)) // _SPARED_PART, _MOST_SPARED_INODES)
        # Some file systems state no size, or no number of inodes.
        return (
            max(0, spared + size - free) if disk.f_blocks else 0,
            max(0, spared_inodes - inodes) if disk.f_files else 0,
        )

    def _drop_coldest(self, size: int, count: int = 0, spared: Container[Copy] = ()) -> None:
        """Drops the copies that were used longest ago: at least this many bytes and files."""
        coldest = []
        with self._ordering:
            for copy in self._copies.values():
                if size <= 0 and count <= 0:
                    break
                if copy not in spared:
                    coldest.append(copy)
                    size, count = size - copy.item.size, count - 1
        self.drop(*coldest)


def _headers(stored: str, shared: dict[str, str]) -> dict[str, str]:
    try:
        pairs = dict(json.loads(stored)).items()
        return {name: shared.setdefault(value, value) for name, value in pairs}
    except (ValueError, TypeError):
        return {}
