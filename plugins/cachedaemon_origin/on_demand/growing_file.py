"""A file that an upstream is still sending, and the slices of it that can be handed out already.

One download writes it from start to end. Blocks further on may come early by ranged requests, and
must then equal what that download brings for them.
"""

import os
import threading
from pathlib import Path
from typing import NamedTuple

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.host.storage.file_calls import write_at
from cachedaemon.protocol.contents import block_hash
from cachedaemon_origin.source import SourceError


class Cut(NamedTuple):
    """A slice that has no number yet."""

    offset: int
    size: int
    hash: bytes


class Mixed(Exception):
    """Two answers differ about the same bytes."""


class GrowingFile:
    """Safe to use from any thread. It stays readable until its last user closes it, even if it has
    been renamed or deleted."""

    def __init__(self, path: Path) -> None:
        self.size = 0
        """How far the download has come."""
        self.cuts: list[Cut] = []
        self._file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        self._lock, self._users = threading.Lock(), 1
        self._hashes: list[bytes] = []
        self._block = bytearray()
        """What has come of the block that the download is in."""
        self._cut_bytes = 0
        """Of that block."""
        self._early: dict[int, bytes] = {}
        """The hash of each block that has come early."""

    def hold(self) -> bool:
        """Adds a user, unless it is closed."""
        with self._lock:
            self._users += bool(self._users)
            return bool(self._users)

    def close(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                os.close(self._file)

    def append(self, part: bytes) -> None:
        """Raises `OSError` or `Mixed`."""
        rest = memoryview(part)
        while rest:
            with self._lock:
                room = BLOCK_BYTES - len(self._block)
                data, rest = rest[:room], rest[room:]
                write_at(self._file, data, self.size)
                self._block += data
                self.size += len(data)
                if len(self._block) == BLOCK_BYTES:
                    self._end_block()

    def finish(self) -> bytes:
        """Syncs it, and gives its block hashes. Raises `OSError` or `Mixed`."""
        with self._lock:
            if self._block:
                self._end_block()
        os.fsync(self._file)
        return b"".join(self._hashes)

    def cut_short(self) -> bool:
        """Makes a slice of what has come of an unfinished block, if anything has."""
        with self._lock:
            if len(self._block) == self._cut_bytes or len(self._hashes) in self._early:
                return False
            self._cut(block_hash(self._block[self._cut_bytes :]))
            return True

    def lacks(self, block: int) -> bool:
        """Whether a ranged request could still bring it first."""
        return block > len(self._hashes) and block not in self._early

    def put_early(self, block: int, data: bytes) -> None:
        with self._lock:
            if self._users and self.lacks(block):
                write_at(self._file, data, block * BLOCK_BYTES)
                self._early[block] = digest = block_hash(data)
                self.cuts.append(Cut(block * BLOCK_BYTES, len(data), digest))

    def read(self, offset: int, length: int) -> bytes:
        with self._lock:
            try:
                data = os.pread(self._file, length, offset) if self._users else b""
            except OSError:
                data = b""
        if len(data) < length:
            raise SourceError("the download can no longer be read")
        return data

    def _end_block(self) -> None:
        digest = block_hash(self._block)
        if early := self._early.pop(len(self._hashes), None):
            if early != digest:
                raise Mixed
        elif not self._cut_bytes:
            self._cut(digest)
        elif self._cut_bytes < len(self._block):
            self._cut(block_hash(self._block[self._cut_bytes :]))
        self._hashes.append(digest)
        self._block, self._cut_bytes = bytearray(), 0

    def _cut(self, digest: bytes) -> None:
        size = len(self._block) - self._cut_bytes
        self.cuts.append(Cut(self.size - size, size, digest))
        self._cut_bytes += size
