"""Moving the cache to its target levels: down at any time, and up off-peak or on request.

The origin hears of a lower level before its cells are deleted, and of a higher one after they are
durable.
"""

import asyncio
import logging
import random
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cachedaemon.device.budget import Targets, choose_targets, content_budget
from cachedaemon.device.cache import Cache
from cachedaemon.device.catalog import Catalog
from cachedaemon.device.company import Company
from cachedaemon.device.raiser import Raiser, WindowClosed
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.stats import Counters
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.database import is_damage
from cachedaemon.host.failures import describe
from cachedaemon.host.tasks import in_thread, wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon.host.windows import Schedule
from cachedaemon.protocol.manifest import Manifest

log = logging.getLogger(__name__)

# Wall time can jump, so the window is looked at this often instead of slept towards.
_WINDOW_POLL = 20.0
_MOST_SPREAD = 300
# A full cache is looked over this often in the window, in case its files have been deleted.
_AUDIT_SECONDS = 3600.0
_RETRY_SECONDS = 20.0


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
        cache: Cache,
        catalog: Catalog,
        uplink: Uplink,
        company: Company,
        delivering: Callable[[], bool],
        counters: Counters,
        troubles: Troubles,
    ) -> None:
        self.filling = False
        self.targets = Targets({}, 0)
        self._settings, self._folder, self._cache, self._catalog = settings, folder, cache, catalog
        self._uplink, self._troubles = uplink, troubles
        self._raiser = Raiser(settings, folder, cache, uplink, company, delivering, counters)
        self._planned_for: Manifest | None = None
        self._lock = asyncio.Lock()
        self._due = asyncio.Event()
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
            # Devices that share a link start together instead, and the origin paces them.
            if is_open and not was_open and not self._raiser.may_share:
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
        self._raiser.demands += 1
        try:
            await self._uplink.connected()
            await self._fill()
            await self._uplink.connected()
            await self._uplink.registered()
        except UserError as error:
            self._troubles.set("fill", f"filling has stopped: {error}")
            raise
        finally:
            self._raiser.demands -= 1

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
        """False if the catalog has changed meanwhile, and with it the targets."""
        planned_for = self._planned_for
        return await self._raiser.run(
            self.targets.levels, stale=lambda: planned_for is not self._catalog.manifest
        )
