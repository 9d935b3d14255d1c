"""Blocks of a remote catalog, kept on disk up to a limit. The least recently used go first.

Each is a file: a checksum of its name and bytes, then the bytes. Nothing is synced, since a torn
write fails its checksum as rot does, and is fetched again. The latest blocks stay in memory too,
so a tiny cache or a full disk makes the origin slower, but does not stop it.
"""

import logging
import os
import threading
import zlib
from collections import OrderedDict
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from cachetools import LRUCache

log = logging.getLogger(__name__)

MEMORY_BYTES = 32 << 20
_CHECKSUM_BYTES = 4
_PAGE_BYTES = 4096


class BlockCache:
    """Safe to use from any thread. It does not touch its folder until it is first used."""

    def __init__(self, folder: Path, limit: int) -> None:
        self.capacity = max(limit, MEMORY_BYTES)
        self._folder, self._limit = folder, limit
        self._lock = threading.Lock()
        self._memory = LRUCache[str, bytes](MEMORY_BYTES, lambda data: footprint(len(data)))
        self._disk_bytes = 0
        self._has_warned = False

    def touch(self, name: str) -> bool:
        """Whether the block is here. It now counts as just used."""
        with self._lock:
            if name in self._disk:
                self._disk.move_to_end(name)
            return self._memory.get(name) is not None or name in self._disk

    def get(self, name: str) -> bytes | None:
        if not self.touch(name):
            return None
        with self._lock:
            if (data := self._memory.get(name)) is not None:
                return data
        with suppress(OSError), open(self._folder / name, "rb", buffering=0) as file:
            checksum, data = file.read(_CHECKSUM_BYTES), file.readall()
            if checksum == _checksum(name, data):
                with suppress(OSError):
                    os.utime(file.fileno())  # The order of use, for after a restart.
                with self._lock:
                    self._memory.setdefault(name, data)
                return data
            log.warning("a cached block of the catalog is damaged; fetching it again")
        self.drop(name)
        return None

    def put(self, name: str, data: bytes) -> None:
        room = footprint(len(data))
        with self._lock:
            self._memory.setdefault(name, data)
            if room > self._limit or name in self._disk:
                return
            self._shrink(self._disk, self._limit - room)
            self._disk[name] = room
            self._disk_bytes += room
            try:
                with open(self._folder / name, "wb") as file:
                    file.writelines((_checksum(name, data), data))
            except OSError as error:
                self._remove(self._disk, name)
                if not self._has_warned:
                    self._has_warned = True
                    mend = "free some space, or lower --source-cache"
                    log.warning("cannot write to %s: %s; %s", self._folder, error.strerror, mend)

    def drop(self, name: str) -> None:
        with self._lock:
            self._memory.pop(name, None)
            if name in self._disk:
                self._remove(self._disk, name)

    @cached_property
    def _disk(self) -> OrderedDict[str, int]:
        """The room that each block takes."""
        found = []
        with suppress(OSError):
            self._folder.mkdir(0o700, exist_ok=True)
            with os.scandir(self._folder) as entries:
                for entry in entries:
                    status = entry.stat(follow_symlinks=False)
                    room = footprint(status.st_size - _CHECKSUM_BYTES)
                    found.append((status.st_mtime_ns, entry.name, room))
        disk = OrderedDict((name, room) for _, name, room in sorted(found))
        self._disk_bytes = sum(disk.values())
        self._shrink(disk, self._limit)
        return disk

    def _shrink(self, disk: OrderedDict[str, int], size: int) -> None:
        while self._disk_bytes > size:
            self._remove(disk, next(iter(disk)))

    def _remove(self, disk: OrderedDict[str, int], name: str) -> None:
        self._disk_bytes -= disk.pop(name)
        with suppress(OSError):
            os.unlink(self._folder / name)


def footprint(size: int) -> int:
    """The room on disk for a block of this size."""
    return max(1, -(-(size + _CHECKSUM_BYTES) // _PAGE_BYTES)) * _PAGE_BYTES


def _checksum(name: str, data: bytes) -> bytes:
    return zlib.crc32(data, zlib.crc32(name.encode())).to_bytes(_CHECKSUM_BYTES)
