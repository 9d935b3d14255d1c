"""One content on its way in: a file in the staging folder, and which of its blocks are verified.

The file is its own record. After a crash, the blocks in it that match their hashes are done.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count, block_size
from cachedaemon.host.storage.file_calls import write_at
from cachedaemon.host.tasks import Signal
from cachedaemon.protocol.manifest import Content, block_hash, content_id, hash_at


class Unavailable(Exception):
    """The origin cannot supply this content now. Most likely its file has just changed."""


class Transfer:
    def __init__(self, content: Content, label: str, hashes: bytes | None, folder: Path) -> None:
        """A content of one block needs no `hashes`: its id is enough to check it."""
        self.content, self.label = content, label
        self.path = folder / content.id.hex()
        self.file = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
        self.verified = bytearray(block_count(content.size))
        self.blocks_left = len(self.verified)
        self.bytes_done = self.bytes_flushed = 0
        self.changed = Signal()
        self.failure: Exception | None = None
        self.placed = False
        """Its bytes are in the output folder, so the staged file is gone or can go."""
        self._hashes = hashes

    def close(self) -> None:
        os.close(self.file)
        if self.placed or not self.bytes_done or isinstance(self.failure, OSError):
            with suppress(OSError):  # The sweep gets it later.
                self.path.unlink()

    def matches(self, block: int, data: bytes | bytearray) -> bool:
        if self._hashes is None:
            return content_id(self.content.size, block_hash(data)) == self.content.id
        return block_hash(data) == hash_at(self._hashes, block)

    def read_block(self, block: int) -> bytes:
        return os.pread(self.file, block_size(self.content.size, block), block * BLOCK_BYTES)

    def accept(self, block: int) -> None:
        """The block is in the file, and matches."""
        if not self.verified[block]:
            self.verified[block] = True
            self.blocks_left -= 1
            self.bytes_done += block_size(self.content.size, block)

    def fail(self, failure: Exception) -> None:
        self.failure = self.failure or failure
        self.changed.fire()

    def resume(self) -> Iterator[None]:
        """Finds the blocks that an earlier run finished. Blocks; yields after each."""
        for block in range(min(block_count(os.fstat(self.file).st_size), len(self.verified))):
            if self.matches(block, self.read_block(block)):
                self.accept(block)
            yield

    def reuse(self, relative: Path) -> Iterator[None]:
        """Takes every block that another file has too, such as the last version of this one."""
        places: dict[bytes, list[int]] = {}
        for block, done in enumerate(self.verified):
            if not done and self._hashes:
                places.setdefault(hash_at(self._hashes, block), []).append(block)
        try:
            source = os.open(relative, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        except OSError:
            return
        try:
            while self.blocks_left and (data := _next_block(source)):
                if self._hashes is None:
                    places = {block_hash(data): [0]} if self.matches(0, data) else {}
                for block in places.pop(block_hash(data), ()):
                    write_at(self.file, data, block * BLOCK_BYTES)
                    self.accept(block)
                if not places:
                    return
                yield
        finally:
            os.close(source)


def _next_block(file: int) -> bytes:
    """An old version that has become unreadable must not stand in the way of the new one."""
    try:
        return os.read(file, BLOCK_BYTES)
    except OSError:
        return b""
