"""Reading a body while the origin still fetches it.

Readers go by slices, a window ahead of themselves. Soon after the body is published, they go on
with it as with any file, since that is what devices that ask later will share with them.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from cachetools import LRUCache

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.copies import Write
from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.contents.slice_file import SliceFile
from cachedaemon.device.contents.want import Unavailable
from cachedaemon.device.files.packed.parts import Parts
from cachedaemon.device.files.streamer import LATER_PATIENCE, Streamer
from cachedaemon.device.uplink import Uplink
from cachedaemon.device.waiting import watch_progress
from cachedaemon.host.network.origin_client import NETWORK_ERRORS
from cachedaemon.host.tasks import Signal, running, stop, wait_for
from cachedaemon.protocol.arrivals import GRACE_SECONDS, Head, NewsRequest, Slice
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.manifest import Entry

_REMEMBERED_TOKENS = 1000
# The slices that are wanted ahead of a reader, at first and once it has taken one. The second is
# wide, so that a late reader also takes what is being sent to the early ones.
_FIRST_WINDOW, _WINDOW = 4, 128
_LOOK_SECONDS = 0.05
# As for any download: it is waited for, but it does not stall.
_DUE_SECONDS, _DUE_RATE = 1.0, 30e3
# Going on with the published file is no seek, so it must not look urgent.
_GO_ON_SECONDS = 10.0


class BrokenOff(Unavailable):
    """The origin's download has failed. It may be trying again."""


@dataclass(frozen=True)
class Means:
    """What every arrival works with."""

    parts: Parts
    streamer: Streamer
    uplink: Uplink
    is_about_to_come: Callable[[Content, Content | None, float], bool]
    """Whether a neighbour will fetch a slice, given an earlier one and the time waited so far."""
    tokens: LRUCache[tuple[str, bytes], bytes] = field(
        default_factory=lambda: LRUCache(_REMEMBERED_TOKENS)
    )
    """The token that each path and id had while it arrived."""


class Arrival:
    """One body, for all its readers on this device."""

    def __init__(self, head: Head, file: SliceFile, means: Means) -> None:
        self.head, self.file, self.readers, self.bytes_done = head, file, 0, 0
        self.whole: tuple[bytes, int] | None = None
        self.entry: Entry | None = None
        """What it was published as."""
        self._parts, self._streamer, self._uplink = means.parts, means.streamer, means.uplink
        self._is_about_to_come, self._tokens = means.is_about_to_come, means.tokens
        self._slices: dict[int, list[Slice]] = {}
        """By block, in order."""
        self._known, self._failure = 0, ""
        self._fetches: dict[Slice, asyncio.Task[None]] = {}
        self._done: set[Slice] = set()
        self._last: Content | None = None
        self._hearing, self._left = asyncio.Lock(), Signal()
        self._is_handing_over = False

    async def stream(self, span: range, write: Write) -> None:
        """Raises one of `FAILURES`. With no size known, `span` may reach past the end.

        An answer from which a client could take the body for whole ends only once the origin has
        all of it, and has checked it.
        """
        reaches_end = self.head.size in (None, span.stop)
        must_wait = reaches_end and (self.head.has_digest or not span.start)
        held, left = b"", span.stop - span.start

        async def pass_on(data: bytes) -> None:
            nonlocal held, left
            left -= len(data)
            if must_wait and not left:
                data, held = data[:-1], data[-1:]
            if data:
                await write(data)

        self.readers += 1
        try:
            away = watch_progress(self._uplink, lambda: self.bytes_done, lambda: LATER_PATIENCE)
            async with running(away):
                position = await self._read_slices(span, pass_on)
                while must_wait and not self.whole:
                    await self._hear()
        finally:
            self.readers -= 1
            self._left.fire()
            for task in () if self.readers else self._fetches.values():
                task.cancel()
        if position < (end := min(span.stop, self.whole[1]) if self.whole else span.stop):
            await self.file.settled.wait()
            if not self.entry:
                raise Unavailable
            pace = Pace(time.monotonic() + _GO_ON_SECONDS, position, _DUE_RATE)
            await self._streamer.stream(self.entry, range(position, end), pass_on, pace)
        if held:
            await write(held)

    async def is_published_as(self, entry: Entry) -> bool:
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(LATER_PATIENCE):
                while not self.whole:
                    await self._hear()
        return self.whole == (entry.content.id, entry.content.size)

    async def wind_up(self) -> None:
        """Returns once no slice is on its way. What has begun to cross the link is finished."""
        deadline = time.monotonic() + GRACE_SECONDS
        while self.readers and (left := deadline - time.monotonic()) > 0:
            await wait_for(self._left.next(), left)
        self._is_handing_over = True
        for slice_, task in self._fetches.items():
            transfer = self._parts.staging.transfers.get(slice_.content.number)
            if not (slice_.offset % BLOCK_BYTES or (transfer and transfer.bytes_arrived)):
                task.cancel()
        if self._fetches:
            await asyncio.wait(self._fetches.values(), timeout=LATER_PATIENCE)
        await self.stop()

    async def stop(self) -> None:
        self._is_handing_over = True
        await stop(self._fetches.values())

    async def _read_slices(self, span: range, write: Write) -> int:
        """Says how far that has come."""
        coming, room = asyncio.Queue[Slice | None](), asyncio.Semaphore(_FIRST_WINDOW)
        position, window = span.start, _FIRST_WINDOW
        async with running(self._fetch_ahead(span, coming, room)):
            while (slice_ := await coming.get()) and await self._has_come(slice_):
                data = self.file.read(slice_)
                await write(data[position - slice_.offset : span.stop - slice_.offset])
                position = min(slice_.stop, span.stop)
                room.release()
                while window < _WINDOW:
                    window += 1
                    room.release()
                await asyncio.sleep(0)
        return position

    async def _fetch_ahead(
        self, span: range, coming: asyncio.Queue[Slice | None], room: asyncio.Semaphore
    ) -> None:
        position, began_at = span.start, time.monotonic()
        while position < span.stop and await room.acquire():
            if not (slice_ := await self._slice_at(position, span)):
                break
            if slice_ not in self._done and not self._is_handing_over:
                self._start(slice_, began_at + _DUE_SECONDS + (position - span.start) / _DUE_RATE)
            coming.put_nowait(slice_)
            position = slice_.stop
        coming.put_nowait(None)

    async def _slice_at(self, position: int, span: range) -> Slice | None:
        """None past the end."""
        while True:
            for slice_ in self._slices.get(position // BLOCK_BYTES, ()):
                if slice_.offset <= position < slice_.stop:
                    return slice_
            if self.whole:
                return None
            await self._hear((position, span.stop) if span.start else None)

    async def _hear(self, wanted: tuple[int, int] | None = None) -> None:
        """Readers share a request for news, unless they have a range to name."""
        before = self._known, self.whole
        if wanted:
            await self._ask(wanted)
            return
        async with self._hearing:
            if before == (self._known, self.whole):
                await self._ask(None)

    async def _ask(self, wanted: tuple[int, int] | None) -> None:
        request = NewsRequest(self.head.token, self._known, wanted)
        if not self._failure:
            try:
                news = await self._uplink.persist(partial(self._uplink.news, request))
            except NETWORK_ERRORS:
                raise Unavailable from None
            self._failure = news.failure
        if self._failure:
            raise BrokenOff(self._failure)
        for slice_ in news.slices[self._known - request.known :]:
            self._slices.setdefault(slice_.offset // BLOCK_BYTES, []).append(slice_)
            self._known += 1
        if news.whole:
            self.whole, self._tokens[self.head.path, news.whole[0]] = news.whole, self.head.token

    def _start(self, slice_: Slice, due_at: float) -> None:
        def end(task: asyncio.Task[None]) -> None:
            if task.cancelled() or not task.exception():
                del self._fetches[slice_]

        if slice_ not in self._fetches:
            self._fetches[slice_] = asyncio.create_task(self._fetch(slice_, due_at))
            self._fetches[slice_].add_done_callback(end)

    async def _has_come(self, slice_: Slice) -> bool:
        """False if it is now to be had only as part of the published file."""
        while slice_ not in self._done:
            if self._is_handing_over and slice_ not in self._fetches:
                return False
            self._start(slice_, time.monotonic())  # The last reader before may have cancelled it.
            await asyncio.wait([task := self._fetches[slice_]])
            if not task.cancelled() and (error := task.exception()):
                self._fetches.pop(slice_, None)
                if self._is_handing_over:
                    return False
                raise error
        return True

    async def _fetch(self, slice_: Slice, due_at: float) -> None:
        staging = self._parts.staging
        await self._parts.room.require(self.file.path.parent, 2 * slice_.content.size)
        async with staging.open_slice(slice_.content, self.head.path) as transfer:
            opened_at = time.monotonic()
            while self._is_about_to_come(slice_.content, self._last, time.monotonic() - opened_at):
                await asyncio.sleep(_LOOK_SECONDS)
            await self._parts.pipeline.download(transfer, [0], Pace(due_at))
            self.file.put(slice_, transfer.read_block(0))
            staging.changes += 1
        self._done.add(slice_)
        self._last = slice_.content
        self.bytes_done += slice_.content.size
