"""Reading a catalog that someone else has hashed.

A file that still has the stamp that the publisher saw is read as it is. Any other may be a faithful
copy or a new version, so each of its blocks is compared with its hash before a byte of it is used.
"""

import os
from collections.abc import Callable, Container
from contextlib import ExitStack, closing, suppress

from msgspec.structs import replace

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count, block_size
from cachedaemon.host.storage.file_calls import stamp_of
from cachedaemon.protocol.contents import block_hash, hash_at
from cachedaemon_origin.catalog.served import Edition
from cachedaemon_origin.source import Changed, Item, Reader, Source, SourceError, discard


class CheckedReads:
    """Opens published files, from any thread."""

    def __init__(self, source: Source, hashes: Callable[[Item], bytes]) -> None:
        self.source, self.hashes = source, hashes
        self.altered: set[Item] = set()
        """Those that have turned out not to be what was published."""
        self._doubted: set[Item] = set()
        self._sound: dict[Item, tuple[str, set[int]]] = {}
        """Of local files, the blocks that have matched, and the stamp that the file had here."""

    def open(self, item: Item) -> Reader:
        if item.stamp and item not in self._doubted:
            with suppress(Changed):
                reader = self.source.open(item)
                return reader if hasattr(reader, "descriptor") else _Hopeful(self, item, reader)
        self.doubt(item)
        return self.open_checked(item)

    def open_checked(self, item: Item) -> Reader:
        try:
            reader = self.source.open(replace(item, stamp=""))
        except Changed:
            self.altered.add(item)
            raise
        sound: set[int] = set()
        if (descriptor := getattr(reader, "descriptor", -1)) >= 0:
            stamp = stamp_of(os.fstat(descriptor))
            known = self._sound.get(item)
            sound = known[1] if known and known[0] == stamp else sound
            self._sound[item] = stamp, sound
            if len(sound) == block_count(item.size):
                return reader
        return _Checked(self, item, reader, sound)

    def doubt(self, item: Item) -> None:
        self._doubted.add(item)

    def suspect(self, item: Item) -> None:
        self.doubt(item)
        self._sound.pop(item, None)

    def keep_only(self, edition: Edition, parts: Container[Item]) -> None:
        for item in self._doubted.copy():
            if item in parts:
                self.altered.discard(item)  # It may have been stored anew, under the same name.
            elif edition.items.get(item.path) != item:
                self._doubted.discard(item)
                self.altered.discard(item)
                self._sound.pop(item, None)


class _Checked:
    def __init__(self, reads: CheckedReads, item: Item, reader: Reader, sound: set[int]) -> None:
        self._reads, self._item, self._reader, self._sound = reads, item, reader, sound
        self.prefetch, self.check, self.close = reader.prefetch, reader.check, reader.close

    def read(self, offset: int, length: int) -> bytes:
        blocks = range(offset // BLOCK_BYTES, block_count(offset + length))
        # Only a local file shows by its stamp that a block is still what it was.
        if hasattr(self._reader, "descriptor") and self._sound.issuperset(blocks):
            return self._reader.read(offset, length)
        skip = offset % BLOCK_BYTES
        return b"".join(map(self._vet, blocks))[skip : skip + length]

    def _vet(self, block: int) -> bytes:
        item, expected = self._item, hash_at(self._reads.hashes(self._item), block)
        try:
            data = self._reader.read(block * BLOCK_BYTES, block_size(item.size, block))
            if block_hash(data) != expected:
                discard(self._reader)
                raise Changed(f"{item.path} has changed since it was published")
        except Changed:
            self._reads.altered.add(item)
            raise
        self._sound.add(block)
        if len(self._sound) == block_count(item.size):
            self._reads.altered.discard(item)
        return data


class _Hopeful:
    """A remote file. Only its first read shows whether it still has the publisher's stamp."""

    def __init__(self, reads: CheckedReads, item: Item, reader: Reader) -> None:
        self._reads, self._item, self._reader = reads, item, reader
        self._untried = True

    def read(self, offset: int, length: int) -> bytes:
        untried, self._untried = self._untried, False
        try:
            return self._reader.read(offset, length)
        except SourceError as error:
            if isinstance(error, Changed):
                self._reads.doubt(self._item)
            if not untried:
                raise
        # Even if the source is away: an earlier run may have cached the file without its stamp.
        with ExitStack() as undo:
            checked = undo.enter_context(closing(self._reads.open_checked(self._item)))
            data = checked.read(offset, length)
            undo.pop_all()
        self._reads.doubt(self._item)
        self._reader.close()
        self._reader = checked
        return data

    def prefetch(self, offset: int, length: int) -> None:
        with suppress(SourceError):
            self._reader.prefetch(offset, length)

    def check(self) -> None:
        if not self._untried:
            self._reader.check()

    def discard(self) -> None:
        discard(self._reader)

    def close(self) -> None:
        self._reader.close()
