"""Caching cells of delivered files, from their copies in the output folder.

Such a copy is the user's to edit at any moment, so its cells count only if all that was read of it
adds up to the content's id.
"""

import os
from collections.abc import Mapping
from pathlib import Path

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count, block_size, cells_of
from cachedaemon.device.output.folder import Output
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.cache import Cache, Growth
from cachedaemon.device.uplink import Uplink
from cachedaemon.host.tasks import in_thread
from cachedaemon.protocol.manifest import Content, Entry, block_hash, content_id

_STEP_BYTES = 32 << 20
_STEP_FILES = 256
_BLOCKS_AT_ONCE = 8

Step = list[tuple[Growth, Path]]


class OutputFill:
    def __init__(self, cache: Cache, output: Output, uplink: Uplink, counters: Counters) -> None:
        self.waiting: dict[Content, Entry] = {}
        self._cache, self._output, self._uplink, self._counters = cache, output, uplink, counters

    def next_step(self, targets: Mapping[Content, int]) -> Step:
        """Takes some of those that wait, and leaves out any that have nothing to give."""
        step: Step = []
        size = 0
        while self.waiting and size < _STEP_BYTES and len(step) < _STEP_FILES:
            content, entry = self.waiting.popitem()
            held, target = self._cache.holdings.get(content.id), targets.get(content, 0)
            if self._cache.level(content.id) >= target or (held and held.size != content.size):
                continue
            if copy := self._output.copy_of(entry):
                step.append((self._cache.begin(content, target), copy[0]))
                size += content.size
        return step

    async def keep(self, step: Step) -> None:
        """There must be room for it."""
        level = self._cache.level
        try:
            sound = [growth for growth, path in step if await self._copy(growth, path)]
            await self._cache.commit(sound)
        finally:
            self._cache.abandon(g for g, _ in step if level(g.content.id) != g.high)
        self._uplink.register({g.content.number: level(g.content.id) for g in sound})
        self._counters.bytes_kept += sum(g.size for g in sound if level(g.content.id) == g.high)

    async def _copy(self, growth: Growth, path: Path) -> bool:
        """Whether the file still was the content."""
        content, hashes = growth.content, bytearray()
        try:
            file = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        except OSError:
            return False
        try:
            blocks = range(block_count(content.size))
            for first in blocks[::_BLOCKS_AT_ONCE]:
                chosen = blocks[first : first + _BLOCKS_AT_ONCE]
                if not (read := await in_thread(_read, file, content.size, chosen)):
                    return False
                pieces = []
                for block, (data, digest) in zip(chosen, read, strict=True):
                    hashes += digest
                    mask = self._cache.lacking(growth, block)
                    cells = cells_of(data, mask)
                    pieces.append((block, mask, cells))
                self._cache.put(growth, pieces)
        finally:
            os.close(file)
        return content_id(content.size, bytes(hashes)) == content.id


def _read(file: int, size: int, blocks: range) -> list[tuple[bytes, bytes]]:
    """Each block and its hash, or nothing if they cannot all be read."""
    try:
        read = [os.pread(file, block_size(size, block), block * BLOCK_BYTES) for block in blocks]
    except OSError:
        return []
    whole = sum(map(len, read)) == sum(block_size(size, block) for block in blocks)
    return [(data, block_hash(data)) for data in read] if whole else []
