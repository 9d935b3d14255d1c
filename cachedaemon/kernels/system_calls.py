"""System calls that come by the thousand. These are the twins of `native/module_system_calls.c`."""

import os
import socket
import struct
import zlib
from array import array
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import TYPE_CHECKING

from cachedaemon import kernels
from cachedaemon.cells.geometry import CELL_BYTES

UNCHECKED = -1
FILES_AT_ONCE = 128
"""The most files to hold open for one `gather`."""
SCRATCH_BYTES = 32 << 16
_READ = struct.Struct("4q")
_CHECK_BYTES = 4


def gather_twin(bases: Sequence[bytes], ends: bytes, reads: bytes) -> list[bytes]:
    """Each base XORed with some cells on disk; empty if one of them cannot be had.

    A read is four int64: a descriptor, an offset, a length, and the start value of the CRC-32 that
    follows the cell, or `UNCHECKED`. `ends` has an int64 for each base: where its reads end.
    """
    cells = [_read(*read) for read in _READ.iter_unpack(reads)]
    groups = (cells[start:end] for start, end in pairwise([0, *array("q", ends)]))
    return [
        kernels.xor([base, *group]) if all(group) and len(base) <= CELL_BYTES else b""
        for base, group in zip(bases, groups, strict=True)
    ]


def _read(file: int, offset: int, length: int, check: int) -> bytes:
    size = length + _CHECK_BYTES * (check >= 0)
    with suppress(OSError, OverflowError):
        if 0 < length <= CELL_BYTES and len(data := os.pread(file, size, offset)) == size:
            cell, stored = data[:length], int.from_bytes(data[length:], "little")
            return cell if check < 0 or zlib.crc32(cell, check) == stored else b""
    return b""


def datagrams_twin(file: int, scratch: memoryview, limit: int) -> list[bytes]:
    """About `limit` of the datagrams that wait on a socket, parted where the kernel joined them."""
    found: list[bytes] = []
    with socket.socket(fileno=os.dup(file)) as source, suppress(OSError):
        for _ in range(limit):
            length, notes, _, _ = source.recvmsg_into([scratch], 32, socket.MSG_DONTWAIT)
            size = struct.unpack("i", notes[0][2])[0] if notes else length or 1
            found += [bytes(scratch[at : min(at + size, length)]) for at in range(0, length, size)]
            if len(found) >= limit:
                break
    return found


gather, datagrams = gather_twin, datagrams_twin
if not TYPE_CHECKING and kernels.NATIVE:
    gather, datagrams = kernels.NATIVE.gather, kernels.NATIVE.datagrams
