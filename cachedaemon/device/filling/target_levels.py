"""The levels that this cache aims at, from the catalog and the origin's latest advice.

The advice is kept on disk, so a restart finds the same targets and moves nothing.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from cachedaemon.device.contents.cache import Cache
from cachedaemon.device.contents.footprint import Footprint
from cachedaemon.device.filling.size_fitting import Targets, choose_targets, content_budget
from cachedaemon.device.filling.slot import SlotTaker
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.uplink import Uplink
from cachedaemon.device.waiting import PackingWait, catch_up
from cachedaemon.host.network.origin_client import (
    NETWORK_ERRORS,
    Declined,
    network_cause,
    read_whole,
)
from cachedaemon.host.storage.state_file import StateFile
from cachedaemon.host.tasks import in_thread
from cachedaemon.protocol.advice import MAX_ADVICE_BYTES, Advice, AdviceRequest
from cachedaemon.protocol.manifest import Manifest
from cachedaemon.protocol.messages import Link

log = logging.getLogger(__name__)

# The advice depends on the link, which a device that has just connected is still finding out.
_LINK_SECONDS = 15.0
_FEW_FILES, _FILES_PLANNED_A_SECOND = 500, 1000


class TargetLevels:
    """Its coroutines must not overlap."""

    def __init__(
        self,
        settings: DeviceSettings,
        cache: Cache,
        catalog: ManifestCopy,
        uplink: Uplink,
        slot: SlotTaker,
        packing: PackingWait,
        link: Callable[[], Link | None],
    ) -> None:
        self.targets = Targets({}, 0)
        self.size = settings.cache_size
        """What is left of the cache size for content."""
        self._shares, self._slot, self._packing = bool(settings.share), slot, packing
        self.cache_size = settings.cache_size
        self._file = StateFile(
            settings.state / "advice", title="advice", if_damaged="the next fill fetches it again"
        )
        self._cache, self._catalog, self._uplink, self._link = cache, catalog, uplink, link
        self._advice = self._followed = self._file.load(Advice().updated) or Advice()
        self._footprint = Footprint(Manifest(), cache.seed)
        self._planned_for: Manifest | None = None
        self._planned_seed, self._planned_at = cache.seed, -math.inf

    @property
    def stale(self) -> bool:
        return (
            self._planned_for is not self._catalog.manifest
            or self._followed is not self._advice
            or self._planned_seed != self._cache.seed
        )

    async def plan(self) -> bool:
        """Brings the targets up to date, without a word to the origin. False with no catalog."""
        if self.stale:
            manifest = self._catalog.manifest
            await in_thread(self._measure, manifest)
            self.targets = await in_thread(self._choose, None)
            self._planned_for, self._followed = manifest, self._advice
            self._planned_seed, self._planned_at = self._footprint.seed, time.monotonic()
        return bool(self._catalog.manifest.version)

    async def rest(self) -> None:
        """Planning walks the catalog, and one that is fetched on demand changes with each miss.
        So the larger that is, the less often the cache follows it."""
        files = len(self._catalog.manifest.entries)
        if self._catalog.is_on_demand and files > _FEW_FILES and self.stale:
            await asyncio.sleep(
                self._planned_at + files / _FILES_PLANNED_A_SECOND - time.monotonic()
            )

    def superseded(self) -> set[bytes]:
        """The cached contents that are still in the catalog, but that a newer form replaces."""
        manifest = self._catalog.manifest
        if not manifest.forms:
            return set()
        held = (self._cache.levels(manifest) > 0) & (manifest.stock_sizes == 0)
        return {manifest.contents[number].id for number in manifest.numbers[held].tolist()}

    async def affordable(self, budget: int | None) -> Targets:
        """As far towards the targets as this many bytes go."""
        return self.targets if budget is None else await in_thread(self._choose, budget)

    async def consult(self, check: Callable[[], None]) -> None:
        """Asks the origin for the cache's seed and for advice. With none, the last stands."""
        await catch_up(self._catalog, self._uplink)
        await self._packing.until_all_packed(check)
        if await self._slot.ask(await self._uplink.connected(), filling=True):
            await self._uplink.renew()
        deadline = time.monotonic() + _LINK_SECONDS
        while self._link() is None and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        await in_thread(self._measure, self._catalog.manifest)
        try:
            advice = await in_thread(self._advice.updated, await self._uplink.persist(self._ask))
        except Declined:
            return
        except NETWORK_ERRORS as error:
            log.warning("the origin gives no advice: %s", network_cause(error))
            return
        if advice.tag != self._advice.tag:
            self._advice = advice
            await in_thread(self._save)

    async def _ask(self) -> bytes:
        client = await self._uplink.connected()
        shared = self._link() in (Link.MULTICAST, Link.RELAY)
        request = AdviceRequest(self.size, shared, self._advice.tag, knows_forms=True)
        async with client.request("advice", request) as body:
            return await read_whole(body, MAX_ADVICE_BYTES, "advice")

    def _measure(self, manifest: Manifest) -> None:
        if self._footprint.manifest is not manifest or self._footprint.seed != self._cache.seed:
            self._footprint = Footprint(manifest, self._cache.seed)
            self.size = content_budget(manifest, self.cache_size, self._shares)

    def _choose(self, budget: int | None) -> Targets:
        level = self._cache.level
        current = np.fromiter((level(each.id) for each in self._footprint.contents()), np.int64)
        return choose_targets(self._footprint, self._advice, current, self.size, budget)

    def _save(self) -> None:
        with suppress(OSError):  # The next fill asks again before it moves anything.
            self._file.save([self._advice.pack()])
