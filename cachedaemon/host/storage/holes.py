"""Keeping runs of zeros off the disk. Where a disk has no holes, it stores the zeros."""

import ctypes
import errno
import os
from collections.abc import Iterator
from pathlib import Path

from cachedaemon.host.storage.file_calls import is_fat, write_at

_libc = ctypes.CDLL(None)
_fallocate = getattr(_libc, "fallocate64", None) or _libc.fallocate
_PUNCH_HOLE_KEEP_SIZE = 3
_PAGE, _SAMPLED = bytes(4096), 512
_COPY_BYTES = 1 << 20


def zero_runs(data: bytes | bytearray) -> Iterator[tuple[int, int]]:
    """The start and end of each run of whole pages of zeros."""
    end = 0
    # Most data shows from a sample that it has none, which is far quicker than a search.
    while (
        b"\0" * (len(_PAGE) // _SAMPLED) in data[end::_SAMPLED]
        and (found := data.find(_PAGE, end)) >= 0
    ):
        start = end = found + -found % len(_PAGE)
        while data.startswith(_PAGE, end):
            end += len(_PAGE)
        if end > start:
            yield start, end


def punch_zeros(file: int, data: bytes | bytearray, offset: int) -> None:
    """The file has `data` at this offset already."""
    for start, end in zero_runs(data):
        span = ctypes.c_int64(offset + start), ctypes.c_int64(end - start)
        _fallocate(file, _PUNCH_HOLE_KEEP_SIZE, *span)


def write_sparsely(file: int, data: bytes, offset: int) -> None:
    """For a stretch that was never written. Follow the last with `set_length`."""
    at, view, runs = 0, memoryview(data), list(zero_runs(data))
    if runs and is_fat(os.fstat(file)):  # It gains nothing, and see `takes_gaps`.
        runs = []
    for start, end in (*runs, (len(data), len(data))):
        if start > at:
            write_at(file, view[at:start], offset + at)
        at = end


def set_length(file: int, length: int) -> None:
    if os.fstat(file).st_size != length:
        os.ftruncate(file, length)


def takes_gaps(probe: Path) -> bool:
    """Whether files here may be written out of order. A driver that cannot lengthen a file, such
    as fusefat, garbles one that is written past its end."""
    try:
        with probe.open("wb", buffering=0) as file:
            try:
                os.ftruncate(file.fileno(), 1)
            except OSError as error:
                if error.errno in (errno.EPERM, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL):
                    return False
                raise
        return True
    finally:
        probe.unlink(missing_ok=True)


def copy_sparsely(source: Path, target: Path) -> None:
    """The copy's bytes are durable on return. A failure leaves no copy."""
    try:
        with source.open("rb") as old, target.open("wb", buffering=0) as new:
            offset = 0
            while data := old.read(_COPY_BYTES):
                write_sparsely(new.fileno(), data, offset)
                offset += len(data)
            set_length(new.fileno(), offset)
            os.fsync(new.fileno())
    except OSError:
        target.unlink(missing_ok=True)
        raise


def room_taken(status: os.stat_result) -> int:
    return status.st_blocks * 512
