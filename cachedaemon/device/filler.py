"""Moving the cache to its target levels: down at any time, and up off-peak or on request.

The origin hears of a lower level before its cells are deleted, and of a higher one after they are
durable. All files rise together, in short steps, so a fill can stop at any moment.
"""

import asyncio
import heapq
import logging
import random
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterator
from itertools import groupby, islice
from pathlib import Path

from cachedaemon.coding.geometry import CELL_BYTES, block_count
from cachedaemon.device.budget import Targets, choose_targets, content_budget
from cachedaemon.device.cache import SMALL_BYTES, Cache, Growth
from cachedaemon.device.catalog import Catalog
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.stats import Counters
from cachedaemon.device.uplink import Asked, Uplink, pause_after_failure
from cachedaemon.errors import UserError
from cachedaemon.host.client import NETWORK_ERRORS, network_cause
from cachedaemon.host.failures import describe
from cachedaemon.host.pacing import Pacer
from cachedaemon.host.tasks import in_thread, wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon.host.units import format_size
from cachedaemon.protocol.limits import MAX_PIECES
from cachedaemon.protocol.manifest import Content, Manifest

log = logging.getLogger(__name__)

_STEP_LEVELS = 32
_STEP_BYTES = 32 << 20
_STEP_FILES = 2048
_REQUEST_BYTES = 4 << 20
# Wall time can jump, so the window is looked at this often instead of slept towards.
_WINDOW_POLL = 20.0
_START_SPREAD = 10.0
_RETRY_SECONDS = 20.0
_ATTEMPTS = 10


class _WindowClosed(Exception):
    pass


class Filler:
    def __init__(
        self,
        settings: DeviceSettings,
        folder: Path,
        cache: Cache,
        catalog: Catalog,
        uplink: Uplink,
        delivering: Callable[[], bool],
        counters: Counters,
        troubles: Troubles,
    ) -> None:
        self.filling = False
        self.targets = Targets({}, 0)
        self._settings, self._folder, self._cache, self._catalog = settings, folder, cache, catalog
        self._uplink, self._delivering = uplink, delivering
        self._counters, self._troubles = counters, troubles
        self._planned_for: Manifest | None = None
        self._pacer = Pacer(settings.fill_rate, slack=0.1)
        self._lock = asyncio.Lock()
        self._due = asyncio.Event()
        self._demands = 0
        """How many `fill` commands are waiting."""
        self._satisfied = False

    def reconsider(self) -> None:
        """The catalog or the cache has changed."""
        self._satisfied = False
        self._due.set()

    async def run(self) -> None:
        was_open = self._settings.off_peak.is_open(time.time())
        while True:
            self._due.clear()
            is_open, pause = self._settings.off_peak.is_open(time.time()), _WINDOW_POLL
            if is_open and not was_open:
                await asyncio.sleep(random.uniform(0, _START_SPREAD))
            was_open = is_open
            try:
                async with self._lock:
                    await self._keep_within_size()
                if is_open and not self._satisfied:
                    await self._uplink.connected()
                    await self._fill()
            except _WindowClosed:
                log.info("the off-peak window has closed; filling goes on in the next")
            except UserError as error:
                self._troubles.set("fill", f"filling has stopped: {error}")
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            if (opens := self._settings.off_peak.next_open(time.time())) and not is_open:
                pause = min(pause, max(opens - time.time(), 0.1))
            await wait_for(self._due, pause)

    async def fill_now(self) -> None:
        """Returns once the origin knows the new levels."""
        self._demands += 1
        try:
            await self._uplink.connected()
            await self._fill()
            await self._uplink.connected()
            await self._uplink.registered()
        except UserError as error:
            self._troubles.set("fill", f"filling has stopped: {error}")
            raise
        finally:
            self._demands -= 1

    async def _keep_within_size(self) -> None:
        if self._catalog.manifest.version and self._planned_for is not self._catalog.manifest:
            await self._plan()
            if self._cache.bytes > self._settings.cache_size:
                await self._lower()

    async def _plan(self) -> None:
        manifest, size = self._catalog.manifest, self._settings.cache_size
        if self._planned_for is not manifest:
            self.targets = await in_thread(
                lambda: choose_targets(manifest, self._cache.seed, content_budget(manifest, size))
            )
            self._planned_for = manifest

    async def _fill(self) -> None:
        async with self._lock:
            self.filling = self._satisfied = True
            try:
                self._cache.audit()
                await self._plan()
                await self._lower()
                await self._raise()
                self._troubles.set("fill", None)
            except BaseException as error:
                self._satisfied = False
                if isinstance(error, OSError | sqlite3.Error):
                    cause = describe(error) if isinstance(error, OSError) else error
                    raise UserError(f"cannot write the cache in {self._folder}: {cause}") from None
                raise
            finally:
                self.filling = False

    async def _lower(self) -> None:
        wanted = {content.id: level for content, level in self.targets.levels.items()}
        self._uplink.register(
            {c.number: n for c, n in self.targets.levels.items() if self._cache.level(c.id) > n}
        )
        await self._uplink.registered()
        surplus = {
            content: wanted.get(content, 0)
            for content, held in self._cache.holdings.items()
            if held.level > wanted.get(content, 0)
        }
        try:
            self._cache.lower(surplus)
        except (OSError, sqlite3.Error) as error:
            raise UserError(f"cannot shrink the cache in {self._folder}: {error}") from None

    async def _raise(self) -> None:
        """Always the file that is furthest from its target next."""
        queue = [
            (level / target, content.number, content)
            for content, target in self.targets.levels.items()
            if (level := self._cache.level(content.id)) < target
        ]
        heapq.heapify(queue)
        unreadable = 0
        while queue:
            step: list[Growth] = []
            size, lowest = 0, queue[0][0]
            while (
                queue
                and size < _STEP_BYTES
                and len(step) < _STEP_FILES
                and queue[0][0] < lowest + 0.5
            ):
                content = heapq.heappop(queue)[2]
                step.append(self._cache.begin(content, self._next_level(content)))
                size += step[-1].size
            self._check_reserve(size)
            grown = await self._grow(step)
            unreadable += len(step) - len(grown)
            for content in grown:
                level, target = self._cache.level(content.id), self.targets.levels[content]
                if level < target:
                    heapq.heappush(queue, (level / target, content.number, content))
        if unreadable:
            raise UserError(f"the origin cannot read {unreadable} of its files just now; try again")

    def _next_level(self, content: Content) -> int:
        target = self.targets.levels[content]
        if content.size <= SMALL_BYTES:
            return target
        levels = _STEP_BYTES // (block_count(content.size) * CELL_BYTES)
        return min(target, self._cache.level(content.id) + min(max(levels, 1), _STEP_LEVELS))

    def _check_reserve(self, size: int) -> None:
        disk = shutil.disk_usage(self._folder)
        reserve = self._settings.reserve
        reserve = min(1 << 30, disk.total // 20) if reserve is None else reserve
        if size and disk.free - size < reserve:
            raise UserError(
                f"the disk of {self._folder} is nearly full ({format_size(disk.free)} free, "
                f"{format_size(reserve)} in reserve); free some space, or lower --cache-size"
            )

    async def _grow(self, step: list[Growth]) -> list[Content]:
        """Returns the contents that the origin could supply."""
        growths = {growth.content: growth for growth in step}
        try:
            for asked in self._requests(step):
                await self._fetch(asked, growths)
            await self._cache.commit(list(growths.values()))
        finally:
            self._cache.abandon(g for g in step if self._cache.level(g.content.id) != g.high)
        self._uplink.register({c.number: self._cache.level(c.id) for c in growths})
        return list(growths)

    def _requests(self, step: list[Growth]) -> Iterator[list[Asked]]:
        pieces = (
            (growth.content, block, mask)
            for growth in step
            for block in range(block_count(growth.content.size))
            if (mask := self._cache.lacking(growth, block))
        )
        # Short under a rate limit, since the origin sends each answer as fast as it can.
        most = min(_REQUEST_BYTES, (self._settings.fill_rate or _REQUEST_BYTES) / 2) / CELL_BYTES
        while True:
            asked, cells = [], 0
            for piece in islice(pieces, MAX_PIECES):
                asked.append(piece)
                if (cells := cells + piece[2].bit_count()) >= most:
                    break
            if not asked:
                return
            yield asked

    async def _fetch(self, asked: list[Asked], growths: dict[Content, Growth]) -> None:
        for attempt in range(_ATTEMPTS):
            await self._wait_for_turn()
            await self._pacer.wait(sum(mask.bit_count() for _, _, mask in asked) * CELL_BYTES)
            try:
                async with self._uplink.cells(asked, fill=True) as answers:
                    received = [answer async for answer in answers]
                break
            except NETWORK_ERRORS as error:
                if attempt == _ATTEMPTS - 1:
                    raise UserError(f"the origin does not answer: {network_cause(error)}") from None
                await pause_after_failure()
        for content, answered in groupby(received, lambda answer: answer[0][0]):
            pieces = [(block, mask, data or b"") for (_, block, mask), data in answered]
            if not all(data for _, _, data in pieces):
                growths.pop(content, None)
            elif content in growths:
                self._cache.put(growths[content], pieces)
                self._counters.bytes_filled += sum(len(data) for _, _, data in pieces)

    async def _wait_for_turn(self) -> None:
        """Unless someone asked for it, filling keeps to its window and yields to delivery."""
        await self._uplink.connected()
        while not self._demands:
            if not self._settings.off_peak.is_open(time.time()):
                raise _WindowClosed
            if not self._delivering():
                return
            await asyncio.sleep(0.2)
