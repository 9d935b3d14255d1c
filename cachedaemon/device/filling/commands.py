"""The commands that act on a running device's cache."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from cachedaemon.cells.geometry import bits, block_count
from cachedaemon.device.contents.cache import Cache
from cachedaemon.device.filling.filler import Filler
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.uplink import Uplink
from cachedaemon.device.waiting import DEFAULT_PATIENCE, attend
from cachedaemon.host.admin.server import Progress


@dataclass
class CacheCommands:
    filler: Filler
    cache: Cache
    catalog: ManifestCopy
    uplink: Uplink
    counters: Counters
    tell_neighbours: Callable[[], Awaitable[None]] | None

    async def fill(self, progress: Progress, wait: float = DEFAULT_PATIENCE) -> dict[str, Any]:
        before = self.counters.bytes_filled

        async def work() -> None:
            await self.filler.fill_now()
            if self.tell_neighbours:
                await self.tell_neighbours()

        def report() -> dict[str, Any]:
            total = self.filler.targets.bytes
            return {"done": min(self.cache.bytes, total), "total": total}

        await attend(self.uplink, work(), progress, report, wait)
        fetched, level = (
            self.counters.bytes_filled - before,
            self.cache.mean_level(self.catalog.manifest),
        )
        return {"bytes": fetched, "cached": self.cache.bytes, "level": level}

    async def verify(self, progress: Progress) -> dict[str, Any]:
        cache = self.cache
        total, checked, damaged = cache.bytes, 0, 0
        for content in cache.holdings:
            if not (held := cache.holdings.get(content)):
                continue
            level = held.level
            cache.close()  # An open file would hide that it has been deleted.
            for block in range(block_count(held.size)):
                for cell in bits(cache.held_cells(content, block)):
                    checked += len(cache.cell(content, block, cell) or b"")
                progress({"done": checked, "total": total})
                await asyncio.sleep(0)
            damaged += cache.level(content) < level
        await self.uplink.registered()
        return {"checked": checked, "damaged": damaged}
