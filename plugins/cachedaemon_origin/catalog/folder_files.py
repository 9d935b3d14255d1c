"""One file of a local catalog: its stamp, whether someone is writing it, and its bytes."""

import errno
import fcntl
import os
import signal
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from cachedaemon.host.storage.file_calls import read_ahead
from cachedaemon.host.storage.mounts import file_systems
from cachedaemon_origin.source import Changed, Item, SourceError

_READING = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_UNKNOWN = "*"
# These store no change time, and show another one after each mount.
_FAT = ("exfat", "vfat", "msdos")
# These may number their files anew at each mount, or whenever memory is short.
_WITHOUT_INODES = (*_FAT, "fuse", "cifs", "smb", "vboxsf")
# These refuse a lease whenever their server has not granted one.
_LEASED_BY_A_SERVER = ("nfs", "cifs", "smb")


class Disks:
    """What the disk of each file can be trusted to say about it."""

    def __init__(self) -> None:
        self._kinds: dict[int, str] = {}

    def forget(self) -> None:
        """Another disk may have taken a device number."""
        self._kinds = {}

    def stamp(self, status: os.stat_result) -> str:
        """Differs whenever the file's bytes do, as far as its disk can tell, and outlasts a
        remount. Where there is a change time, no program can set it back."""
        kind = self._kind(status)
        inode = _UNKNOWN if kind.startswith(_WITHOUT_INODES) else status.st_ino
        changed = _UNKNOWN if kind in _FAT else status.st_ctime_ns
        return f"{inode}:{status.st_size}:{status.st_mtime_ns}:{changed}"

    def has_writer(self, path: Path) -> bool | None:
        """Whether a program on this machine has the file open for writing; None if we cannot tell.

        Linux refuses a read lease on just such a file. Only its owner may ask, or CAP_LEASE.
        """
        try:
            file = os.open(path, _READING)
        except OSError:
            return None
        try:
            if self._kind(os.fstat(file)).startswith(_LEASED_BY_A_SERVER):
                return None
            # A writer that comes before the close signals us. SIGIO would be fatal; this is not.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError as error:
            return True if error.errno == errno.EAGAIN else None
        finally:
            os.close(file)
        return False

    def _kind(self, status: os.stat_result) -> str:
        if (kind := self._kinds.get(status.st_dev)) is None:
            kind = self._kinds[status.st_dev] = file_systems().get(status.st_dev, "")
        return kind


def is_weak(stamp: str) -> bool:
    """Whether another file of the same size and times would have this stamp too."""
    return stamp.startswith(_UNKNOWN)


def is_weaker_form(stamp: str, earlier: str) -> bool:
    """Whether the two agree in all that `stamp` says."""
    ours, theirs = stamp.split(":"), earlier.split(":")
    return len(ours) == len(theirs) and all(
        field in (_UNKNOWN, other) for field, other in zip(ours, theirs, strict=True)
    )


class FileReader:
    """Reads with system calls: a mapped file that someone truncates would kill the process."""

    def __init__(self, root: Path, item: Item, stamp_of: Callable[[os.stat_result], str]) -> None:
        self._path = path = root / item.path
        self._stamp, self._size, self._stamp_of = item.stamp, item.size, stamp_of
        names_inode = item.stamp and not is_weak(item.stamp)
        try:
            self.descriptor = (
                os.open(path, _READING) if names_inode else open_below(root, item.path)
            )
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                raise Changed(f"{path} is gone") from None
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
            status = os.fstat(self.descriptor)
        except OSError as error:
            raise self._failure(error) from None
        if not self._stamp and stat.S_ISREG(status.st_mode) and status.st_size == self._size:
            self._stamp = self._stamp_of(status)
        if self._stamp_of(status) != self._stamp:
            raise Changed(f"{self._path} has changed")

    def close(self) -> None:
        os.close(self.descriptor)

    def _failure(self, error: OSError) -> SourceError:
        return SourceError(f"cannot read {str(self._path)!r}: {error.strerror}")


def open_below(root: Path, path: str) -> int:
    """Follows no symbolic link on the way."""
    *folders, name = path.split("/")
    folder = os.open(root, os.O_PATH | os.O_DIRECTORY)
    try:
        for step in folders:
            inner = os.open(step, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=folder)
            os.close(folder)
            folder = inner
        return os.open(name, _READING, dir_fd=folder)
    finally:
        os.close(folder)
