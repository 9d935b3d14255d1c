"""File system calls that Python lacks, or leaves half done."""

import ctypes
import errno
import os
from pathlib import Path

_libc = ctypes.CDLL(None, use_errno=True)
_AT_FDCWD, _RENAME_NOREPLACE = -100, 1
_SYNC_FILE_RANGE_WRITE = 2
_READ_AHEAD_BYTES = 1 << 19
_FAT_TICK_NS = 10_000_000


def stamp_of(status: os.stat_result) -> str:
    """Differs whenever a file's bytes do. No program can set the change time back, so it gives
    away even an edit that keeps the size and the modification time."""
    return f"{status.st_ino}:{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"


def is_fat(status: os.stat_result) -> bool:
    """Whether the file's times are as coarse as those of FAT and exFAT, under any driver."""
    return not (status.st_ctime_ns % _FAT_TICK_NS or status.st_mtime_ns % _FAT_TICK_NS)


def write_at(file: int, data: bytes | bytearray | memoryview, offset: int) -> None:
    """Writes it all or raises. A nearly full disk takes only a part at first."""
    while (written := os.pwrite(file, data, offset)) < len(data):
        data, offset = data[written:], offset + written


def read_ahead(file: int, offset: int, length: int) -> None:
    """Asks the disk for these bytes now. The kernel heeds only so much of one request."""
    for start in range(offset, offset + length, _READ_AHEAD_BYTES):
        size = min(_READ_AHEAD_BYTES, offset + length - start)
        os.posix_fadvise(file, start, size, os.POSIX_FADV_WILLNEED)


def start_writing(file: int) -> None:
    """Has the disk begin on what is written so far, so that the final sync is short. Blocks."""
    _libc.sync_file_range(file, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)


def sync_disk(file: int) -> None:
    """Makes everything on this file's file system durable: one wait for many small files."""
    if _libc.syncfs(file):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def rename_new(source: Path, target: Path) -> None:
    """Renames, but raises FileExistsError sooner than replace anything."""
    if hasattr(_libc, "renameat2"):
        if not _libc.renameat2(
            _AT_FDCWD, bytes(source), _AT_FDCWD, bytes(target), _RENAME_NOREPLACE
        ):
            return
        if (code := ctypes.get_errno()) not in (errno.EINVAL, errno.ENOSYS):
            raise OSError(code, os.strerror(code), str(target))
    if os.path.lexists(target):  # Some file systems cannot do it in one step.
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(target))
    os.rename(source, target)
