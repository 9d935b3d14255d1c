"""Handing out part of a file in order, block by verified block, while the rest is on its way."""

import asyncio
import math
import os
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from pathlib import Path

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count
from cachedaemon.device.output.fetching import complete
from cachedaemon.device.output.folder import Output
from cachedaemon.device.output.jobs import Job, Jobs
from cachedaemon.device.output.room import Room
from cachedaemon.device.output.shortage import Shortage
from cachedaemon.device.output.stamps import output_stamp
from cachedaemon.device.receiving.block_wants import BlockWants
from cachedaemon.device.receiving.pace import Pace
from cachedaemon.device.receiving.staging import Staging
from cachedaemon.device.receiving.transfer import Transfer, Unavailable
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.tasks import in_thread, running, wait_for
from cachedaemon.protocol.manifest import Content, Entry

Write = Callable[[bytes], Awaitable[None]]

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


class OriginAway(Exception):
    pass


FAILURES = (Unavailable, OriginAway, UserError, OSError)


class Streamer:
    def __init__(
        self,
        staging: Staging,
        wants: BlockWants,
        output: Output,
        jobs: Jobs,
        room: Room,
        shortage: Shortage,
        uplink: Uplink,
    ) -> None:
        self._staging, self._wants, self._uplink = staging, wants, uplink
        self._output, self._jobs, self._room = output, jobs, room
        self._shortage, self.retime = shortage, wants.retime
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
        """Whether these bytes are here already, in a file or in a transfer."""
        transfer = self._staging.transfers.get(entry.content.number)
        blocks = (b for s in spans for b in range(s.start // BLOCK_BYTES, block_count(s.stop)))
        return bool(self._output.copy_of(entry)) or all(
            transfer and transfer.verified[b] for b in blocks
        )

    async def _stream(self, entry: Entry, span: range, write: Write | None, pace: Pace) -> None:
        records = self._output.records
        if (record := records.get(entry.path)) and record.content == entry.content.id:
            with suppress(OSError):  # A disk that was mounted anew may have changed the stamp.
                await self._output.examine(entry.path)
        if copy := self._output.copy_of(entry):
            if (path := str(copy[0].relative_to(self._output.root))) in records.gateway:
                records.note_gateway(path)
            if write:
                await _stream_file(*copy, span, write)
            return
        waiting_since, begun = time.monotonic(), False
        patience = LATER_PATIENCE if self._shortage.applies else FIRST_PATIENCE

        async def give_up() -> None:
            nonlocal waiting_since
            arrived = 0
            while min(self._uplink.seconds_away, time.monotonic() - waiting_since) < patience:
                await asyncio.sleep(0.25)
                transfer = self._staging.transfers.get(entry.content.number)
                if transfer and arrived != (arrived := transfer.bytes_arrived):
                    waiting_since = max(waiting_since, time.monotonic())
            raise OriginAway

        async def pass_on(data: bytes) -> None:
            nonlocal waiting_since, patience, begun
            waiting_since, begun = math.inf, True
            if write:
                await write(data)
            waiting_since, patience = time.monotonic(), LATER_PATIENCE

        opening = self._staging.open(
            entry.content, entry.path, self._output.relatives(entry), to_the_end=False
        )
        blocks = range(span.start // BLOCK_BYTES, block_count(span.stop))
        watch = self._shortage.watch(entry.content, blocks, waiting_since, lambda: not begun)
        async with running(give_up(), watch), opening as transfer:
            self._keep_open(entry)
            await self._follow(transfer, span, pass_on if write else None, pace)
            if not transfer.placed:  # The reader may have paused for longer than it lingers.
                self._keep_open(entry)

    def _keep_open(self, entry: Entry) -> None:
        if entry.content not in self._used_at:
            self._opened.put_nowait(entry)
        self._used_at[entry.content] = time.monotonic()

    async def _follow(
        self, transfer: Transfer, span: range, write: Write | None, pace: Pace
    ) -> None:
        blocks = range(span.start // BLOCK_BYTES, block_count(span.stop))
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
            await complete(self._wants, self._room, transfer, blocks, pace, **how)
        except (Unavailable, OSError) as error:
            transfer.fail(error)  # The reader finds it there.

    async def _linger(self, entry: Entry) -> None:
        """Keeps the transfer open for the next request, and places the file once it is whole."""
        content = entry.content
        try:
            with suppress(Unavailable, OSError, UserError):
                async with self._staging.open(content, entry.path, to_the_end=False) as transfer:
                    done = -1
                    while transfer.blocks_left and not transfer.failure:
                        if done != (done := transfer.bytes_done):
                            self._used_at[content] = time.monotonic()
                        if time.monotonic() > self._used_at[content] + _LINGER_SECONDS:
                            return
                        await wait_for(transfer.changed.next(), _LINGER_SECONDS)
                    if not transfer.failure:
                        await self._jobs.run(Job([entry.path], by_user=False, for_gateway=True))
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


async def _stream_file(path: Path, stamp: str, span: range, write: Write) -> None:
    with open(path, "rb", buffering=0) as file:
        if output_stamp(opened := os.fstat(file.fileno())) != stamp:
            raise Unavailable
        for offset in range(span.start, span.stop, 2 * BLOCK_BYTES):
            length = min(2 * BLOCK_BYTES, span.stop - offset)
            data = await in_thread(os.pread, file.fileno(), length, offset)
            status = os.fstat(file.fileno())
            # Replacing the file changes its stamp too, but leaves these bytes as they were.
            unlinked = not status.st_nlink and status.st_mtime_ns == opened.st_mtime_ns
            if (output_stamp(status) != stamp and not unlinked) or len(data) < length:
                raise Unavailable
            await write(data)
