"""The output folder, and which of its files are ours.

A file is ours while it has exactly the bytes that we put there. Any other file is the user's, and
is never replaced or removed: the catalog's version goes beside it.
"""

import asyncio
import os
import re
import sqlite3
import stat
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from sqlite_utils import Database

from cachedaemon.device.output.placing import (
    Placement,
    identify,
    is_marked,
    place_all,
    set_attributes,
)
from cachedaemon.device.receiving.transfer import Transfer
from cachedaemon.device.store.mount_guard import MountGuard
from cachedaemon.errors import UserError
from cachedaemon.host.storage.file_calls import stamp_of
from cachedaemon.host.tasks import in_thread
from cachedaemon.protocol.limits import MAX_NAME_BYTES
from cachedaemon.protocol.manifest import Entry

# A file larger than this is placed on its own, so that small ones do not wait for it.
_BATCHED_BYTES = 1 << 20
_BATCH_FILES = 512
_TRASHED_REMEMBERED = 100_000


class Record(NamedTuple):
    content: bytes
    stamp: str


class Spot(NamedTuple):
    """Where an entry goes: its own path, or a name beside a file of the user's."""

    path: str
    replaces: str | None
    current: bool


class Output:
    def __init__(self, root: Path, state: Path, db: Database, private: Iterable[Path]) -> None:
        """No catalog path may lead into a `private` folder, should one lie below `root`."""
        self.root = root
        self._private = tuple(
            f"{folder.resolve().relative_to(root.resolve())}/"
            for folder in private
            if folder.resolve().is_relative_to(root.resolve())
        )
        self.records = {
            path: Record(content, stamp)
            for path, content, stamp in db.execute("SELECT path, content, stamp FROM outputs")
        }
        self._db = db
        self._copies = {record.content: path for path, record in self.records.items()}
        self._trashed: dict[bytes, Path] = {}
        self._unsaved: set[str] = set()
        self._queue: asyncio.Queue[tuple[Placement, asyncio.Event]] = asyncio.Queue()
        self.trouble = MountGuard(root, state, "output").trouble

    def has(self, entry: Entry) -> bool:
        """Whether the entry is certainly in place, as far as one look at the file can tell."""
        record = self.records.get(entry.path)
        return bool(record and record.content == entry.content.id and self.is_untouched(entry.path))

    def is_untouched(self, path: str) -> bool:
        try:
            return stamp_of(os.lstat(f"{self.root}/{path}")) == self.records[path].stamp
        except (OSError, KeyError):
            return False

    def relatives(self, entry: Entry, spot: str | None = None) -> list[Path]:
        """The files most likely to have an entry's blocks: a copy, and its last version."""
        content = entry.content.id
        paths = [self._copies.get(content), self._trashed.pop(content, None), spot, entry.path]
        found = (os.path.join(self.root, path) for path in dict.fromkeys(paths) if path)
        return [Path(path) for path in found if os.path.isfile(path)]

    def copy_of(self, entry: Entry) -> tuple[Path, str] | None:
        """A file of ours with the entry's bytes, and its stamp."""
        for path in (entry.path, self._copies.get(entry.content.id, "")):
            record = self.records.get(path)
            if record and record.content == entry.content.id and self.is_untouched(path):
                return self.root / path, record.stamp
        return None

    async def examine(self, path: str) -> Record | None:
        """What is at a path: None for nothing, and an empty `content` for what is not a file."""
        try:
            status = os.lstat(f"{self.root}/{path}")
        except (FileNotFoundError, NotADirectoryError):
            return None
        stamp, record = stamp_of(status), self.records.get(path)
        if record and record.stamp == stamp:
            return record
        if not stat.S_ISREG(status.st_mode):
            return Record(b"", stamp)
        found = Record(await asyncio.to_thread(identify, self.root / path), stamp)
        if (record and record.content == found.content) or is_marked(
            self.root / path, found.content
        ):
            self.note(path, found)
        return found

    async def spot_for(self, entry: Entry) -> Spot:
        if f"{entry.path}/".startswith(self._private):
            raise UserError("it would land in the device's own state; move --state out of --output")
        for attempt in count():
            path = beside(entry.path, attempt)
            found = await self.examine(path)
            if found is None:
                return Spot(path, None, current=False)
            if found.content == entry.content.id:
                self._adopt(path, entry, found)
                return Spot(path, found.stamp, current=True)
            if found == self.records.get(path):
                return Spot(path, found.stamp, current=False)
        raise AssertionError

    async def place(self, entry: Entry, spot: Spot, transfer: Transfer, move: bool) -> None:
        """Raises FileExistsError if the spot has changed since it was chosen."""
        placement = Placement(entry, transfer, self.root / spot.path, spot.replaces, move)
        if entry.content.size > _BATCHED_BYTES:
            await self._place_all([placement])
        else:
            done = asyncio.Event()
            self._queue.put_nowait((placement, done))
            try:
                await done.wait()
            except asyncio.CancelledError:
                with suppress(TimeoutError):  # The batch may be using the transfer's file.
                    await asyncio.wait_for(done.wait(), 60)
                raise
        if placement.failure:
            raise placement.failure

    def note(self, path: str, record: Record | None) -> None:
        if record:
            self.records[path] = record
            self._copies[record.content] = path
        else:
            self.records.pop(path, None)
        self._unsaved.add(path)

    def note_trashed(self, path: str, now_at: Path) -> None:
        """It may only have been renamed in the catalog, and then need not be fetched again."""
        self._trashed[self.records[path].content] = now_at
        if len(self._trashed) > _TRASHED_REMEMBERED:
            del self._trashed[next(iter(self._trashed))]
        self.note(path, None)

    def save(self) -> None:
        """A lost record costs nothing: the file is hashed, and at worst taken for the user's."""
        if not self._unsaved:
            return
        with suppress(sqlite3.Error):
            with self._db.atomic():
                for path in self._unsaved:
                    if record := self.records.get(path):
                        self._db.execute("REPLACE INTO outputs VALUES (?, ?, ?)", [path, *record])
                    else:
                        self._db.execute("DELETE FROM outputs WHERE path = ?", [path])
            self._unsaved.clear()

    async def run(self) -> None:
        """Places small files in batches. It must outlive everyone who calls `place`."""
        while True:
            batch = [await self._queue.get()]
            while len(batch) < _BATCH_FILES and not self._queue.empty():
                batch.append(self._queue.get_nowait())
            try:
                await self._place_all([placement for placement, _ in batch])
            finally:
                for _, done in batch:
                    done.set()

    async def _place_all(self, placements: list[Placement]) -> None:
        if trouble := self.trouble():
            for placement in placements:
                placement.failure = UserError(trouble)
            return
        try:
            await in_thread(place_all, self.root, placements)
        finally:
            for placement in placements:
                if placement.stamp:
                    placement.transfer.placed |= placement.move
                    path = str(placement.target.relative_to(self.root))
                    self.note(path, Record(placement.entry.content.id, placement.stamp))
            self.save()

    def _adopt(self, path: str, entry: Entry, found: Record) -> None:
        """The right bytes are there already. Only the time or the executable bit may differ."""
        target = self.root / path
        status = target.lstat()
        if stamp_of(status) != found.stamp:
            return
        if not has_attributes(status, entry):
            set_attributes(target, entry)
            found = Record(found.content, stamp_of(target.lstat()))
        if self.records.get(path) != found:
            self.note(path, found)


def has_attributes(status: os.stat_result, entry: Entry) -> bool:
    executable = bool(status.st_mode & stat.S_IXUSR)
    return status.st_mtime_ns == entry.mtime_ns and executable == entry.executable


def original_of(path: str) -> str | None:
    """Undoes `beside`. None where the name may have been shortened to fit."""
    original = re.sub(r" \(catalog version(?: \d+)?\)(?=(\.[^./]*)?$)", "", path)
    shortened = len(path.rpartition("/")[2].encode()) > MAX_NAME_BYTES - 4
    return None if shortened and original != path else original


def beside(path: str, attempt: int) -> str:
    """The path itself at first, and then other names for the catalog's version of it."""
    if not attempt:
        return path
    original = PurePosixPath(path)
    suffix = original.suffix if len(original.suffix.encode()) <= 16 else ""
    ending = f" (catalog version{f' {attempt}' if attempt > 1 else ''}){suffix}"
    stem = original.name.removesuffix(suffix).encode()[: MAX_NAME_BYTES - len(ending.encode())]
    return str(original.with_name(stem.decode(errors="ignore") + ending))
