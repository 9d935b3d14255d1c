"""Driving the table of wants from the event loop."""

import asyncio
import time
from collections.abc import Callable, Iterable
from typing import IO

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.assembler import Assembler, CachedCells, Spool
from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.contents.want import EVERY_CELL, Need, Want
from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.stats import Counters
from cachedaemon.host.tasks import running, wait_for

# Wants that come within this time share their messages.
_BATCH_SECONDS = 0.01
_POLL_SECONDS = 0.2
# Checking a block costs about as much as hashing this many more bytes.
_BLOCK_COST = 16384


class Pipeline:
    def __init__(self, cache: CachedCells, spool: IO[bytes], counters: Counters) -> None:
        self._to_advance, self._to_check = asyncio.Event(), asyncio.Event()
        assembler = Assembler(cache, Spool(spool))
        self.wants = Wants(cache, assembler, counters, self._to_advance.set, self._to_check.set)

    async def run(self) -> None:
        async with running(self._check()):
            while await self._to_advance.wait():
                self._to_advance.clear()
                self.wants.advance(time.monotonic())
                await asyncio.sleep(_BATCH_SECONDS)

    async def download(
        self,
        transfer: Transfer,
        blocks: Iterable[int],
        pace: Pace | None = None,
        *,
        urgent: bool = False,
        gather: bool = True,
        requested: bool = False,
    ) -> None:
        """Returns once these blocks are verified. Cancelling it stops their traffic."""
        content = transfer.content
        unasked = ((content, block, EVERY_CELL) for block in blocks if not transfer.verified[block])
        number = content.number if requested else None
        need = Need(
            unasked, transfer, pace, urgent, gather, number, on_change=transfer.changed.fire
        )
        self.wants.add(need)
        try:
            while not need.is_met:
                if transfer.failure:
                    raise transfer.failure
                await transfer.changed.next().wait()
        finally:
            self.wants.remove(need)

    async def collect(self, need: Need, check: Callable[[], None]) -> list[Want]:
        """Returns a fill's wants, each with what has come. `check` may raise to stop the wait."""
        over = asyncio.Event()
        need.on_change = lambda: over.set() if need.is_met or need.failure else None
        self.wants.add(need)
        try:
            while not await wait_for(over, _POLL_SECONDS):
                check()
        finally:
            self.wants.remove(need)
        if need.failure:
            raise need.failure
        return sorted(need.ended, key=lambda want: want.key)

    async def _check(self) -> None:
        while await self._to_check.wait():
            self._to_check.clear()
            work = 0
            for length in self.wants.check():
                if (work := work + length + _BLOCK_COST) > 4 * BLOCK_BYTES:
                    work = 0
                    await asyncio.sleep(0)
