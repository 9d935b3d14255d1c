"""Plain files that hold a content, or part of one, and the only code that reads them back.

Such a file may be the user's to edit or delete at any moment, so nothing read here is trusted
until it has matched a hash or its file has kept its stamp.
"""

import os
from collections.abc import Awaitable, Callable, Generator, Iterator
from contextlib import closing
from io import FileIO
from itertools import islice
from typing import NamedTuple, TypeVar

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count, block_size
from cachedaemon.device.contents.want import Unavailable
from cachedaemon.device.store.stamps import output_stamp
from cachedaemon.host.tasks import in_thread
from cachedaemon.protocol.contents import block_hash, content_id, hash_at

T = TypeVar("T")
Write = Callable[[bytes], Awaitable[None]]

_BLOCKS_IN_A_STEP = 64


class Copy(NamedTuple):
    path: str
    size: int
    """Of the content."""
    stamp: str = ""
    """While the file has this stamp, it is whole and right."""
    verified: bytes | bytearray | None = None
    """Of an unfinished file, a flag for each block."""
    start: int = 0
    """Where in the file it begins."""

    def has(self, block: int) -> bool:
        if self.verified is None:
            return block < block_count(self.size)
        return block < len(self.verified) and bool(self.verified[block])

    def read(self, block: int) -> bytes:
        """An unfinished file stops short of any zeros at its end."""
        return self.read_range(block * BLOCK_BYTES, block_size(self.size, block))

    def read_range(self, offset: int, length: int) -> bytes:
        with _open(self.path) as file:
            return os.pread(file.fileno(), length, self.start + offset).ljust(length, b"\0")

    async def stream(self, span: range, write: Write) -> None:
        """Raises `Unavailable` instead of passing on bytes of a file that has lost its stamp."""
        with _open(self.path) as file:
            if output_stamp(opened := os.fstat(file.fileno())) != self.stamp:
                raise Unavailable
            for offset in range(span.start, span.stop, 2 * BLOCK_BYTES):
                length = min(2 * BLOCK_BYTES, span.stop - offset)
                data = await in_thread(os.pread, file.fileno(), length, offset)
                status = os.fstat(file.fileno())
                # Replacing the file changes its stamp too, but leaves these bytes as they were.
                unlinked = not status.st_nlink and status.st_mtime_ns == opened.st_mtime_ns
                if (output_stamp(status) != self.stamp and not unlinked) or len(data) < length:
                    raise Unavailable
                await write(data)


def stamp_at(path: str) -> str:
    """Empty if nothing can be seen there."""
    try:
        return output_stamp(os.lstat(path))
    except OSError:
        return ""


def blocks_in(path: str | os.PathLike[str]) -> Iterator[bytes]:
    with _open(path) as file:
        while data := file.read(BLOCK_BYTES):
            yield data


def identify(path: str | os.PathLike[str]) -> bytes:
    """The content id of a local file. Blocks."""
    hashes, size = bytearray(), 0
    for data in blocks_in(path):
        hashes += block_hash(data)
        size += len(data)
    return content_id(size, bytes(hashes))


def block_matches(
    content: bytes, size: int, hashes: bytes | None, block: int, data: bytes | bytearray
) -> bool:
    """A content of one block needs no `hashes`: its id is enough to check it."""
    if hashes is None:
        return content_id(size, block_hash(data)) == content
    return block_hash(data) == hash_at(hashes, block)


async def in_steps(work: Generator[T, None, None]) -> list[T]:
    """Runs long blocking work on a thread, a little at a time, so that it can be cancelled."""
    results: list[T] = []
    with closing(work):
        while True:
            results += (step := await in_thread(lambda: list(islice(work, _BLOCKS_IN_A_STEP))))
            if len(step) < _BLOCKS_IN_A_STEP:
                return results


def _open(path: str | os.PathLike[str]) -> FileIO:
    """It follows no link, and does not hang on a named pipe."""
    return FileIO(path, opener=lambda p, flags: os.open(p, flags | os.O_NOFOLLOW | os.O_NONBLOCK))
