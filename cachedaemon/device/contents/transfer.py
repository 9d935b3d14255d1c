"""One content on its way in: a file in the staging folder, and which of its blocks are verified.

The file is its own record. After a crash, the blocks in it that match their hashes are done.
Blocks of zeros are done from the start, and a block that repeats an earlier one is copied from it.
"""

import errno
import os
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count, block_size
from cachedaemon.device.contents.copies import Copy, block_matches, blocks_in
from cachedaemon.device.store.space import DoesNotFit
from cachedaemon.host.storage.file_calls import is_fat, write_at
from cachedaemon.host.storage.holes import punch_zeros
from cachedaemon.host.tasks import Signal
from cachedaemon.kernels.sealing import Bytes
from cachedaemon.protocol.contents import Content, block_hash, hash_at

_ZEROS = bytes(BLOCK_BYTES)
_ZEROS_HASH = block_hash(_ZEROS)


class Transfer:
    """It is the `BlockFile` of its content's wants."""

    def __init__(self, content: Content, label: str, hashes: bytes | None, folder: Path) -> None:
        """`label` is only for showing. A content of one block has no `hashes`."""
        self.content, self.label = content, label
        self.path = folder / content.id.hex()
        self.file = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
        self.disk = os.fstat(self.file).st_dev
        self.twins: dict[int, int] = {}
        """For each block that repeats an earlier one, the first of them."""
        self.verified = bytearray(block_count(content.size))
        self.blocks_left = len(self.verified)
        self.bytes_done = 0
        self._unverified: Counter[int] = Counter()
        """The bytes that have arrived for each block that is not yet whole."""
        self.changed = Signal()
        self.failure: Exception | None = None
        self.is_part = False
        """It is a pack or a recipe, and no file of the user's."""
        self.placed = False
        """Its bytes are in the output folder, so the staged file is gone or can go."""
        self._hashes = hashes

    def close(self) -> bool:
        """Says whether it leaves a file to go on from."""
        empty = not self.bytes_done
        with suppress(OSError):  # The disk may have been pulled out.
            empty = empty or not os.fstat(self.file).st_size
        with suppress(OSError):
            os.close(self.file)
        # A refusal spoils nothing that was written, but a failure of the disk may have.
        is_spoiled = isinstance(self.failure, OSError) and not isinstance(self.failure, DoesNotFit)
        if self.placed or empty or is_spoiled:
            with suppress(OSError):  # The sweep gets it later.
                self.path.unlink()
            return False
        return True

    def matches(self, block: int, data: bytes | bytearray) -> bool:
        return block_matches(self.content.id, self.content.size, self._hashes, block, data)

    def as_copy(self) -> Copy:
        return Copy(str(self.path), self.content.size, verified=self.verified)

    def read(self, offset: int, length: int) -> bytes | None:
        with self._failing():
            return os.pread(self.file, length, offset)
        return None

    def write(self, offset: int, data: Bytes) -> None:
        # A block may have been made from a recipe while its cells were on their way.
        if not self.verified[offset // BLOCK_BYTES]:
            with self._failing():
                write_at(self.file, data, offset)

    def keep(self, block: int, data: bytes | bytearray, is_written: bool) -> bool:
        if not is_written:
            self.write(block * BLOCK_BYTES, data)
        if not self.failure and not self.verified[block]:
            self._settle(block, data)
        return not self.failure

    async def arrival(self, block: int) -> None:
        while not self.verified[block]:
            if self.failure:
                raise self.failure
            await self.changed.next().wait()

    def read_block(self, block: int) -> bytes:
        """The file stops short of any zeros at its end until it is placed."""
        length = block_size(self.content.size, block)
        return os.pread(self.file, length, block * BLOCK_BYTES).ljust(length, b"\0")

    def room_needed(self, blocks: range) -> int:
        lacking = self.verified.count(0, blocks.start, blocks.stop) * BLOCK_BYTES
        lacking = min(lacking, self.content.size - self.bytes_done)
        status = os.fstat(self.file)
        if lacking and is_fat(status):  # It has no holes, so it stores all before a block, too.
            return max(lacking, min(blocks.stop * BLOCK_BYTES, self.content.size) - status.st_size)
        return lacking

    def distinct(self, blocks: range) -> Iterator[int]:
        """The blocks to fetch, so that `copy_twin` can make the rest of these."""
        earlier = set()
        for block in blocks:
            first = self.twins.get(block, block)
            if first == block:
                yield block
            elif first < blocks.start and first not in earlier and not self.verified[block]:
                earlier.add(first)
                yield first

    def copy_twin(self, block: int) -> bool:
        """Says whether that has just completed the block."""
        first = self.twins.get(block)
        if first is None or self.verified[block] or not self.verified[first]:
            return False
        if not self.matches(block, data := self.read_block(first)):
            raise OSError(errno.EIO, os.strerror(errno.EIO), str(self.path))
        self._put(block, data)
        return True

    def _accept(self, block: int) -> None:
        """The block is in the file, and matches."""
        if not self.verified[block]:
            self.verified[block] = True
            self.blocks_left -= 1
            self._unverified.pop(block, None)
            self.bytes_done += block_size(self.content.size, block)

    def note_arrival(self, block: int, length: int) -> None:
        if not self.verified[block]:
            most = block_size(self.content.size, block) - 1
            self._unverified[block] = min(self._unverified[block] + length, most)

    @property
    def bytes_arrived(self) -> int:
        """Progress as users see it. On a crowded link, one block can take many minutes."""
        return self.bytes_done + self._unverified.total()

    def fail(self, failure: Exception) -> None:
        self.failure = self.failure or failure
        self.changed.fire()

    def resume(self) -> Generator[None, None, None]:
        """Finds the blocks that need no fetching. Blocks; yields after each that it reads."""
        written = block_count(os.fstat(self.file).st_size)
        last = len(self.verified) - 1
        zeros = {_ZEROS_HASH}
        if self._hashes:
            zeros.add(block_hash(_ZEROS[: block_size(self.content.size, last)]))
        firsts: dict[bytes, int] = {}
        for block in range(last + 1):
            digest = hash_at(self._hashes, block) if self._hashes else b""
            if block < written:
                if self.matches(block, self.read_block(block)):
                    self._accept(block)
                elif digest in zeros:
                    self._put(block, _ZEROS[: block_size(self.content.size, block)])
                yield
            if digest in zeros:
                self._accept(block)
            elif (first := firsts.setdefault(digest, block)) != block:
                self.twins[block] = first

    def reuse(self, relative: str | Path) -> Generator[None, None, None]:
        """Takes every block that another file has too, such as the last version of this one."""
        places: dict[bytes, list[int]] = {}
        for block, done in enumerate(self.verified):
            if not done and self._hashes:
                places.setdefault(hash_at(self._hashes, block), []).append(block)
        for data in _readable_blocks(relative):
            if self._hashes is None:
                places = {block_hash(data): [0]} if self.matches(0, data) else {}
            for block in places.pop(block_hash(data), ()):
                self._put(block, data)
            if not places:
                return
            yield

    def _put(self, block: int, data: bytes) -> None:
        write_at(self.file, data, block * BLOCK_BYTES)
        self._settle(block, data)

    def _settle(self, block: int, data: bytes | bytearray) -> None:
        punch_zeros(self.file, data, block * BLOCK_BYTES)
        self._accept(block)

    @contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.fail(OSError(error.errno, error.strerror, str(self.path.parent)))


def _readable_blocks(path: str | Path) -> Iterator[bytes]:
    """An old version that has become unreadable must not stand in the way of the new one."""
    with suppress(OSError):
        yield from blocks_in(path)
