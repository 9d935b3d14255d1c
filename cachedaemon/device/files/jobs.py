"""Bringing catalog paths into the output folder: many files at once, each whole or not at all."""

import asyncio
import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path
from weakref import WeakValueDictionary

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.contents.want import Unavailable
from cachedaemon.device.contents.wants import WINDOW_BLOCKS
from cachedaemon.device.files.fetching import Fetching
from cachedaemon.device.files.fitting import check_target
from cachedaemon.device.files.folder import Output, Spot
from cachedaemon.device.files.names import original_of
from cachedaemon.device.files.room import Room
from cachedaemon.device.files.setbacks import Setbacks
from cachedaemon.device.files.shortage import Shortage
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.store.space import DoesNotFit, disk_of
from cachedaemon.device.waiting import LONGEST_PACKING_SECONDS
from cachedaemon.errors import UserError
from cachedaemon.host.failures import describe
from cachedaemon.host.settings.patterns import Patterns
from cachedaemon.host.storage.holes import room_taken
from cachedaemon.host.tasks import running, wait_for
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.manifest import Entry

log = logging.getLogger(__name__)

# Enough at once to fill rounds, and few enough that files finish one after another.
_OPEN_FILES = 4096
_OPEN_BYTES = WINDOW_BLOCKS * BLOCK_BYTES
_FEWEST_OPEN_FILES = 4
# A file that changes at the origin is unavailable until it has settled and been hashed again.
_UNAVAILABLE_SECONDS = 30.0
_HASHING_RATE = 50e6
_PACKING_SECONDS, _PACKING_RATE = 10.0, 1e6
_GATHERED_BYTES, _GATHER_SECONDS = 1 << 20, 0.3


@dataclass(eq=False)
class Job:
    """One request, and how far it has come."""

    paths: list[str]
    by_user: bool = True
    """Requests that people make count towards a file's popularity; syncing does not."""
    for_gateway: bool = False
    """What only the gateway fetched may be given up for room."""
    hasty: bool = False
    """Files that the site lacks fail soon if the origin is away."""
    began_at: float = field(default_factory=time.monotonic)
    packed_by: float = 0.0
    """Until then, it waits for files that the origin is still packing."""
    total_bytes: int = 0
    delivered: list[Entry] = field(default_factory=list)
    delivered_bytes: int = 0
    failed: dict[str, str] = field(default_factory=dict)
    cramped: dict[str, DoesNotFit] = field(default_factory=dict)
    """Those of the failed paths that only lack room."""
    conflicts: dict[str, str] = field(default_factory=dict)
    promoted: bool = False
    """Whether it asks for a file that was only the gateway's until now."""
    transfers: set[Transfer] = field(default_factory=set)


class Jobs:
    def __init__(
        self,
        catalog: ManifestCopy,
        fetching: Fetching,
        output: Output,
        room: Room,
        shortage: Shortage | None,
        synced: Patterns,
        on_delivered: Callable[[Iterable[Content]], None],
        counters: Counters,
    ) -> None:
        """`on_delivered` is called as each job ends."""
        self._catalog, self._fetching, self._on_delivered = catalog, fetching, on_delivered
        self._output, self._counters = output, counters
        self._room, self._shortage, self._synced = room, shortage, synced
        for path in list(output.records.gateway):
            if synced.matches(original_of(path) or path):
                output.records.keep(path)
        output.records.save()
        self._setbacks = Setbacks()
        self._gathering: tuple[Job, asyncio.Event] | None = None
        self._gathered_at = -math.inf
        self._locks: WeakValueDictionary[bytes, asyncio.Lock] = WeakValueDictionary()

    async def run(self, job: Job) -> None:
        """Every path of the job ends in `delivered` or in `failed`."""
        if trouble := self._output.trouble():
            raise UserError(trouble)
        records = self._output.records
        if not job.for_gateway:
            for path in job.paths:
                job.promoted |= records.keep(path)
        queue = deque(self._by_content(job, job.paths).items())
        job.total_bytes = sum(content.size * len(entries) for content, entries in queue)
        contents, patience = [content for content, _ in queue], _PACKING_SECONDS
        if not job.by_user:  # Nobody is waiting, so it waits about as long as packing takes.
            patience += self._fetching.packing.pending_bytes(contents) / _PACKING_RATE
        job.packed_by = time.monotonic() + min(patience, LONGEST_PACKING_SECONDS)
        room = asyncio.Event()
        open_files = open_bytes = 0

        async def bring(content: Content, entries: list[Entry], gather: bool) -> None:
            nonlocal open_files, open_bytes
            await self._bring(job, content, entries, gather)
            open_files, open_bytes = open_files - 1, open_bytes - content.size
            room.set()

        try:
            async with AsyncExitStack() as stack:
                stack.enter_context(self._fetching.expecting(contents))
                group = await stack.enter_async_context(asyncio.TaskGroup())
                first = True
                while queue:
                    full = open_files >= _FEWEST_OPEN_FILES and open_bytes >= _OPEN_BYTES
                    if full or open_files >= _OPEN_FILES:
                        room.clear()
                        await room.wait()
                        first = not job.transfers and not self._fetching.busy and first
                        continue
                    content, entries = queue.popleft()
                    open_files, open_bytes = open_files + 1, open_bytes + content.size
                    group.create_task(bring(content, entries, gather=first))
        finally:
            saved = records.save()
            self._on_delivered(entry.content for entry in job.delivered)
        if job.promoted and not saved:
            for entry in job.delivered:
                job.failed[entry.path] = (
                    f"{entry.path} is here, but cannot be recorded as yours to keep; "
                    "free some space for the state folder"
                )

    async def keep_for_gateway(self, entry: Entry) -> None:
        """Places a file that the gateway has served, and whose transfer is still open.

        Nobody waits for that. So when small files come thick and fast, they are placed together,
        and share their syncs.
        """
        if entry.content.size > _GATHERED_BYTES:
            await self.run(Job([entry.path], by_user=False, for_gateway=True))
        elif self._gathering:
            job, done = self._gathering
            job.paths.append(entry.path)
            await done.wait()
        else:
            job, done = Job([entry.path], by_user=False, for_gateway=True), asyncio.Event()
            self._gathering = job, done
            try:
                try:
                    await asyncio.sleep(self._gathered_at + _GATHER_SECONDS - time.monotonic())
                finally:
                    self._gathering, self._gathered_at = None, time.monotonic()
                await self.run(job)
            finally:
                done.set()

    def _by_content(self, job: Job, paths: Iterable[str]) -> dict[Content, list[Entry]]:
        groups: dict[Content, list[Entry]] = {}
        for path in paths:
            if entry := self._catalog.manifest.entries.get(path):
                groups.setdefault(entry.content, []).append(entry)
            else:
                job.failed[path] = f"{path} is no longer in the catalog"
        return groups

    async def _bring(self, job: Job, content: Content, entries: list[Entry], gather: bool) -> None:
        """Follows the paths to their new content if it changes on the way."""
        deadline = None
        while entries:
            changed = self._catalog.changed.next()
            try:
                async with self._locks.setdefault(content.id, asyncio.Lock()):
                    await self._attempt(job, content, entries, gather)
            except FileExistsError:
                continue  # The user has just made or edited the file.
            except Unavailable:
                patience = _UNAVAILABLE_SECONDS + content.size / _HASHING_RATE
                deadline = deadline or time.monotonic() + patience
                if time.monotonic() > deadline:
                    cause = "the origin cannot read it, or it keeps changing; try again"
                    _fail(job, entries, UserError(cause))
                await wait_for(changed, 2)
                groups = self._by_content(job, [entry.path for entry in entries])
                entries, gather = groups.pop(content, []), False
                for newer, moved in groups.items():
                    await self._bring(job, newer, moved, gather)
            except (OSError, UserError) as error:
                _fail(job, entries, error)

    async def _attempt(
        self, job: Job, content: Content, entries: list[Entry], gather: bool
    ) -> None:
        """Takes each entry out of the list as it is settled."""
        spots, folders = {}, {}
        for entry in list(entries):
            try:
                spot = spots[entry.path] = await self._output.spot_for(entry)
                if not spot.current:
                    folders[entry.path] = check_target(self._output.root, spot.path, content.size)
            except (OSError, UserError) as error:
                entries.remove(entry)
                _fail(job, [entry], error)
                continue
            if spots[entry.path].current:
                self._settle(job, entries, entry, spots[entry.path])
        if not entries:
            return
        if self._catalog.manifest.contents.get(content.number) != content:
            raise Unavailable
        blocks, watch = range(block_count(content.size)), []
        if job.hasty and self._shortage:
            watch.append(self._shortage.watch(content, blocks, job.began_at))
        opening = self._fetching.open(
            entries[0], spots[entries[0].path].path, packed_by=job.packed_by
        )
        async with running(*watch), opening as transfer:
            job.transfers.add(transfer)
            had = transfer.bytes_arrived
            try:
                if transfer.blocks_left:
                    await self._fetch(job, transfer, folders[entries[-1].path], gather)
                await self._place_all(job, entries, spots, transfer)
                self._setbacks.forget(content.id)
            except OSError as error:
                if transfer.bytes_arrived > had and not isinstance(error, FileExistsError):
                    self._setbacks.note(content.id, error)
                raise
            finally:
                job.transfers.remove(transfer)

    async def _fetch(self, job: Job, transfer: Transfer, target: Path, gather: bool) -> None:
        """Only once it is clear that the file can be kept, and put in the folder `target`."""
        blocks = range(len(transfer.verified))
        needs = {transfer.path.parent: transfer.room_needed(blocks)}
        async with AsyncExitStack() as claims:
            if disk_of(target) != transfer.disk:
                needs[target] = sum(needs.values()) + room_taken(os.fstat(transfer.file))
                await claims.enter_async_context(self._room.claim_copy(target, needs[target]))
            await claims.enter_async_context(self._room.claim(transfer, blocks))
            await self._setbacks.check(transfer, needs, job.by_user)
            await self._fetching.complete(transfer, blocks, gather=gather, requested=job.by_user)

    async def _place_all(
        self, job: Job, entries: list[Entry], spots: dict[str, Spot], transfer: Transfer
    ) -> None:
        """The last takes the staged file, and its failure is raised. The others get copies."""
        *copies, last = entries

        async def copy(entry: Entry) -> None:
            try:
                await self._place(job, entries, entry, spots[entry.path], transfer, False)
            except FileExistsError:
                raise
            except OSError as error:
                entries.remove(entry)
                _fail(job, [entry], error)

        for outcome in await asyncio.gather(*map(copy, copies), return_exceptions=True):
            if outcome:
                raise outcome
        await self._place(job, entries, last, spots[last.path], transfer, not transfer.placed)

    async def _place(
        self,
        job: Job,
        entries: list[Entry],
        entry: Entry,
        spot: Spot,
        transfer: Transfer,
        move: bool,
    ) -> None:
        is_new = spot.path not in self._output.records
        folder = (self._output.root / spot.path).parent
        async with AsyncExitStack() as claims:
            if not move or transfer.disk != disk_of(folder):
                size = room_taken(os.fstat(transfer.file))
                await claims.enter_async_context(self._room.claim_copy(folder, size))
            await self._output.place(entry, spot, transfer, move)
        if job.for_gateway and is_new and not self._synced.matches(entry.path):
            self._output.records.note_gateway(spot.path)
        self._counters.files_written += 1
        self._settle(job, entries, entry, spot)
        if spot.path != entry.path:
            self._counters.conflicts += 1
            log.warning("%s", job.conflicts[entry.path])

    def _settle(self, job: Job, entries: list[Entry], entry: Entry, spot: Spot) -> None:
        entries.remove(entry)
        if not job.for_gateway:
            job.promoted |= self._output.records.keep(spot.path)
        job.delivered.append(entry)
        job.delivered_bytes += entry.content.size
        if spot.path != entry.path:
            job.conflicts[entry.path] = (
                f"{entry.path} was made or edited here, so it is kept; "
                f"the catalog's version is beside it as {spot.path}"
            )


def _fail(job: Job, entries: list[Entry], error: Exception) -> None:
    for entry in entries:
        job.failed[entry.path] = f"{entry.path}: {describe(error)}"
        if isinstance(error, DoesNotFit) and error.fits_now:
            job.cramped[entry.path] = error.with_traceback(None)
    entries.clear()
