"""Keeping runs of zeros off the disk. Where a disk has no holes, it stores the zeros."""

import ctypes
import os
from collections.abc import Iterator
from pathlib import Path

from cachedaemon.host.storage.file_calls import write_at

_libc = ctypes.CDLL(None)
_fallocate = getattr(_libc, "fallocate64", None) or _libc.fallocate
_PUNCH_HOLE_KEEP_SIZE = 3
_PAGE = bytes(4096)
_COPY_BYTES = 1 << 20


def zero_runs(data: bytes | bytearray) -> Iterator[tuple[int, int]]:
    """The start and end of each run of whole pages of zeros."""
    end = 0
    while (found := data.find(_PAGE, end)) >= 0:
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
    at, view = 0, memoryview(data)
    for start, end in (*zero_runs(data), (len(data), len(data))):
        if start > at:
            write_at(file, view[at:start], offset + at)
        at = end


def set_length(file: int, length: int) -> None:
    if (now := os.fstat(file).st_size) > length:
        os.ftruncate(file, length)
    elif now < length:
        try:
            os.ftruncate(file, length)
        except OSError:  # Some disks grow a file only by writing.
            write_at(file, b"\0", length - 1)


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
