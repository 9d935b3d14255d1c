"""Telling a user soon that a file cannot be had: the origin is silent, and the site lacks part."""

import asyncio
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass

from cachedaemon.cells.geometry import block_count
from cachedaemon.device import standing
from cachedaemon.device.contents.staging import Staging
from cachedaemon.device.files.packed.costs import Costs
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.uplink import Uplink
from cachedaemon.device.waiting import START_SECONDS
from cachedaemon.errors import UserError
from cachedaemon.host.units import format_size
from cachedaemon.protocol.contents import Content

LOOK_SECONDS = 1.0


@dataclass(eq=False)
class Shortage:
    _costs: Costs
    _catalog: ManifestCopy
    _staging: Staging
    _uplink: Uplink
    _lacking_hashes: Collection[Content]

    async def watch(
        self,
        content: Content,
        blocks: range,
        asked_at: float,
        matters: Callable[[], bool] = lambda: True,
    ) -> None:
        """Raises `UserError`, unless the origin is heard after `asked_at`: then it just returns."""
        uplink = self._uplink
        while matters() and uplink.heard_at < asked_at:
            silence, now = uplink.seconds_for(standing.ORIGIN_SILENCE), time.monotonic()
            if now > asked_at + LOOK_SECONDS:
                uplink.prompt()
            if uplink.client:  # Its link may only be full.
                silence *= 2
            if now > max(asked_at + silence, uplink.started_at + START_SECONDS):
                missing = await self._missing(content, blocks)
                if missing and matters() and uplink.heard_at < asked_at:
                    raise UserError(
                        f"{format_size(missing)} of its {format_size(content.size)} is missing "
                        f"from this device and its neighbours, and {uplink.why_away()}"
                    )
            await asyncio.sleep(LOOK_SECONDS)

    async def _missing(self, content: Content, blocks: range) -> int:
        transfer, total = self._staging.transfers.get(content.number), 0
        forms = self._catalog.manifest.forms.making(content.number)
        if not (transfer or forms or content in self._lacking_hashes):
            return 0  # It is still looking through local files.
        for place, block in enumerate(transfer.distinct(blocks) if transfer else blocks, 1):
            total += self._costs.of_block(content, block)
            if place % 64 == 0:
                await asyncio.sleep(0)
        for form in forms:
            lacking = self._costs.of_forms([form])
            # Which part of its packs a range needs is not known here.
            is_range = len(blocks) < block_count(content.size)
            if not lacking or (is_range and lacking < form.size):
                return 0
            if not form.is_bundle:
                total = min(total, lacking * content.size // form.size)
        return total
