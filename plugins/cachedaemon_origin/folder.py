"""A catalog in a local folder.

Only regular files reached without a symbolic link are listed. A file is opened only if it is still
the very inode that was listed, unchanged, so no swap of names can expose anything else.
"""

import os
import stat
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path

import msgspec

from cachedaemon.errors import UserError
from cachedaemon.host.files import read_ahead, stamp_of
from cachedaemon.host.mounts import Anchors, anchors_of, unmounted
from cachedaemon.protocol.limits import MAX_PATH_DEPTH
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.source import Changed, Item, Listing, SourceError
from cachedaemon_origin.watcher import Watcher

_MEND = "mount it again, or run `cachedaemon origin rescan --force` to publish what is there"


class _Memo(msgspec.Struct):
    root: str
    inode: int
    anchors: Anchors


class FolderSource:
    rescan_seconds = 300.0

    def __init__(self, root: Path, settle: float, private: Path, selection: Selection) -> None:
        """`private` is the state folder, which must never be published."""
        if not root.is_dir():
            raise UserError(f"the catalog {root} is not a folder; check --catalog")
        self._root = root.resolve()
        self._private = str(private.resolve())
        if self._private == str(self._root):
            raise UserError("the catalog is the state folder, which holds keys; check --state")
        self._settle, self._selection = settle, selection
        self._first_seen: dict[str, float] = {}
        self._watcher = Watcher(self._root, self._private)

    def watch(self, changed: Callable[[], None]) -> AbstractContextManager[object]:
        return self._watcher.watching(changed)

    def open(self, item: Item) -> "FileReader":
        return FileReader(self._root / item.path, item.stamp)

    def scan(self, memo: str) -> Listing:
        before = msgspec.json.decode(memo, type=_Memo) if memo else None
        if before and before.root != str(self._root):
            before = None
        listing = Listing()
        try:
            now = _Memo(str(self._root), self._root.stat().st_ino, anchors_of(self._root))
            self._watcher.renew(now.inode)
            seen, self._first_seen = self._first_seen, {}
            self._walk(os.open(self._root, os.O_RDONLY | os.O_DIRECTORY), "", listing, seen)
        except OSError as error:
            raise SourceError(f"cannot read the catalog {self._root}: {error.strerror}") from None
        # Looked at after the walk, so that a disk that goes away during it is noticed too.
        now.anchors = (before.anchors if before else {}) | now.anchors
        gone = unmounted(now.anchors)
        for point in gone:
            if self._root.is_relative_to(point):
                raise SourceError(f"the catalog's disk at {point} is not mounted; {_MEND}")
            listing.unreadable.add(str(point.relative_to(self._root)))
            listing.notes.append(f"the disk at {point} is not mounted; {_MEND}")
        if before and before.inode != now.inode and not (listing.items or listing.unsettled):
            raise SourceError(f"an empty folder has replaced the catalog {self._root}; {_MEND}")
        listing.memo = msgspec.json.encode(now).decode()
        return listing

    def _walk(self, folder: int, prefix: str, listing: Listing, seen: dict[str, float]) -> None:
        try:
            for name in os.listdir(folder):
                path = prefix + name
                try:
                    status = os.stat(name, dir_fd=folder, follow_symlinks=False)
                    is_folder = stat.S_ISDIR(status.st_mode)
                    if (
                        self._selection.rules_out(path)
                        if is_folder
                        else not self._selection.accepts(path)
                    ):
                        continue
                    if stat.S_ISREG(status.st_mode):
                        self._list(path, status, listing, seen)
                    elif not is_folder:
                        listing.notes.append(f"{path!r} is a link or a special file")
                    elif path.count("/") >= MAX_PATH_DEPTH:
                        listing.notes.append(f"{path!r} is over {MAX_PATH_DEPTH} folders deep")
                    elif f"{self._root}/{path}" != self._private:
                        flags = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
                        self._walk(os.open(name, flags, dir_fd=folder), path + "/", listing, seen)
                except FileNotFoundError:
                    continue
                except OSError as error:
                    listing.unreadable.add(path)
                    listing.notes.append(f"{path!r} cannot be read: {error.strerror}")
        finally:
            os.close(folder)

    def _list(
        self, path: str, status: os.stat_result, listing: Listing, seen: dict[str, float]
    ) -> None:
        stamp = stamp_of(status)
        still_for = time.time() - status.st_ctime
        if still_for < self._settle:  # or the file's clock runs ahead of ours
            since = self._first_seen[stamp] = seen.get(stamp, time.monotonic())
            still_for = max(still_for, time.monotonic() - since)
        if still_for < self._settle or self._watcher.is_being_written(path):
            listing.unsettled[path] = status.st_size
        else:
            executable = bool(status.st_mode & stat.S_IXUSR)
            listing.items.append(Item(path, status.st_size, status.st_mtime_ns, stamp, executable))


class FileReader:
    """Reads with system calls: a mapped file that someone truncates would kill the process."""

    def __init__(self, path: Path, stamp: str) -> None:
        self._path, self._stamp = path, stamp
        try:
            self.descriptor = os.open(
                path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
            )
        except (FileNotFoundError, NotADirectoryError):
            raise Changed(f"{path} is gone") from None
        except OSError as error:
            raise self._failure(error) from None
        try:
            self.check()
        except SourceError:
            self.close()
            raise

    def read(self, offset: int, length: int) -> bytes:
        try:
            data = os.pread(self.descriptor, length, offset)
        except OSError as error:
            raise self._failure(error) from None
        if len(data) != length:
            raise Changed(f"{self._path} has shrunk")
        return data

    def prefetch(self, offset: int, length: int) -> None:
        with suppress(OSError):
            read_ahead(self.descriptor, offset, length)

    def check(self) -> None:
        try:
            if stamp_of(os.fstat(self.descriptor)) != self._stamp:
                raise Changed(f"{self._path} has changed")
        except OSError as error:
            raise self._failure(error) from None

    def close(self) -> None:
        os.close(self.descriptor)

    def _failure(self, error: OSError) -> SourceError:
        return SourceError(f"cannot read {self._path}: {error.strerror}")
