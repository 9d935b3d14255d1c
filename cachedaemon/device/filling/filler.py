"""Moving the cache to its target levels: down at any time, and up off-peak, on request, or from
files that have just been delivered.

Room is always made before it is used.
"""

import asyncio
import logging
import random
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from cachedaemon.device.contents.cache import Growth
from cachedaemon.device.contents.former_cache import FormerCache
from cachedaemon.device.contents.local_bytes import LocalBytes
from cachedaemon.device.filling.lowering import Lowering
from cachedaemon.device.filling.nightly_budget import NightlyBudget
from cachedaemon.device.filling.size_fitting import Targets
from cachedaemon.device.filling.steps import FillSteps
from cachedaemon.device.filling.target_levels import TargetLevels
from cachedaemon.device.filling.window import FillPaused, WindowClosed
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.failures import describe
from cachedaemon.host.settings.off_peak import Schedule
from cachedaemon.host.storage.database import is_damage
from cachedaemon.host.tasks import wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol.contents import Content

log = logging.getLogger(__name__)

# Wall time can jump, so the window is looked at this often instead of slept towards.
_WINDOW_POLL = 20.0
_MOST_SPREAD = 300
# A full cache is looked over this often in the window, in case its files have been deleted.
_AUDIT_SECONDS = 3600.0
_RETRY_SECONDS = 20.0
# Each try that fetches and keeps nothing doubles the wait, up to this many times.
_MOST_DOUBLINGS = 10
# A request is often followed at once by the next, which should have the disk to itself.
_KEEP_PAUSE = 0.5
_KEEP_BYTES, _KEEP_FILES = 32 << 20, 256


def start_spread(schedule: Schedule, now: float) -> int:
    """The seconds over which devices start in a window that has just opened: one for each of its
    minutes, so that a long window spreads them well and a short one is not wasted."""
    closed = (m for m in range(_MOST_SPREAD) if not schedule.is_open(now + 60 * m))
    return next(closed, _MOST_SPREAD)


class Filler:
    def __init__(
        self,
        local: LocalBytes,
        former: FormerCache,
        aims: TargetLevels,
        lowering: Lowering,
        steps: FillSteps,
        budget: NightlyBudget,
        uplink: Uplink,
        troubles: Troubles,
    ) -> None:
        self.filling, self.budget = False, budget
        self._local, self._cache, self._former = local, local.cache, former
        self._aims, self._lowering, self._steps = aims, lowering, steps
        self._window, self._uplink, self._troubles = steps.window, uplink, troubles
        self._lock = asyncio.Lock()
        self._delivered: dict[Content, None] = {}
        self._offered = asyncio.Event()
        self._satisfied_until = 0.0
        self._shrinking = False
        self._doublings = 0
        self._cut_short_in: str | None = None
        """The last night whose budget did not reach the targets."""

    @property
    def is_paused(self) -> bool:
        return self._window.is_paused

    @property
    def is_out_of_budget(self) -> bool:
        is_spent = self.budget.left == 0 or self._cut_short_in == self.budget.night
        return is_spent and not self.filling and self._cache.bytes < self.targets.bytes

    def pause(self, paused: bool) -> None:
        self._window.pause(paused)
        self._lowering.unsettled.set()

    @property
    def targets(self) -> Targets:
        return self._aims.targets

    def offer(self, delivered: Iterable[Content]) -> None:
        """These are in the output folder now, so their cells can be had for nothing."""
        targets, level = self.targets.levels, self._cache.level
        for content in delivered:
            if self._aims.stale or level(content.id) < targets.get(content, 0):
                self._delivered[content] = None
                self._offered.set()

    async def keep_delivered(self) -> None:
        while await self._offered.wait():
            await asyncio.sleep(_KEEP_PAUSE)
            while self._delivered:
                await self._aims.rest()
                await self._window.wait_for_quiet()
                async with self._lock:
                    await self._aims.plan()
                    await self._keep_some()
            self._offered.clear()

    async def run(self) -> None:
        schedule, unsettled = self._window.schedule, self._lowering.unsettled
        was_open, start = schedule.is_open(time.time()), 0.0
        while True:
            await self._aims.rest()
            if unsettled.is_set():
                self._satisfied_until = 0.0
            unsettled.clear()
            is_open = schedule.is_open(now := time.time())
            # Devices that share a link start together instead, and the origin paces them.
            if is_open and not was_open and not self._steps.may_join:
                start = time.monotonic() + random.uniform(0, start_spread(schedule, now))
            was_open = is_open
            fetched, held = self.budget.fetched, self._cache.bytes
            try:
                await self._keep_within_size()
                is_due = time.monotonic() >= max(start, self._satisfied_until)
                if is_open and is_due and not self.is_paused:
                    await self._uplink.connected()
                    await self._fill()
            except FillPaused:
                log.info("filling is paused")
            except WindowClosed:
                was_open = False
                log.info("the off-peak window has closed; filling goes on in the next")
            except UserError as error:
                self._troubles.set("fill", f"filling has stopped: {error}")
                was_in_vain = self.budget.fetched > fetched and self._cache.bytes <= held
                self._doublings = min(self._doublings + 1, _MOST_DOUBLINGS) if was_in_vain else 0
                await asyncio.sleep(_RETRY_SECONDS * 2**self._doublings)
                continue
            pause = start - time.monotonic()
            if not is_open and (opens := schedule.next_open(time.time())):
                pause = max(opens - time.time(), 0.1)
            await wait_for(unsettled, pause if 0 < pause < _WINDOW_POLL else _WINDOW_POLL)

    async def fill_now(self) -> None:
        """Returns once the origin knows the new levels."""
        try:
            with self._window.demanded():
                await self._uplink.connected()
                await self._fill()
                await self._uplink.connected()
                await self._uplink.registered()
        except FillPaused:
            raise UserError("the fill was paused; run this again to go on") from None
        except UserError as error:
            self._troubles.set("fill", f"filling has stopped: {error}")
            raise

    async def _keep_within_size(self) -> None:
        async with self._lock:
            if not await self._aims.plan():
                return
            with self._naming_failures():
                self._former.make_room(0)
                if self._shrinking:  # The last try may have left files that are too long.
                    self._cache.audit()
                if self._shrinking or self._cache.bytes > self._aims.cache_size:
                    self._shrinking = True
                    await self._lowering.to_targets(self.targets.levels)
                    self._shrinking = False
                    self._troubles.set("fill", None)

    async def _fill(self) -> None:
        async with self._lock:
            self.filling, self._satisfied_until = True, 0.0
            began_at = time.monotonic()
            try:
                with self._naming_failures():
                    self._cache.audit()
                    finished = False
                    while not finished:
                        await self._uplink.connected()
                        self._window.check()
                        await self._aims.consult(self._window.check)
                        await self._aims.plan()
                        while self._delivered:
                            await self._keep_some()
                        finished = await self._move()
                self._satisfied_until = began_at + _AUDIT_SECONDS
                self._troubles.set("fill", None)
            finally:
                self.filling = False

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UserError(
                f"cannot write the cache in {self._cache.folder}: {describe(error)}"
            ) from None
        except sqlite3.Error as error:
            mend = "check the disk of the state folder"
            if is_damage(error):
                with suppress(sqlite3.Error):
                    self._cache.rebuild()
                    mend = "it has been rebuilt, so try again"
            raise UserError(f"cannot write the cache's database: {error}; {mend}") from None

    async def _move(self) -> bool:
        """False if it has stopped for a change in the catalog."""
        left = None if self._window.demands else self.budget.left
        targets = await self._aims.affordable(left)
        self._cut_short_in = self.budget.night if targets.bytes < self.targets.bytes else None
        # What a newer form replaces stays of use until then, and gives way only as room is needed.
        superseded = self._aims.superseded()
        await self._lowering.to_targets(targets.levels, spared=superseded)
        level, aims = self._cache.level, self.targets.levels
        self._former.keep_only(c for c, target in aims.items() if level(c.id) < target)

        async def make_room(size: int) -> None:
            if superseded:
                await self._lowering.make_room(size, self._aims.size, targets.levels)

        async with self.budget.spending(0 if left is None else targets.lacking):
            finished = await self._steps.run(targets.levels, lambda: self._aims.stale, make_room)
        if finished and superseded and not self._cut_short_in:
            await self._lowering.to_targets(targets.levels)
        return finished

    async def _keep_some(self) -> None:
        """A failure loses nothing that a fill cannot fetch."""
        try:
            with self._naming_failures():
                if step := self._step_of_delivered():
                    size = sum(growth.size for growth in step)
                    self._former.make_room(size)
                    await self._lowering.make_room(size, self._aims.size, self.targets.levels)
                    await self._steps.keep(step)
        except UserError as error:
            self._delivered.clear()
            log.warning("cannot cache from delivered files: %s", error)

    def _step_of_delivered(self) -> list[Growth]:
        step: list[Growth] = []
        size = 0
        while self._delivered and size < _KEEP_BYTES and len(step) < _KEEP_FILES:
            content, _ = self._delivered.popitem()
            held, target = self._cache.holdings.get(content.id), self.targets.levels.get(content, 0)
            is_short = not held or (held.level < target and held.size == content.size)
            if target and is_short and self._local.unchanged_copy(content.id):
                step.append(self._cache.begin(content, target))
                size += content.size
        return step
