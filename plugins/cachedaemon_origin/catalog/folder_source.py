"""A catalog in a local folder.

The catalog's own path is followed anew for each scan. Below it, only regular files reached without
a symbolic link are items. A file is opened only if it is still the very inode that was listed,
unchanged, so no swap of names can expose anything else. An item that was listed elsewhere, or on a
disk without inodes, has no stamp to prove that, so its path is followed one name at a time.

Every scan reads every folder's names. Unless it is thorough, it does not look again at a settled
file that has the same inode and that no event has touched.
"""

import json
import os
import stat
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from cachedaemon.errors import UserError
from cachedaemon.host.storage.durable import remove_unfinished, sync_folder, write_durably
from cachedaemon.host.storage.mounts import Anchors, anchors_of, unmounted
from cachedaemon.protocol.limits import MAX_PATH_DEPTH
from cachedaemon.protocol.manifest import path_fault
from cachedaemon_origin.catalog.folder_files import (
    Disks,
    FileReader,
    is_weak,
    is_weaker_form,
    open_below,
)
from cachedaemon_origin.catalog.folder_watcher import Watcher
from cachedaemon_origin.catalog.settling import Edit, Settling
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.source import Item, Listing, SourceError, side_path

_MEND = "mount it again, or run `cachedaemon origin rescan --force` to publish what is there"
_MOST_WALKS = 3


class _Memo(msgspec.Struct):
    root: str
    inode: int
    anchors: Anchors
    disk: int = 0
    """The roots of two disks often have the same inode."""
    had_files: bool = True
    named: str = ""
    """The path that led to `root`."""


@dataclass
class _Walk:
    listing: Listing = field(default_factory=Listing)
    settled: dict[str, tuple[int, Item]] = field(default_factory=dict)
    """With the inode that the folder gave for each."""
    edits: dict[Edit, int] = field(default_factory=dict)
    """The files that the last walk did not have as they are, with their inodes."""

    def accept(self, inode: int, item: Item) -> None:
        self.settled[item.path] = inode, item
        self.listing.items.append(item)

    def misses_any_of(self, other: "_Walk") -> bool:
        paths = [*(other.settled.keys() - self.settled.keys()), *other.listing.unsettled]
        return any(p not in self.settled and p not in self.listing.unsettled for p in paths)


class FolderSource:
    rescan_seconds = 300.0

    def __init__(self, root: Path, settle: float, private: Path, selection: Selection) -> None:
        """`private` is the state folder, which must never be published."""
        if not root.is_dir():
            raise UserError(f"the catalog {root} is not a folder; check --catalog")
        self._named, self._state = root.absolute(), private.resolve()
        self._private: tuple[str, ...] = ()
        try:
            self._follow()
        except SourceError as error:
            raise UserError(str(error)) from None
        self._selection = selection
        self._settling = Settling(settle, self.is_being_written, self._read_whole)
        self._last = _Walk()
        self._last_root: tuple[Path, int] | None = None
        self._doubted: set[str] = set()
        self._tidied: set[Path] = set()
        self._disks = Disks()
        self._watcher = Watcher(self._named, self._matters)

    def watch(self, changed: Callable[[], None]) -> AbstractContextManager[object]:
        return self._watcher.watching(changed)

    def open(self, item: Item) -> FileReader:
        if not item.stamp and (path_fault(item.path) or f"{item.path}/".startswith(self._private)):
            raise SourceError(f"{item.path[:300]!r} is not part of the catalog")
        return FileReader(self._root, item, self._disks.stamp)

    def is_being_written(self, item: Item) -> bool:
        path = self._root / item.path
        # Firefox holds the final name with an empty file while it downloads.
        if not item.size and os.path.lexists(f"{path}.part"):
            return True
        known = self._disks.has_writer(path)
        return self._watcher.seems_open(item.path) if known is None else known

    def is_unchanged(self, item: Item, stamp: str) -> bool:
        """Release 0.1.0 put inodes in the stamps of every disk."""
        return is_weak(item.stamp) and is_weaker_form(item.stamp, stamp)

    def read_side(self, name: str) -> bytes | None:
        path = side_path(name)
        self._follow()  # An edge never scans.
        try:
            with open(open_below(self._root, path), "rb") as file:
                if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                    raise SourceError(f"{self._root / path} is not a file; remove it")
                return file.read()
        except OSError as error:
            if isinstance(error, FileNotFoundError) and self._root.is_dir():
                return None
            raise SourceError(f"cannot read {self._root / path}: {error.strerror}") from None

    def write_side(self, name: str, data: bytes) -> None:
        path, folder = side_path(name), self._root
        try:
            for step in path.split("/")[:-1]:
                folder /= step
                with suppress(FileExistsError):
                    folder.mkdir()
                    sync_folder(folder.parent)
            if folder not in self._tidied:
                self._tidied.add(folder)
                remove_unfinished(folder)
            write_durably(self._root / path, data, 0o644)  # A web server may have to read it.
        except OSError as error:
            raise SourceError(f"cannot write {self._root / path}: {error.strerror}") from None

    def remove_side(self, name: str) -> None:
        path = self._root / side_path(name)
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise SourceError(f"cannot remove {path}: {error.strerror}") from None

    def scan(self, memo: str, thorough: bool) -> Listing:
        # Through `json`, since msgspec refuses a name that is not UTF-8. The memo may be
        # that of another kind of source.
        before = _Memo(**json.loads(memo)) if memo.startswith('{"root"') else None
        root = self._follow()
        if before and before.root != str(root):
            # Where a link has been pointed elsewhere, only the disks above both still matter.
            before.anchors = {p: n for p, n in before.anchors.items() if root.is_relative_to(p)}
            before = before if before.named == str(self._named) else None
        self._disks.forget()
        try:
            inode, disk = root.stat().st_ino, os.statvfs(root).f_fsid
            anchors = anchors_of(root)
            swapped = self._last_root not in (None, (root, inode))
            self._doubted |= self._watcher.take_closed()
            listing = self._list(root, thorough or swapped)
        except OSError as error:
            self._last = _Walk()
            if before and unmounted(before.anchors):
                self._last_root = None
            raise SourceError(f"cannot read the catalog {root}: {error.strerror}") from None
        if swapped:
            self._doubted.update(item.path for item in listing.items if is_weak(item.stamp))
        has_files = bool(listing.items or listing.unsettled)
        # Looked at after the walk, so that a disk that goes away during it is noticed too.
        anchors = (before.anchors if before else {}) | anchors
        for point in unmounted(anchors):
            if root.is_relative_to(point):
                self._last_root = None  # It may come back with other inodes.
                raise SourceError(f"the catalog's disk at {point} is not mounted; {_MEND}")
            if self._matters(path := str(point.relative_to(root)), is_folder=True):
                listing.unreadable.add(path)
                listing.notes.append(f"the disk at {point} is not mounted; {_MEND}")
        emptied = before and before.had_files and not has_files
        if before and emptied and (before.inode, before.disk) != (inode, disk):
            raise SourceError(f"an empty folder has replaced the catalog {root}; {_MEND}")
        # Writing through a memory map need not change a file's times.
        settled = self._last.settled
        listing.doubtful = [settled[path][1] for path in self._doubted if path in settled]
        self._doubted &= listing.unsettled.keys()
        self._last_root = root, inode
        now = _Memo(str(root), inode, anchors, disk, has_files, str(self._named))
        listing.memo = json.dumps(msgspec.structs.asdict(now))
        return listing

    def _follow(self) -> Path:
        """Finds the folder that the catalog's path leads to now."""
        root = Path(os.path.realpath(self._named))
        if root == self._state:
            raise SourceError("the catalog is the state folder, which holds keys; check --state")
        if self._state.is_relative_to(root):
            # Earlier places stay private: the new folder may have begun as a copy of the old.
            self._private = tuple({*self._private, f"{self._state.relative_to(root)}/"})
        self._root = root
        return root

    def _matters(self, path: str, is_folder: bool) -> bool:
        if not path:
            return True
        if f"{path}/".startswith(self._private):
            return False
        return not self._selection.rules_out(path) if is_folder else self._selection.accepts(path)

    def _list(self, root: Path, thorough: bool) -> Listing:
        """A file that moves to a folder that the walk has passed looks deleted, so a walk that
        misses a file is checked by another."""
        for _ in range(_MOST_WALKS):
            walk, touched = _Walk(), self._watcher.take_touched()
            renamed = self._watcher.renamed()
            folder = os.open(root, os.O_RDONLY | os.O_DIRECTORY)
            self._walk(walk, folder, "", None if thorough or "" in touched else touched)
            # What was renamed during the walk may name files that the walk has missed.
            renamed &= self._watcher.renamed()
            unready = self._settling.unready(walk.edits, {path for path, _ in renamed})
            while walk.edits:
                (item, _), inode = walk.edits.popitem()
                if item.path in unready:
                    walk.listing.unsettled[item.path] = item.size
                else:
                    walk.accept(inode, item)
            for path in touched & walk.settled.keys():
                if is_weak(walk.settled[path][1].stamp):
                    self._doubted.add(path)
            last, self._last, thorough = self._last, walk, False
            if not walk.misses_any_of(last):
                break
        return walk.listing

    def _walk(self, walk: _Walk, folder: int, prefix: str, touched: set[str] | None) -> None:
        """Closes `folder`. With `touched` None, anything in it may have changed."""
        listing, settled = walk.listing, self._last.settled
        try:
            with os.scandir(folder) as scanned:
                entries = [(entry.name, entry.inode()) for entry in scanned]
            if prefix and not entries:
                listing.folders.append(prefix.removesuffix("/"))
            for name, inode in entries:
                path = prefix + name
                trusted = touched is not None and path not in touched
                if trusted and (known := settled.get(path)) and known[0] == inode:
                    walk.accept(*known)
                    continue
                try:
                    status = os.stat(name, dir_fd=folder, follow_symlinks=False)
                    is_folder = stat.S_ISDIR(status.st_mode)
                    if stat.S_ISLNK(status.st_mode):
                        self._add_link(listing, path)
                    elif not self._matters(path, is_folder):
                        continue
                    elif stat.S_ISREG(status.st_mode):
                        self._add(walk, path, inode, status)
                    elif not is_folder:
                        listing.notes.append(f"{path!r} is a special file")
                    elif path.count("/") >= MAX_PATH_DEPTH:
                        listing.notes.append(f"{path!r} is over {MAX_PATH_DEPTH} folders deep")
                    else:
                        flags = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
                        inner = os.open(name, flags, dir_fd=folder)
                        self._walk(walk, inner, path + "/", touched if trusted else None)
                except FileNotFoundError:
                    continue
                except OSError as error:
                    listing.unreadable.add(path)
                    listing.notes.append(f"{path!r} cannot be read: {error.strerror}")
        finally:
            os.close(folder)

    def _add(self, walk: _Walk, path: str, inode: int, status: os.stat_result) -> None:
        stamp, executable = self._disks.stamp(status), bool(status.st_mode & stat.S_IXUSR)
        item = Item(path, status.st_size, status.st_mtime_ns, stamp, executable)
        if (known := self._last.settled.get(path)) and known[1].stamp == stamp:
            walk.accept(inode, item)
        else:
            walk.edits[Edit(item, status.st_ctime)] = inode

    def _add_link(self, listing: Listing, path: str) -> None:
        target = Path(os.path.realpath(self._root / path))
        if not self._matters(path, os.path.isdir(target)):
            return
        if os.path.islink(target):
            listing.notes.append(f"{path!r} is a link that leads in a circle")
        elif target.is_relative_to(self._root):
            listing.links[path] = "/".join(target.relative_to(self._root).parts)
        else:
            listing.notes.append(f"{path!r} is a link that leaves the catalog")

    def _read_whole(self, item: Item) -> bytes:
        with suppress(SourceError), closing(self.open(item)) as reader:
            return reader.read(0, item.size)
        return b""
