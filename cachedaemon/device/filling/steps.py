"""Choosing the steps in which levels rise, each of which is durable before the next begins.

Alone, a device raises all files together over HTTPS, so a fill can stop at any moment. In a joint
fill it goes file by file to the full target, since only then do the devices want the same cells
at the same time. So it does after a change of seed, to be done with the former cache file by file.
"""

import asyncio
import heapq
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, nullcontext
from dataclasses import dataclass
from itertools import islice

from cachedaemon.cells.geometry import CELL_BYTES, FULL_LEVEL, block_count
from cachedaemon.device.contents.cache import SMALL_BYTES, Cache, Growth
from cachedaemon.device.contents.former_cache import FormerCache
from cachedaemon.device.filling.growing import Growing
from cachedaemon.device.filling.window import FillPaused, Window, WindowClosed
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.suppliers.rounds.supplier import Rounds
from cachedaemon.errors import UserError
from cachedaemon.protocol.contents import Content

_STEP_LEVELS = 32
_STEP_BYTES = 32 << 20
_STEP_FILES = 1024
# A larger catalog is filled in parts, which bounds the memory.
_FILES_TOGETHER = 10_000
# A step that is cut short is partly lost, so under a rate limit it is kept this brief.
_STEP_SECONDS = 10
# Off-peak filling may take many nights. No file gets further ahead than this part of its target.
_LEAD = 1 / 8
# After a change of seed, a step takes this part of the cache size, which the former cache gives up.
_CHANGE_STEP = 1 / 32
_REQUEST_BYTES = 4 << 20
# What comes over the shared link waits in memory, this much at a time.
_JOINT_REQUEST_BYTES = 12 << 20
_JOINT_STEP_BYTES = 1 << 30
# Less than this is not worth waiting for company.
_WORTH_JOINING = 1 << 18
# For the link to be known, and for the origin to say whether there is company.
_JOINING_SECONDS = 15.0

MakeRoom = Callable[[int], Awaitable[None]]


@dataclass(eq=False)
class FillSteps:
    _settings: DeviceSettings
    _cache: Cache
    _former: FormerCache
    _growing: Growing
    _rounds: Rounds
    window: Window
    _joint_step_bytes: int = _JOINT_STEP_BYTES

    @property
    def may_join(self) -> bool:
        """A device with a rate limit of its own would impose it on the others."""
        return self._rounds.is_shared and not self._settings.fill_rate

    async def run(
        self, targets: Mapping[Content, int], stale: Callable[[], bool], make_room: MakeRoom
    ) -> bool:
        """False if it stopped because the targets had become `stale`."""
        level = self._cache.level
        size = (
            sum(c.size * max(0, target - level(c.id)) for c, target in targets.items()) / FULL_LEVEL
        )
        joining = size >= _WORTH_JOINING and not self._settings.fill_rate
        unmet = ((c, target) for c, target in targets.items() if level(c.id) < target)
        unreadable, began_at = 0, self._cache.bytes
        async with self._joined() if joining else nullcontext():
            while lacking := dict(islice(unmet, _FILES_TOGETHER)):
                if (failed := await self._raise(lacking, stale, make_room, began_at)) is None:
                    return False
                unreadable += failed
        if unreadable:
            raise UserError(f"the origin cannot read {unreadable} of its files just now; try again")
        return True

    async def keep(self, step: list[Growth]) -> None:
        """Takes what this device's own files have."""
        await self._growing.grow(step, _REQUEST_BYTES, None)

    @asynccontextmanager
    async def _joined(self) -> AsyncIterator[None]:
        rounds, deadline = self._rounds, time.monotonic() + _JOINING_SECONDS
        rounds.set_filling(True)
        try:
            while (rounds.link is None or rounds.company is None) and time.monotonic() < deadline:
                await asyncio.sleep(0.02)
            yield
        finally:
            rounds.set_filling(False)

    async def _raise(
        self,
        lacking: dict[Content, int],
        stale: Callable[[], bool],
        make_room: MakeRoom,
        began_at: int,
    ) -> int | None:
        """Returns how many the origin could not read, or None if the targets became `stale`."""
        level, unreadable = self._cache.level, 0
        in_order = sorted(lacking, key=lambda content: content.number) if self._former.size else ()
        while lacking:
            for step in self._steps(lacking, together := bool(self._rounds.company)):
                self._former.make_room(size := sum(growth.size for growth in step), in_order)
                await make_room(size)
                try:
                    grown = set(
                        await self._growing.grow(step, self._batch_bytes(together), self.window)
                    )
                except FillPaused:
                    raise
                except WindowClosed:
                    if together and self._cache.bytes == began_at:  # It would never fit.
                        self._joint_step_bytes = max(self._joint_step_bytes // 4, 1 << 20)
                    raise
                self._former.drop(c for c in grown if level(c.id) >= lacking[c])
                if stale():
                    return None
                unreadable += len(step) - len(grown)
                for content in (growth.content for growth in step):
                    if content not in grown or level(content.id) >= lacking[content]:
                        del lacking[content]
        return unreadable

    def _steps(self, lacking: Mapping[Content, int], together: bool) -> Iterator[list[Growth]]:
        """Goes on while company neither comes nor goes, and follows removals from `lacking`."""
        by_file = together or bool(self._former.size)

        def turn(content: Content) -> tuple[float, int, Content]:
            """By number alone, or the furthest from its target first."""
            done = 0 if by_file else self._cache.level(content.id) / lacking[content]
            return done, content.number, content

        queue = sorted(map(turn, lacking))
        while queue and together == bool(self._rounds.company):
            step: list[Growth] = []
            size, furthest = 0, queue[0][0] + _LEAD
            while (
                queue
                and size < self._step_bytes()
                and len(step) < _STEP_FILES
                and queue[0][0] < furthest
            ):
                content = heapq.heappop(queue)[2]
                level = self._next_level(content, lacking[content], together)
                step.append(self._cache.begin(content, level))
                size += step[-1].size
            yield step
            for growth in step:
                if growth.content in lacking:
                    heapq.heappush(queue, turn(growth.content))

    def _step_bytes(self) -> int:
        most = min(_STEP_BYTES, (self._settings.fill_rate or _STEP_BYTES) * _STEP_SECONDS)
        if self._former.size:
            most = min(most, self._settings.cache_size * _CHANGE_STEP)
        return int(most) or 1

    def _next_level(self, content: Content, target: int, together: bool) -> int:
        if content.size <= SMALL_BYTES:
            return target
        size = self._joint_step_bytes if together and not self._former.size else self._step_bytes()
        levels = size // (block_count(content.size) * CELL_BYTES)
        if not together and not self._former.size:
            # Whoever waits for a fill means it to finish, and longer strides are quicker.
            levels = min(levels, _STEP_LEVELS if self.window.demands else int(target * _LEAD))
        return min(target, self._cache.level(content.id) + max(levels, 1))

    def _batch_bytes(self, together: bool) -> float:
        if together:
            return _JOINT_REQUEST_BYTES
        # Short under a rate limit, since the origin sends each answer as fast as it can.
        return min(_REQUEST_BYTES, (self._settings.fill_rate or _REQUEST_BYTES) / 2)
