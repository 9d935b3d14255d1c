"""Lowering the cache's levels, and keeping the origin right about levels that change by accident.

The origin hears of a lower level before its cells are deleted.
"""

import asyncio
import logging
import sqlite3
from array import array
from bisect import bisect_right
from collections.abc import Container, Mapping
from contextlib import suppress
from itertools import compress

import numpy as np

from cachedaemon.cells.arrays import among
from cachedaemon.device.contents.cache import SMALL_BYTES, Cache
from cachedaemon.device.contents.former_cache import FormerCache
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.store.packed_manifest import PackedManifest
from cachedaemon.device.uplink import Uplink
from cachedaemon.protocol.contents import Content

log = logging.getLogger(__name__)


class Lowering:
    def __init__(
        self,
        cache: Cache,
        former: FormerCache,
        catalog: ManifestCopy,
        uplink: Uplink,
        counters: Counters,
    ) -> None:
        self.unsettled = asyncio.Event()
        """Set when the cache may no longer be at its targets."""
        self._cache, self._former, self._catalog = cache, former, catalog
        self._uplink, self._counters = uplink, counters
        catalog.watchers.append(self._catalog_changed)
        cache.damage_watchers.append(self._damaged)

    def disk_bytes(self) -> int:
        return sum(self._files().values())

    async def to_targets(
        self, targets: Mapping[Content, int], spared: Container[bytes] = ()
    ) -> None:
        await self._lower({c: n for c, n in self._surplus(targets).items() if c not in spared})

    async def make_room(self, size: int, limit: int, targets: Mapping[Content, int]) -> None:
        """Gives up no more surplus than it must, since nothing takes its place until a fill."""
        short, levels = self._cache.bytes + size - limit, {}
        if short <= 0:
            return
        for content, level in sorted(self._surplus(targets).items(), key=lambda item: item[1]):
            held = self._cache.holdings[content]
            size_at, had = held.layout.content_bytes, held.layout.content_bytes(held.level)
            enough = bisect_right(range(held.level), had - short, key=size_at) - 1
            levels[content] = max(level, enough)
            short -= had - size_at(levels[content])
            if short <= 0:
                break
        await self._lower(levels)

    async def give_up(self, size: int) -> int:
        """Lowers all levels in proportion, for a delivery that has no room otherwise.

        It cannot wait for a fill to end. A fill takes the loss as it takes damage.
        """
        files, level = self._files(), self._cache.level
        with suppress(OSError, sqlite3.Error):
            if former := self._former.size:
                self._former.keep_only(())
                return former + (await self.give_up(size - former) if former < size else 0)
        before = sum(files.values())
        if not before:
            return 0
        with suppress(OSError, sqlite3.Error):
            await self._lower({c: level(c) * max(0, before - size) // before for c in files})
        self._register({content: level(content) for content in files})
        self.unsettled.set()
        return max(0, before - self.disk_bytes())

    def _files(self) -> dict[bytes, int]:
        """The size of each cache file."""
        holdings = self._cache.holdings.items()
        return {c: h.layout.disk_bytes(h.level) for c, h in holdings if h.size > SMALL_BYTES}

    def _surplus(self, targets: Mapping[Content, int]) -> dict[bytes, int]:
        """The holdings that are above their targets, and those targets."""
        holdings, surplus, aimed_at = self._cache.holdings, {}, array("q")
        for content, level in targets.items():
            # A record of another size than its content's is damaged, and goes altogether.
            if (held := holdings.get(content.id)) and held.size == content.size:
                aimed_at.append(hash(content.id))
                if held.level > level:
                    surplus[content.id] = level
        if len(aimed_at) < len(holdings):
            gone = ~among(np.fromiter(map(hash, holdings), np.int64), np.sort(aimed_at))
            surplus |= dict.fromkeys(compress(holdings, gone), 0)
        return surplus

    async def _lower(self, levels: dict[bytes, int]) -> None:
        self._register(levels)
        await self._uplink.registered()
        # Damage may have taken some lower still meanwhile.
        self._cache.lower({c: n for c, n in levels.items() if self._cache.level(c) > n})

    def _register(self, levels: dict[bytes, int]) -> None:
        contents = self._catalog.manifest.contents.values() if levels else ()
        self._uplink.register({c.number: levels[c.id] for c in contents if c.id in levels})

    def _catalog_changed(self, before: PackedManifest) -> None:
        """Content that the cache holds may have come back under a new number."""
        manifest, level = self._catalog.manifest, self._cache.level
        added = (c for c in manifest.contents_since(before) if c.number not in before.contents)
        self._uplink.register({c.number: level(c.id) for c in added if level(c.id)})
        self.unsettled.set()

    def _damaged(self, content: bytes) -> None:
        self._counters.rotten_cells += 1
        log.warning("a cached file (%s) is damaged; the next fill repairs it", content.hex()[:12])
        self._register({content: self._cache.level(content)})
        self.unsettled.set()
