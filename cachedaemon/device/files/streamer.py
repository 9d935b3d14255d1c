"""Handing out part of a file in order, block by verified block, while the rest is on its way."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import suppress

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count
from cachedaemon.device.contents.copies import Write
from cachedaemon.device.contents.local_bytes import LocalBytes
from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.contents.want import Unavailable
from cachedaemon.device.files.fetching import Fetching
from cachedaemon.device.files.folder import Output
from cachedaemon.device.files.jobs import Jobs
from cachedaemon.device.files.room import Room
from cachedaemon.device.files.shortage import Shortage
from cachedaemon.device.files.tiny_bodies import TinyBodies
from cachedaemon.device.uplink import Uplink
from cachedaemon.device.waiting import watch_progress
from cachedaemon.errors import UserError
from cachedaemon.host.tasks import running, wait_for
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.manifest import Entry

# One to two windows are wanted ahead of a reader: a full portion codes best, and a reader that
# pauses costs the link no more than that.
_WINDOW_BLOCKS = 128
# Blocks are urgent after a seek, or when a reader has waited for them and soon needs them.
_URGENT_BLOCKS = 16
_STALL_SECONDS, _SOON_SECONDS = 2.0, 5.0
# Players seek by making new requests, and opening a transfer again means hashing what it has.
_LINGER_SECONDS = 60.0
# How long to wait for an origin that is away: before the first byte, and after it.
FIRST_PATIENCE, LATER_PATIENCE = 3.0, 45.0
# How long a reader waits for a patch or a compressed form that the origin is still making.
PACKING_SECONDS = 2.0
FAILURES = (Unavailable, UserError, OSError)


class Streamer:
    def __init__(
        self,
        local: LocalBytes,
        fetching: Fetching,
        output: Output,
        jobs: Jobs,
        room: Room,
        shortage: Shortage | None,
        uplink: Uplink,
        tiny: TinyBodies,
    ) -> None:
        self._tiny = tiny.by_id
        self._local, self._fetching, self._uplink = local, fetching, uplink
        self._output, self._jobs, self._room = output, jobs, room
        self._shortage, self.retime = shortage, fetching.retime
        self._opened: asyncio.Queue[Entry] = asyncio.Queue()
        self._used_at: dict[Content, float] = {}

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            while True:
                group.create_task(self._linger(await self._opened.get()))

    async def stream(self, entry: Entry, span: range, write: Write | None, pace: Pace) -> None:
        """Raises one of `FAILURES`. Never writes a wrong byte.

        With no `write`, the bytes are only fetched, for a reader that is still to come.
        """
        if not span:
            return
        readers = self._output.readers
        readers[entry.content.id] += 1
        try:
            await self._stream(entry, span, write, pace)
        finally:
            readers[entry.content.id] -= 1
            if not readers[entry.content.id]:
                del readers[entry.content.id]

    def has_all(self, entry: Entry, spans: Iterable[range]) -> bool:
        return self._local.has(entry.content.id, spans)

    async def _stream(self, entry: Entry, span: range, write: Write | None, pace: Pace) -> None:
        if body := self._tiny.get(entry.content.id):
            self.keep_open(entry)
            if write:
                await write(body[span.start : span.stop])
            return
        await self._output.confirm(entry.content.id)
        if copy := self._local.unchanged_copy(entry.content.id):
            self._output.note_read(copy)
            if write:
                await copy.stream(span, write)
            return
        begun = is_writing = False

        async def pass_on(data: bytes) -> None:
            nonlocal begun, is_writing
            begun = is_writing = True
            if write:
                await write(data)
            is_writing = False

        def progress() -> float:
            """Time spent on a slow reader is no standstill."""
            return time.monotonic() if is_writing else self._fetching.arrived(entry)

        def patience() -> float:
            return LATER_PATIENCE if begun or self._shortage else FIRST_PATIENCE

        watches = [watch_progress(self._uplink, progress, patience)]
        if self._shortage:
            blocks, now = range(span.start // BLOCK_BYTES, block_count(span.stop)), time.monotonic()
            watches.append(self._shortage.watch(entry.content, blocks, now, lambda: not begun))
        packed_by = time.monotonic() + PACKING_SECONDS
        opening = self._fetching.open(entry, to_the_end=False, packed_by=packed_by, pace=pace)
        async with running(*watches), opening as transfer:
            self.keep_open(entry)
            await self._follow(transfer, span, pass_on if write else None, pace)
            if not transfer.placed:  # The reader may have paused for longer than it lingers.
                self.keep_open(entry)

    def keep_open(self, entry: Entry) -> None:
        """For a while, and it is placed once it is whole."""
        if entry.content not in self._used_at:
            self._opened.put_nowait(entry)
        self._used_at[entry.content] = time.monotonic()

    async def _follow(
        self, transfer: Transfer, span: range, write: Write | None, pace: Pace
    ) -> None:
        blocks = range(span.start // BLOCK_BYTES, block_count(span.stop))
        self._room.check(transfer, blocks)
        fetches: set[asyncio.Task[None]] = set()

        def fetch(first: int, count: int, **how: bool) -> None:
            chosen = range(first, min(first + count, blocks.stop))
            fetches.add(task := asyncio.create_task(self._fetch(transfer, chosen, pace, **how)))
            task.add_done_callback(fetches.discard)

        is_seek = (
            blocks.start and write and pace.due(blocks.start) < time.monotonic() + _SOON_SECONDS
        )
        urgent_until = blocks.start + _URGENT_BLOCKS if is_seek else 0
        if urgent_until:
            fetch(blocks.start, _URGENT_BLOCKS, urgent=True)
        fetch(blocks.start, _WINDOW_BLOCKS, requested=not span.start, gather=bool(write))
        try:
            for place, block in enumerate(blocks):
                if place % _WINDOW_BLOCKS == 0:
                    fetch(block + _WINDOW_BLOCKS, _WINDOW_BLOCKS, gather=False)
                while not await _arrival(transfer, block, _STALL_SECONDS):
                    if block >= urgent_until and pace.due(block) < time.monotonic() + _SOON_SECONDS:
                        fetch(block, _URGENT_BLOCKS, urgent=True, gather=False)
                        urgent_until = block + _URGENT_BLOCKS
                if not write:
                    continue
                data = transfer.read_block(block)
                # Once it is placed, the staged file is the user's to edit.
                if transfer.placed and not transfer.matches(block, data):
                    raise Unavailable
                start = block * BLOCK_BYTES
                await write(data[max(span.start - start, 0) : span.stop - start])
                await asyncio.sleep(0)
        finally:
            for task in fetches:
                task.cancel()
            await asyncio.gather(*fetches, return_exceptions=True)

    async def _fetch(self, transfer: Transfer, blocks: range, pace: Pace, **how: bool) -> None:
        try:
            await self._fetching.complete(transfer, blocks, pace, **how)
        except (Unavailable, OSError) as error:
            transfer.fail(error)  # The reader finds it there.

    async def _store_tiny(self, transfer: Transfer) -> None:
        if body := self._tiny.get(transfer.content.id):
            async with self._room.claim(transfer, range(1)):
                transfer.keep(0, body, is_written=False)
            self._tiny.pop(transfer.content.id, None)
            transfer.changed.fire()

    async def _linger(self, entry: Entry) -> None:
        """Keeps the transfer open for the next request, and places the file once it is whole."""
        content = entry.content
        try:
            with suppress(Unavailable, OSError, UserError):
                async with self._fetching.open(entry, to_the_end=False) as transfer:
                    await self._store_tiny(transfer)
                    done = -1
                    while transfer.blocks_left and not transfer.failure:
                        if done != (done := transfer.bytes_done):
                            self._used_at[content] = time.monotonic()
                        if time.monotonic() > self._used_at[content] + _LINGER_SECONDS:
                            return
                        await wait_for(transfer.changed.next(), _LINGER_SECONDS)
                    if not transfer.failure:
                        await self._jobs.keep_for_gateway(entry)
        finally:
            del self._used_at[content]
            self._room.gateway_parts.add(content.id.hex())
        await self._room.bound_gateway_files()


async def _arrival(transfer: Transfer, block: int, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not (transfer.verified[block] or transfer.copy_twin(block)):
        if transfer.failure:
            raise transfer.failure
        if (left := deadline - time.monotonic()) <= 0:
            return False
        await wait_for(transfer.changed.next(), left)
    return True
