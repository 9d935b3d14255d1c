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
from contextlib import contextmanager, suppress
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
from cachedaemon.host.database import is_damage
from cachedaemon.host.failures import describe
from cachedaemon.host.pacing import Pacer
from cachedaemon.host.tasks import in_thread, wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon.host.units import format_size
from cachedaemon.host.windows import Schedule
from cachedaemon.protocol.limits import MAX_PIECES
from cachedaemon.protocol.manifest import Content, Manifest

log = logging.getLogger(__name__)

_STEP_LEVELS = 32
_STEP_BYTES = 32 << 20
_STEP_FILES = 2048
# A step that is cut short is partly lost, so under a rate limit it is kept this brief.
_STEP_SECONDS = 10
# Off-peak filling may take many nights. No file gets further ahead than this part of its target.
_LEAD = 1 / 8
_REQUEST_BYTES = 4 << 20
# Wall time can jump, so the window is looked at this often instead of slept towards.
_WINDOW_POLL = 20.0
_MOST_SPREAD = 300
# A full cache is looked over this often in the window, in case its files have been deleted.
_AUDIT_SECONDS = 3600.0
_RETRY_SECONDS = 20.0
_ATTEMPTS = 10
_DISK_BLOCK = 4096


def start_spread(schedule: Schedule, now: float) -> int:
    """The seconds over which devices start in a window that has just opened: one for each of its
    minutes, so that a long window spreads them well and a short one is not wasted."""
    closed = (m for m in range(_MOST_SPREAD) if not schedule.is_open(now + 60 * m))
    return next(closed, _MOST_SPREAD)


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
        self._satisfied_until = 0.0
        self._shrinking = False

    def reconsider(self) -> None:
        """The catalog or the cache has changed."""
        self._satisfied_until = 0.0
        self._due.set()

    async def run(self) -> None:
        was_open, start = self._settings.off_peak.is_open(time.time()), 0.0
        while True:
            self._due.clear()
            schedule, now = self._settings.off_peak, time.time()
            is_open = schedule.is_open(now)
            if is_open and not was_open:
                start = time.monotonic() + random.uniform(0, start_spread(schedule, now))
            was_open = is_open
            try:
                await self._keep_within_size()
                if is_open and time.monotonic() >= max(start, self._satisfied_until):
                    await self._uplink.connected()
                    await self._fill()
            except _WindowClosed:
                was_open = False
                log.info("the off-peak window has closed; filling goes on in the next")
            except UserError as error:
                self._troubles.set("fill", f"filling has stopped: {error}")
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            pause = start - time.monotonic()
            if not is_open and (opens := schedule.next_open(time.time())):
                pause = max(opens - time.time(), 0.1)
            await wait_for(self._due, pause if 0 < pause < _WINDOW_POLL else _WINDOW_POLL)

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
        if not self._catalog.manifest.version:
            return
        async with self._lock:
            await self._plan()
            if self._shrinking or self._cache.bytes > self._settings.cache_size:
                with self._naming_failures():
                    if self._shrinking:  # The last try may have left files that are too long.
                        self._cache.audit()
                    self._shrinking = True
                    await self._lower()
                    self._shrinking = False
                self._troubles.set("fill", None)

    async def _plan(self) -> None:
        manifest, size = self._catalog.manifest, self._settings.cache_size
        if self._planned_for is not manifest:
            self.targets = await in_thread(
                lambda: choose_targets(manifest, self._cache.seed, content_budget(manifest, size))
            )
            self._planned_for = manifest

    async def _fill(self) -> None:
        async with self._lock:
            self.filling, self._satisfied_until = True, time.monotonic() + _AUDIT_SECONDS
            try:
                with self._naming_failures():
                    self._cache.audit()
                    finished = False
                    while not finished:
                        await self._plan()
                        await self._lower()
                        finished = await self._raise()
                self._troubles.set("fill", None)
            except BaseException:
                self._satisfied_until = 0.0
                raise
            finally:
                self.filling = False

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UserError(
                f"cannot write the cache in {self._folder}: {describe(error)}"
            ) from None
        except sqlite3.Error as error:
            mend = f"check the disk of {self._settings.state}"
            if is_damage(error):
                with suppress(sqlite3.Error):
                    self._cache.rebuild()
                    mend = "it has been rebuilt, so try again"
            raise UserError(f"cannot write the cache's database: {error}; {mend}") from None

    async def _lower(self) -> None:
        targets, holdings = self.targets.levels, self._cache.holdings
        # A record of another size than its content's is damaged, and goes altogether.
        kept = {
            c.id: level
            for c, level in targets.items()
            if c.id in holdings and holdings[c.id].size == c.size
        }
        self._uplink.register(
            {c.number: n for c in targets if self._cache.level(c.id) > (n := kept.get(c.id, 0))}
        )
        await self._uplink.registered()
        self._cache.lower(
            {c: n for c, held in holdings.items() if held.level > (n := kept.get(c, 0))}
        )

    async def _raise(self) -> bool:
        """Always the file that is furthest from its target next. False if the catalog has
        changed meanwhile, and with it the targets."""
        queue = [
            (level / target, content.number, content)
            for content, target in self.targets.levels.items()
            if (level := self._cache.level(content.id)) < target
        ]
        heapq.heapify(queue)
        unreadable = 0
        while queue:
            step: list[Growth] = []
            size, furthest = 0, queue[0][0] + _LEAD
            while (
                queue
                and size < self._step_bytes()
                and len(step) < _STEP_FILES
                and queue[0][0] < furthest
            ):
                content = heapq.heappop(queue)[2]
                step.append(self._cache.begin(content, self._next_level(content)))
                size += step[-1].size
            self._check_reserve(step)
            grown = await self._grow(step)
            if self._planned_for is not self._catalog.manifest:
                return False
            unreadable += len(step) - len(grown)
            for content in grown:
                level, target = self._cache.level(content.id), self.targets.levels[content]
                if level < target:
                    heapq.heappush(queue, (level / target, content.number, content))
        if unreadable:
            raise UserError(f"the origin cannot read {unreadable} of its files just now; try again")
        return True

    def _step_bytes(self) -> int:
        return int(min(_STEP_BYTES, (self._settings.fill_rate or _STEP_BYTES) * _STEP_SECONDS)) or 1

    def _next_level(self, content: Content) -> int:
        target = self.targets.levels[content]
        if content.size <= SMALL_BYTES:
            return target
        levels = self._step_bytes() // (block_count(content.size) * CELL_BYTES)
        # Whoever waits for a fill means it to finish, and longer strides are quicker.
        levels = min(levels, _STEP_LEVELS if self._demands else int(target * _LEAD))
        return min(target, self._cache.level(content.id) + max(levels, 1))

    def _check_reserve(self, step: list[Growth]) -> None:
        size = sum(
            g.layout.disk_bytes(g.high) - g.layout.disk_bytes(g.low) + _DISK_BLOCK
            for g in step
            if g.size
        )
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
                try:
                    await self._fetch(asked, growths)
                except (_WindowClosed, UserError):
                    whole = step[: [growth.content for growth in step].index(asked[0][0])]
                    await self._commit([growth for growth in whole if growth.content in growths])
                    raise
            await self._commit(list(growths.values()))
        finally:
            self._cache.abandon(g for g in step if self._cache.level(g.content.id) != g.high)
        return list(growths)

    async def _commit(self, growths: list[Growth]) -> None:
        await self._cache.commit(growths)
        self._uplink.register({g.content.number: self._cache.level(g.content.id) for g in growths})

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
            await self._pacer.wait(sum(mask.bit_count() for _, _, mask in asked) * CELL_BYTES)
            await self._wait_for_turn()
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
