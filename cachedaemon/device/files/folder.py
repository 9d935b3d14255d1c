"""The output folder, and which of its files are ours.

A file is ours while it has exactly the bytes that we put there. Any other file is the user's, and
is never replaced or removed: the catalog's version goes beside it.
"""

import asyncio
import os
import stat
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

from cachetools import FIFOCache, LRUCache
from sqlite_utils import Database

from cachedaemon.device.contents.copies import Copy, identify, stamp_at
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.files.empty_folders import EmptyFolders
from cachedaemon.device.files.names import CANNOT_HOLD, MEND, NameCheck, are_one_file, beside
from cachedaemon.device.files.placing import (
    Placement,
    is_marked,
    place_all,
    remove_empty_folders,
    set_attributes,
)
from cachedaemon.device.files.records import Delivered, Records
from cachedaemon.device.files.renames import rename_output
from cachedaemon.device.store.mount_guard import MountGuard
from cachedaemon.device.store.stamps import is_weak, mtime_in, output_stamp, size_in
from cachedaemon.errors import UserError
from cachedaemon.host.storage.holes import room_taken
from cachedaemon.host.tasks import in_thread
from cachedaemon.protocol.manifest import Entry

# A file larger than this is placed on its own, so that small ones do not wait for it.
_BATCHED_BYTES = 1 << 20
_BATCH_FILES = 512
_TRASHED_REMEMBERED = 100_000
# Of a content that has very many paths.
_COPIES_OFFERED = 16


class Spot(NamedTuple):
    """Where an entry goes: its own path, or a name beside a file of the user's."""

    path: str
    replaces: str | None
    current: bool


class Output:
    """It is the `Place` of delivered files, and of those that have just gone to the trash."""

    def __init__(
        self, root: Path, hidden: Path, state: Path, db: Database, private: Iterable[Path]
    ) -> None:
        """No catalog path may lead into `hidden`, our own folder in `root`, or into a `private`
        one, should that lie below `root`."""
        self.root, self._hidden = root, hidden
        self.readers: Counter[bytes] = Counter()
        """The contents that the gateway is serving."""
        self._private = tuple(
            f"{folder.resolve().relative_to(root.resolve())}/"
            for folder in private
            if folder.resolve().is_relative_to(root.resolve())
        )
        self._private += (f"{hidden.name}/",)
        self.records = Records(db)
        self.empty_folders = EmptyFolders(root, state, self.check_name)
        self._names = NameCheck(hidden.with_name(f"{hidden.name}.name"))
        self._trashed: FIFOCache[bytes, Copy] = FIFOCache(_TRASHED_REMEMBERED)
        self._hashed: LRUCache[str, Delivered] = LRUCache(1024)
        """So that a file of the user's is not hashed again at every request for its path."""
        self._queue: asyncio.Queue[tuple[Placement, asyncio.Event]] = asyncio.Queue()
        self.trouble = MountGuard(root, state, "output").trouble

    def has(self, entry: Entry) -> bool:
        """Whether the entry is certainly in place, as far as one look at the file can tell."""
        record = self.records.get(entry.path)
        return bool(record and record.content == entry.content.id and self.is_untouched(entry.path))

    def is_untouched(self, path: str) -> bool:
        record = self.records.get(path)
        return record is not None and stamp_at(f"{self.root}/{path}") == record.stamp

    @property
    def changes(self) -> int:
        return self.records.changes

    def whole(self) -> Iterable[bytes]:
        return self.records.contents()

    def copies(self, content: bytes) -> Iterator[Copy]:
        for path in islice(self.records.paths_with(content), _COPIES_OFFERED):
            stamp = self.records[path].stamp
            yield Copy(f"{self.root}/{path}", size_in(stamp), stamp)
        if content in self._trashed:
            yield self._trashed[content]

    def relatives(self, entry: Entry, spot: str | None = None) -> list[Path]:
        """The files that may be the entry's last version."""
        paths = filter(None, dict.fromkeys([spot, entry.path]))
        return [self.root / path for path in paths if os.path.isfile(f"{self.root}/{path}")]

    async def confirm(self, content: bytes) -> None:
        """Hashes its files again if none has its stamp, which a new mode, link or mount changes."""
        for path in list(islice(self.records.paths_with(content), _COPIES_OFFERED)):
            with suppress(OSError):
                found = await self.examine(path)
                if found and found.content == content:
                    return

    def forget_deleted(self, content: bytes) -> None:
        """Otherwise the content would seem to be here, and no packed form worth using."""
        for path in list(islice(self.records.paths_with(content), _COPIES_OFFERED)):
            if not os.path.lexists(f"{self.root}/{path}") and not self.trouble():
                self.records.note(path, None)

    def note_read(self, copy: Copy) -> None:
        """By the gateway, which gives up the files that were read longest ago."""
        if (path := copy.path.removeprefix(f"{self.root}/")) in self.records.gateway:
            self.records.note_gateway(path)

    async def examine(self, path: str, to_remove: bool = False) -> Delivered | None:
        """What is at a path: None for nothing, and an empty `content` for what is not a file."""
        try:
            status = os.lstat(f"{self.root}/{path}")
        except (FileNotFoundError, NotADirectoryError):
            return None
        stamp, record = output_stamp(status), self.records.get(path)
        if record and record.stamp == stamp and not (to_remove and is_weak(stamp)):
            return record
        if record and mtime_in(record.stamp) != mtime_in(stamp):
            self.records.keep(path)  # Someone has touched it, whatever its bytes are now.
        if not stat.S_ISREG(status.st_mode):
            return Delivered(b"", stamp)
        found = self._hashed.get(path)
        if not found or found.stamp != stamp or to_remove or is_weak(stamp):
            found = Delivered(await asyncio.to_thread(identify, self.root / path), stamp)
            self._hashed[path] = found
        if (record and record.content == found.content) or is_marked(
            self.root / path, found.content
        ):
            self.records.note(path, found)
        return found

    def check_name(self, path: str) -> None:
        if f"{path}/".startswith(self._private):
            raise UserError("it would land in the device's own state; move --state out of --output")
        self._names.check(path)

    async def spot_for(self, entry: Entry) -> Spot:
        self.check_name(entry.path)
        other = self.records.in_other_case(entry.path)
        if other and are_one_file(self.root, entry.path, other):
            raise UserError(f"{CANNOT_HOLD} beside {other}, since it ignores case; {MEND}")
        for attempt in count():
            path = beside(entry.path, attempt)
            record = self.records.get(path)
            outdated = bool(record and record.content != entry.content.id)
            found = await self.examine(path, to_remove=outdated)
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

    async def rename(self, path: str, entry: Entry) -> bool:
        """Gives a file of ours the entry's name, if it has its bytes and the name is free."""
        self.check_name(entry.path)
        found = await self.examine(path, to_remove=True)
        if not found or found != self.records.get(path) or found.content != entry.content.id:
            return False
        aside = self._hidden / found.content.hex()  # After a crash it is an unfinished file.
        if not await in_thread(rename_output, self.root, path, found.stamp, entry.path, aside):
            return False
        self.records.note(path, None)
        status = (self.root / entry.path).lstat()
        if status.st_size == entry.content.size:
            self._adopt(entry.path, entry, Delivered(found.content, output_stamp(status)))
        return True

    async def give_up(self, size: int) -> int:
        """Deletes untouched files that only the gateway fetched, those read longest ago first,
        until this much is free. Returns how much it freed."""
        freed, records = 0, self.records
        for path in list(records.gateway) if records.gateway and not self.trouble() else ():
            if freed >= size:
                break
            with suppress(OSError):
                freed += await self.remove(path, if_spare=True) or 0
            await asyncio.sleep(0)
        records.save()
        return freed

    async def remove(self, path: str, if_spare: bool = False) -> int | None:
        """Deletes a file of ours, and returns the room that it took. None if it must stay."""
        records, found = self.records, await self.examine(path, to_remove=True)
        if found is None:
            records.note(path, None)
            return 0
        if found != records.get(path):
            records.keep(path)
            return None
        # Nothing is awaited from here on, so no `get` can come between.
        status = (self.root / path).lstat()
        spare = path in records.gateway and status.st_nlink <= 1
        busy = self.readers[found.content] or output_stamp(status) != found.stamp
        if busy or (if_spare and not spare):
            return None
        (self.root / path).unlink()
        records.note(path, None)
        remove_empty_folders(self.root, path)
        return room_taken(status)

    def note_trashed(self, path: str, now_at: Path) -> None:
        """It may only have been renamed in the catalog, and then need not be fetched again."""
        content, stamp = self.records[path]
        self._trashed[content] = Copy(str(now_at), size_in(stamp))
        self.records.note(path, None)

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
                    self.records.note(path, Delivered(placement.entry.content.id, placement.stamp))
            self.records.save()

    def _adopt(self, path: str, entry: Entry, found: Delivered) -> None:
        """The right bytes are there already. Only the time or the executable bit may differ."""
        target = self.root / path
        status = target.lstat()
        if output_stamp(status) != found.stamp:
            return
        if not has_attributes(status, entry):
            set_attributes(target, entry)
            found = Delivered(found.content, output_stamp(target.lstat()))
        if self.records.get(path) != found:
            self.records.note(path, found)


def has_attributes(status: os.stat_result, entry: Entry) -> bool:
    executable = bool(status.st_mode & stat.S_IXUSR)
    return status.st_mtime_ns == entry.mtime_ns and executable == entry.executable
