"""Moving the cache to its target levels: down at any time, and up off-peak, on request, or from
files that have just been delivered.

The origin hears of a lower level before its cells are deleted, and of a higher one after they are
durable. Room is always made before it is used.
"""

import asyncio
import logging
import random
import sqlite3
import time
from array import array
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import compress
from pathlib import Path

import numpy as np

from cachedaemon.cells.arrays import among
from cachedaemon.device.filling.disk_reserve import check_reserve
from cachedaemon.device.filling.from_output import OutputFill
from cachedaemon.device.filling.nightly_budget import NightlyBudget
from cachedaemon.device.filling.size_fitting import Targets
from cachedaemon.device.filling.steps import FillSteps, WindowClosed
from cachedaemon.device.filling.target_levels import TargetLevels
from cachedaemon.device.output.room import Room, Spare
from cachedaemon.device.receiving.joint_fill import JointFill
from cachedaemon.device.receiving.nearby import Nearby
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.slot import SlotTaker
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.cache import SMALL_BYTES, Cache
from cachedaemon.device.store.former_cache import FormerCache
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.failures import describe
from cachedaemon.host.settings.off_peak import Schedule
from cachedaemon.host.storage.database import is_damage
from cachedaemon.host.tasks import in_thread, wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol.manifest import Content, Entry

log = logging.getLogger(__name__)

# Wall time can jump, so the window is looked at this often instead of slept towards.
_WINDOW_POLL = 20.0
_MOST_SPREAD = 300
# A full cache is looked over this often in the window, in case its files have been deleted.
_AUDIT_SECONDS = 3600.0
_RETRY_SECONDS = 20.0
# A request is often followed at once by the next, which should have the disk to itself.
_KEEP_PAUSE = 0.5


def start_spread(schedule: Schedule, now: float) -> int:
    """The seconds over which devices start in a window that has just opened: one for each of its
    minutes, so that a long window spreads them well and a short one is not wasted."""
    closed = (m for m in range(_MOST_SPREAD) if not schedule.is_open(now + 60 * m))
    return next(closed, _MOST_SPREAD)


class Filler:
    def __init__(
        self,
        settings: DeviceSettings,
        folder: Path,
        room: Room,
        cache: Cache,
        former: FormerCache,
        slot: SlotTaker,
        catalog: ManifestCopy,
        uplink: Uplink,
        joint: JointFill,
        nearby: Nearby,
        target_levels: TargetLevels,
        from_output: OutputFill,
        delivering: Callable[[], bool],
        counters: Counters,
        troubles: Troubles,
    ) -> None:
        self.filling = False
        self.on_filled: Callable[[], Awaitable[None]] | None = None
        self.budget = NightlyBudget(settings.state, settings.fill_budget)
        self._settings, self._folder, self._cache, self._catalog = settings, folder, cache, catalog
        self._uplink, self._target_levels, self._from_output = uplink, target_levels, from_output
        self._delivering, self._counters, self._troubles = delivering, counters, troubles
        self._steps = FillSteps(
            settings, folder, room, cache, former, uplink, joint, nearby, delivering, counters
        )
        self._room, self._former, self._slot = room, former, slot
        room.cache = Spare("cache", folder, lambda: sum(self._files().values()), self._give_up)
        self._lock = asyncio.Lock()
        self._due, self._offered = asyncio.Event(), asyncio.Event()
        self._satisfied_until = 0.0
        self._shrinking = False

    @property
    def targets(self) -> Targets:
        return self._target_levels.targets

    def offer(self, delivered: Iterable[Entry]) -> None:
        """These files are in the output folder now, so their cells can be had for nothing."""
        targets, level = self.targets.levels, self._cache.level
        for entry in delivered:
            if self._target_levels.stale or level(entry.content.id) < targets.get(entry.content, 0):
                self._from_output.waiting[entry.content] = entry
                self._offered.set()

    async def fill_from_output(self) -> None:
        while await self._offered.wait():
            await asyncio.sleep(_KEEP_PAUSE)
            while self._from_output.waiting:
                while self._delivering():
                    await asyncio.sleep(0.2)
                async with self._lock:
                    await self._target_levels.plan()
                    await self._keep_some()
            self._offered.clear()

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
            # Devices that share a link start together instead, and the origin paces them.
            if is_open and not was_open and not self._steps.may_join:
                start = time.monotonic() + random.uniform(0, start_spread(schedule, now))
            was_open = is_open
            try:
                await self._keep_within_size()
                if is_open and time.monotonic() >= max(start, self._satisfied_until):
                    await self._uplink.connected()
                    await self._fill()
            except WindowClosed:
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
        self._steps.demands += 1
        try:
            await self._uplink.connected()
            await self._fill()
            await self._uplink.connected()
            await self._uplink.registered()
        except UserError as error:
            self._troubles.set("fill", f"filling has stopped: {error}")
            raise
        finally:
            self._steps.demands -= 1

    async def _keep_within_size(self) -> None:
        if not self._catalog.manifest.version:
            return
        async with self._lock:
            await self._target_levels.plan()
            with self._naming_failures():
                self._former.make_room(0)
            if self._shrinking or self._cache.bytes > self._settings.cache_size:
                with self._naming_failures():
                    if self._shrinking:  # The last try may have left files that are too long.
                        self._cache.audit()
                    self._shrinking = True
                    await self._lower(self._surplus(self.targets.levels))
                    self._shrinking = False
                self._troubles.set("fill", None)

    async def _fill(self) -> None:
        async with self._lock:
            self.filling, self._satisfied_until = True, time.monotonic() + _AUDIT_SECONDS
            try:
                with self._naming_failures():
                    self._cache.audit()
                    advised_for, finished = None, False
                    while not finished:
                        if advised_for is not (advised_for := self._catalog.manifest):
                            await self._consult()
                        await self._target_levels.plan()
                        while self._from_output.waiting:
                            await self._keep_some()
                        finished = await self._move()
                if self.on_filled:
                    await self.on_filled()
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

    async def _consult(self) -> None:
        await self._uplink.connected()
        if not self._steps.demands and not self._settings.off_peak.is_open(time.time()):
            raise WindowClosed
        if await self._slot.ask(await self._uplink.connected(), filling=True):
            await self._uplink.renew()
        await self._target_levels.consult()

    async def _move(self) -> bool:
        """False if it has stopped for a change in the catalog, or for delivered files to cache."""
        night, left = self.budget.night, None if self._steps.demands else self.budget.left
        targets = await self._target_levels.affordable(left)
        await self._lower(self._surplus(targets.levels))
        level, aims = self._cache.level, self.targets.levels
        self._former.keep_only(c for c, target in aims.items() if level(c.id) < target)
        charged, before = 0 if left is None else targets.lacking, self._counters.bytes_filled
        try:
            await in_thread(self.budget.charge, charged, night)
            return await self._steps.run(
                targets.levels,
                stale=lambda: self._target_levels.stale or bool(self._from_output.waiting),
            )
        finally:
            with suppress(OSError):
                self.budget.charge(self._counters.bytes_filled - before - charged, night)

    async def _keep_some(self) -> None:
        """A failure loses nothing that a fill cannot fetch."""
        try:
            with self._naming_failures():
                if step := self._from_output.next_step(self.targets.levels):
                    growths = [growth for growth, _ in step]
                    await self._make_room(sum(growth.size for growth in growths))
                    await check_reserve(self._room, self._folder, growths)
                    await self._from_output.keep(step)
        except UserError as error:
            self._from_output.waiting.clear()
            log.warning("cannot cache from delivered files: %s", error)

    async def _make_room(self, size: int) -> None:
        """Gives up no more surplus than it must, since nothing takes its place until a fill."""
        self._former.make_room(size)
        short, levels = self._cache.bytes + size - self._target_levels.size, {}
        if short <= 0:
            return
        surplus = self._surplus(self.targets.levels)
        for content, level in sorted(surplus.items(), key=lambda item: item[1]):
            held = self._cache.holdings[content]
            short -= held.layout.content_bytes(held.level) - held.layout.content_bytes(level)
            levels[content] = level
            if short <= 0:
                break
        await self._lower(levels)

    def _files(self) -> dict[bytes, int]:
        """The size of each cache file."""
        holdings = self._cache.holdings.items()
        return {c: h.layout.disk_bytes(h.level) for c, h in holdings if h.size > SMALL_BYTES}

    async def _give_up(self, size: int) -> int:
        """Lowers all levels in proportion, for a delivery that has no room otherwise.

        It cannot wait for a fill to end. A fill takes the loss as it takes damage.
        """
        files, level = self._files(), self._cache.level
        with suppress(OSError, sqlite3.Error):
            if former := self._former.size:
                self._former.keep_only(())
                return former + (await self._give_up(size - former) if former < size else 0)
        before = sum(files.values())
        if not before:
            return 0
        with suppress(OSError, sqlite3.Error):
            await self._lower({c: level(c) * max(0, before - size) // before for c in files})
        contents = self._catalog.manifest.contents.values()
        self._uplink.register({c.number: level(c.id) for c in contents if c.id in files})
        self.reconsider()
        return max(0, before - sum(self._files().values()))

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
        contents = self._catalog.manifest.contents.values() if levels else ()
        self._uplink.register({c.number: levels[c.id] for c in contents if c.id in levels})
        await self._uplink.registered()
        # Damage may have taken some lower still meanwhile.
        self._cache.lower({c: n for c, n in levels.items() if self._cache.level(c) > n})
