"""Raising levels in steps, each of which is durable before the next begins.

Alone, a device raises all files together over HTTPS, so a fill can stop at any moment. In a joint
fill it goes file by file to the full target, since only then do the devices want the same cells
at the same time. So it does after a change of seed, to be done with the former cache file by file.
"""

import asyncio
import heapq
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from itertools import groupby, islice
from pathlib import Path

from cachedaemon.cells.geometry import CELL_BYTES, FULL_LEVEL, block_count
from cachedaemon.device.filling.disk_reserve import check_reserve
from cachedaemon.device.filling.from_neighbours import NeighbourFill
from cachedaemon.device.output.room import Room
from cachedaemon.device.receiving.joint_fill import JointFill
from cachedaemon.device.receiving.nearby import Nearby
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.cache import SMALL_BYTES, Cache, Growth
from cachedaemon.device.store.former_cache import FormerCache
from cachedaemon.device.uplink import Asked, Uplink, pause_after_failure
from cachedaemon.errors import UserError
from cachedaemon.host.network.origin_client import NETWORK_ERRORS, network_cause
from cachedaemon.host.network.overhead import TCP_OVERHEAD
from cachedaemon.host.network.pacing import Pacer
from cachedaemon.protocol.limits import MAX_PIECES
from cachedaemon.protocol.manifest import Content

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
_ATTEMPTS = 10


class WindowClosed(Exception):
    pass


class FillSteps:
    def __init__(
        self,
        settings: DeviceSettings,
        folder: Path,
        room: Room,
        cache: Cache,
        former: FormerCache,
        uplink: Uplink,
        joint: JointFill,
        nearby: Nearby,
        delivering: Callable[[], bool],
        counters: Counters,
    ) -> None:
        self.demands = 0
        """How many `fill` commands are waiting."""
        self._settings, self._folder, self._cache = settings, folder, cache
        self._uplink, self._joint, self._room = uplink, joint, room
        self._delivering, self._counters = delivering, counters
        self._former, self._nearby = former, nearby
        self._neighbours = NeighbourFill(nearby, self._download, self._check_window)
        self._pacer = Pacer(settings.fill_rate, slack=0.1)
        self._joint_step_bytes = _JOINT_STEP_BYTES

    @property
    def may_join(self) -> bool:
        """A device with a rate limit of its own would impose it on the others."""
        return self._joint.possible and not self._settings.fill_rate

    async def run(self, targets: Mapping[Content, int], stale: Callable[[], bool]) -> bool:
        """False if it stopped because the targets had become `stale`."""
        level = self._cache.level
        size = (
            sum(c.size * max(0, target - level(c.id)) for c, target in targets.items()) / FULL_LEVEL
        )
        joining = size >= _WORTH_JOINING and not self._settings.fill_rate
        unmet = ((c, target) for c, target in targets.items() if level(c.id) < target)
        unreadable, began_at = 0, self._cache.bytes
        async with self._joint.joined() if joining else nullcontext():
            while lacking := dict(islice(unmet, _FILES_TOGETHER)):
                if (failed := await self._raise(lacking, stale, began_at)) is None:
                    return False
                unreadable += failed
        if unreadable:
            raise UserError(f"the origin cannot read {unreadable} of its files just now; try again")
        return True

    async def _raise(
        self, lacking: dict[Content, int], stale: Callable[[], bool], began_at: int
    ) -> int | None:
        """Returns how many the origin could not read, or None if the targets became `stale`."""
        level, unreadable = self._cache.level, 0
        in_order = sorted(lacking, key=lambda content: content.number) if self._former.size else ()
        while lacking:
            for step in self._steps(lacking, together := bool(self._joint.present)):
                self._former.make_room(sum(g.size for g in step), in_order)
                await check_reserve(self._room, self._folder, step)
                try:
                    grown = set(await self._grow(step, together))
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
        while queue and together == bool(self._joint.present):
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
            levels = min(levels, _STEP_LEVELS if self.demands else int(target * _LEAD))
        return min(target, self._cache.level(content.id) + max(levels, 1))

    async def _grow(self, step: list[Growth], together: bool) -> list[Content]:
        """Returns the contents that the origin could supply."""
        growths = {growth.content: growth for growth in step}
        try:
            for asked in _batches(self._pieces(step), self._request_bytes(together)):
                try:
                    await self._receive(asked, growths)
                except (WindowClosed, UserError):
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

    def _pieces(self, step: list[Growth]) -> Iterator[Asked]:
        return (
            (growth.content, block, mask)
            for growth in step
            for block in range(block_count(growth.content.size))
            if (mask := self._cache.lacking(growth, block))
        )

    def _request_bytes(self, together: bool) -> float:
        # Short under a rate limit, since the origin sends each answer as fast as it can.
        alone = min(_REQUEST_BYTES, (self._settings.fill_rate or _REQUEST_BYTES) / 2)
        return _JOINT_REQUEST_BYTES if together else alone

    async def _receive(self, asked: list[Asked], growths: dict[Content, Growth]) -> None:
        if self._former.size:
            asked = self._reuse(asked, growths)
        if self._nearby.shares:
            self._check_window()
            if not self._joint.present:  # Company would have to wait too.
                await self._yield_to_delivery()
            came, asked = await self._neighbours.gather(asked)
            self._counters.bytes_filled_by_neighbours += self._store(came, growths)
        if asked and self._joint.present:
            self._check_window()
            came, asked = await self._joint.gather(asked, self._check_window)
            self._counters.bytes_filled += self._store(came, growths)
        for batch in _batches(iter(asked), self._request_bytes(together=False)):
            await self._fetch(batch, growths)

    def _reuse(self, asked: list[Asked], growths: dict[Content, Growth]) -> list[Asked]:
        """Takes what the former cache has, and returns the rest."""
        rest = []
        for content, block, mask in asked:
            found, cells = self._former.cells(content.id, block, mask)
            if found and content in growths:
                self._cache.put(growths[content], [(block, found, cells)])
                self._counters.bytes_kept += len(cells)
            if mask != found:
                rest.append((content, block, mask ^ found))
        return rest

    async def _fetch(self, asked: list[Asked], growths: dict[Content, Growth]) -> None:
        received = await self._download(asked)
        self._counters.bytes_filled += self._store(received, growths)

    async def _download(self, asked: list[Asked]) -> list[tuple[Asked, bytes | None]]:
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
        size = sum(len(data or b"") for _, data in received)
        self._counters.https_link_bytes += round(size * TCP_OVERHEAD)
        return received

    def _store(
        self, received: Sequence[tuple[Asked, bytes | None]], growths: dict[Content, Growth]
    ) -> int:
        """Returns the bytes stored."""
        stored = 0
        for content, answered in groupby(received, lambda answer: answer[0][0]):
            pieces = [(block, mask, data or b"") for (_, block, mask), data in answered]
            if not all(data for _, _, data in pieces):
                growths.pop(content, None)
            elif content in growths:
                self._cache.put(growths[content], pieces)
                stored += sum(len(data) for _, _, data in pieces)
        return stored

    async def _wait_for_turn(self) -> None:
        """Unless someone asked for it, filling keeps to its window and yields to delivery."""
        await self._uplink.connected()
        await self._yield_to_delivery()

    async def _yield_to_delivery(self) -> None:
        self._check_window()
        while not self.demands and self._delivering():
            await asyncio.sleep(0.2)
            self._check_window()

    def _check_window(self) -> None:
        if not self.demands and not self._settings.off_peak.is_open(time.time()):
            raise WindowClosed


def _batches(pieces: Iterator[Asked], size: float) -> Iterator[list[Asked]]:
    while True:
        asked, cells = [], 0
        for piece in islice(pieces, MAX_PIECES):
            asked.append(piece)
            if (cells := cells + piece[2].bit_count()) * CELL_BYTES >= size:
                break
        if not asked:
            return
        yield asked
