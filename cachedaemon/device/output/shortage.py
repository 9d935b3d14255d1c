"""Telling a user soon that a file cannot be had: the origin is silent, and the site lacks part."""

import asyncio
import time
from collections.abc import Callable

from cachedaemon.cells.geometry import all_cells, block_size, mask_size
from cachedaemon.device.receiving.nearby import Nearby
from cachedaemon.device.receiving.staging import Staging
from cachedaemon.device.store.cache import Cache
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.units import format_size
from cachedaemon.protocol.manifest import Content

# From the request. A connection that still stands gets twice as long: its link may only be full.
_SILENCE_SECONDS = 4.0
# From the device's start. After a power cut, its neighbours are starting too.
_START_SECONDS = 10.0
_LOOK_SECONDS = 1.0


class Missing(UserError):
    pass


class Shortage:
    def __init__(
        self,
        cache: Cache,
        staging: Staging,
        nearby: Nearby,
        uplink: Uplink,
        why_away: Callable[[], str],
    ) -> None:
        self.applies = nearby.shares
        self._cache, self._staging, self._nearby, self._uplink = cache, staging, nearby, uplink
        self._why_away, self._started_at = why_away, time.monotonic()

    async def watch(
        self,
        content: Content,
        blocks: range,
        asked_at: float,
        matters: Callable[[], bool] = lambda: True,
    ) -> None:
        """Raises `Missing`, unless the origin is heard after `asked_at`: then it only drops out."""
        while self.applies and matters() and self._uplink.heard_at < asked_at:
            now = time.monotonic()
            if now > asked_at + _LOOK_SECONDS:
                self._uplink.prompt()
            silence = _SILENCE_SECONDS * (2 if self._uplink.client else 1)
            if now > max(asked_at + silence, self._started_at + _START_SECONDS):
                missing = await self._missing(content, blocks)
                if missing and matters() and self._uplink.heard_at < asked_at:
                    raise Missing(
                        f"{format_size(missing)} of its {format_size(content.size)} is missing "
                        f"from this device and its neighbours, and {self._why_away()}"
                    )
            await asyncio.sleep(_LOOK_SECONDS)

    async def _missing(self, content: Content, blocks: range) -> int:
        transfer, total = self._staging.transfers.get(content.number), 0
        if not transfer and content not in self._staging.lacking_hashes:
            return 0  # It is still looking through local files.
        for place, block in enumerate(transfer.distinct(blocks) if transfer else blocks, 1):
            if not (transfer and transfer.verified[block]):
                length = block_size(content.size, block)
                mask = all_cells(length) & ~self._cache.held_cells(content.id, block)
                for neighbour in self._nearby.asking.neighbours:
                    if mask and not neighbour.spoiled:
                        mask &= ~neighbour.holds(content, block)
                total += mask_size(length, mask)
            if place % 64 == 0:
                await asyncio.sleep(0)
        return total
