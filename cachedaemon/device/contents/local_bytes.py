"""Which bytes this device has, wherever they lie. Everyone who wants to know asks here.

Cells come from a cache, or out of a block of some copy. Each such block is compared with its hash
first, so nothing that the user wrote can pass for the catalog's, whatever a file's stamp says.
"""

import asyncio
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

from cachedaemon.cells.geometry import BLOCK_BYTES, FULL_LEVEL, all_cells, block_count, cells_of
from cachedaemon.device.contents.cache import Cache
from cachedaemon.device.contents.copies import Copy, block_matches, blocks_in, in_steps, stamp_at
from cachedaemon.device.contents.hash_lists import HashLists
from cachedaemon.device.contents.want import EVERY_CELL
from cachedaemon.protocol.contents import Content, block_hash, content_id

SPOILED_SECONDS = 300.0


class _Spoiled(NamedTuple):
    stamp: str
    since: float


class Place(Protocol):
    """Somewhere that contents lie as plain files."""

    @property
    def changes(self) -> int:
        """Rises whenever `whole` may have changed."""

    def whole(self) -> Iterable[bytes]:
        """The ids of the contents that it has whole."""

    def copies(self, content: bytes) -> Iterable[Copy]:
        """This is asked for every wanted block, so it should not look at the disk."""


class LocalBytes:
    def __init__(self, cache: Cache, other_caches: Sequence[Cache], lists: HashLists) -> None:
        """Only the levels of `cache` mean anything to others, since they know only its seed."""
        self.cache, self.lists = cache, lists
        self.places: list[Place] = []
        self._caches = [cache, *other_caches]
        self._spoiled: dict[str, _Spoiled] = {}
        """Each file that was found to be wrong or gone."""
        self._spoilings = 0
        self._last_read: tuple[object, bytes] = (None, b"")
        """A neighbour asks for a block in several requests, which should cost one hash."""

    @property
    def changes(self) -> int:
        """Rises whenever `levels` may have changed."""
        own = self._spoilings + self.cache.changes + self.lists.changes
        return own + sum(place.changes for place in self.places)

    def copies(self, content: bytes) -> Iterator[Copy]:
        for place in self.places:
            for copy in place.copies(content):
                spoiled = self._spoiled.get(copy.path)
                if spoiled is None or spoiled.stamp != stamp_at(copy.path):
                    yield copy

    def unchanged_copy(self, content: bytes) -> Copy | None:
        """A whole file that can be read with no hashing."""
        copies = self.copies(content)
        return next((c for c in copies if c.stamp and c.stamp == stamp_at(c.path)), None)

    def level(self, content: bytes) -> int:
        """What it can give to others. A whole file counts once its blocks can be checked."""
        for copy in self.copies(content):
            if copy.stamp and (copy.size <= BLOCK_BYTES or content in self.lists.known):
                return FULL_LEVEL
        return self.cache.level(content)

    def contents(self) -> set[bytes]:
        return set(self.cache.holdings).union(*(place.whole() for place in self.places))

    def held(self, content: bytes, block: int) -> int:
        """The mask of the cells that it probably has, as if the block were whole."""
        if any(copy.has(block) for copy in self.copies(content)):
            return EVERY_CELL
        mask = 0
        for cache in self._caches:
            mask |= cache.held_cells(content, block)
        return mask

    def has(self, content: bytes, spans: Iterable[range]) -> bool:
        """Whether all these ranges of bytes are here."""
        blocks = (b for s in spans for b in range(s.start // BLOCK_BYTES, block_count(s.stop)))
        if self.cache.level(content) == FULL_LEVEL or self.unchanged_copy(content):
            return True
        unfinished = [copy for copy in self.copies(content) if copy.verified is not None]
        return all(any(copy.has(block) for copy in unfinished) for block in blocks)

    def cells(self, content: bytes, block: int, mask: int) -> tuple[int, bytes]:
        """As many of `mask` as one place has, and their bytes end to end."""
        answers = (cache.cells(content, block, mask) for cache in self._caches)
        cached = next((answer for answer in answers if answer[0]), (0, b""))
        if cached[0] != mask and (data := self.block(content, block)):
            mask &= all_cells(len(data))
            return mask, cells_of(data, mask)
        return cached

    def block(self, content: bytes, block: int) -> bytes:
        """Out of a copy, and verified. Empty if there is none."""
        for copy in self.copies(content):
            hashes = self.lists.get(content, copy.size)
            if copy.has(block) and (hashes or copy.size <= BLOCK_BYTES):
                if self._last_read[0] == (source := (content, block, stamp_at(copy.path))):
                    return self._last_read[1]
                with suppress(OSError):
                    if block_matches(content, copy.size, hashes, block, data := copy.read(block)):
                        self._last_read = source, data
                        return data
                self._spoil(copy)
        return b""

    def hashes(self, content: bytes) -> bytes:
        """Those that it keeps, of a content that it has some of."""
        held = self.cache.holdings.get(content)
        size = held.size if held else next((copy.size for copy in self.copies(content)), 0)
        return (size and self.lists.get(content, size)) or b""

    async def work_out_hashes(self, content: Content) -> bytes | None:
        """Those that it keeps, or else from the content's own bytes if all are here."""
        if kept := self.lists.get(content.id, content.size):
            return kept
        for copy in [copy for copy in self.copies(content.id) if copy.verified is None]:
            with suppress(OSError):
                digests = await in_steps(block_hash(data) for data in blocks_in(copy.path))
                if self._adopt(content, hashes := b"".join(digests)):
                    return hashes
            self._spoil(copy)
        return None

    async def hashes_from_cache(self, content: Content) -> bytes | None:
        if self.cache.level(content.id) < FULL_LEVEL:
            return None
        hashes = b""
        for block in range(block_count(content.size)):
            hashes += block_hash(self.cache.cells(content.id, block, EVERY_CELL)[1])
            await asyncio.sleep(0)
        return hashes if self._adopt(content, hashes) else None

    def look_again(self) -> None:
        """A spoiled file may be right again, as after a remount or a passing fault of its disk."""
        for path, (stamp, since) in list(self._spoiled.items()):
            if stamp != stamp_at(path) or time.monotonic() > since + SPOILED_SECONDS:
                del self._spoiled[path]
                self._spoilings += 1

    def _adopt(self, content: Content, hashes: bytes) -> bool:
        if is_right := content_id(content.size, hashes) == content.id:
            self.lists.add({content.id: hashes})
        return is_right

    def _spoil(self, copy: Copy) -> None:
        if copy.verified is None:
            self._spoiled[copy.path] = _Spoiled(stamp_at(copy.path), time.monotonic())
            self._spoilings += 1
