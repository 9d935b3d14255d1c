"""A catalog in memory."""

from collections.abc import Mapping

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.protocol.contents import Content, content_id, hash_blocks
from cachedaemon.protocol.manifest import Entry, Manifest
from cachedaemon_origin.catalog.served import Catalog, Edition
from cachedaemon_origin.source import Item


class Library:
    """Files by their content numbers, and the source that an origin reads them through."""

    def __init__(self, data: Mapping[int, bytes]) -> None:
        self.data = data
        self._hashes = {
            number: hash_blocks(
                file[at : at + BLOCK_BYTES] for at in range(0, len(file), BLOCK_BYTES)
            )
            for number, file in data.items()
        }
        self.contents = {
            number: Content(number, content_id(len(file), self._hashes[number]), len(file))
            for number, file in data.items()
        }
        entries = {str(n): Entry(str(n), c, 0, False) for n, c in self.contents.items()}
        items = {path: Item(path, entry.content.size, 0, "") for path, entry in entries.items()}
        self.catalog = Catalog(self, self.hashes)
        self.catalog.edition = Edition.of(Manifest(1, entries), (), items)

    def block(self, number: int, block: int) -> bytes:
        return self.data[number][block * BLOCK_BYTES : (block + 1) * BLOCK_BYTES]

    def hashes(self, content: Content) -> bytes:
        return self._hashes[content.number]

    def open(self, item: Item) -> "_Reader":
        return _Reader(self.data[int(item.path)])

    def suspect(self, item: Item) -> None:
        pass


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data = data

    def read(self, offset: int, length: int) -> bytes:
        return self._data[offset : offset + length]

    def prefetch(self, offset: int, length: int) -> None:
        pass

    def check(self) -> None:
        pass

    def close(self) -> None:
        pass
