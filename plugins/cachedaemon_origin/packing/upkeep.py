"""Running the packer in the background whenever the catalog changes."""

import asyncio
import time
from functools import partial

from cachedaemon.host.failures import describe
from cachedaemon.host.tasks import Signal, wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon.host.units import format_size
from cachedaemon_origin.packing.packer import Packer
from cachedaemon_origin.packing.retention import GRACE_SECONDS
from cachedaemon_origin.source import SourceError
from cachedaemon_origin.stats import StoreStats

_RETRY_SECONDS = 30.0
# Part of each pass grows with the catalog. So after a short pass, it rests this many times as long.
_REST_FACTOR, _LONGEST_REST = 3, 5.0
# New files that nobody waits for are gathered, if their catalog is large. Packing slows the misses
# that are under way, so it waits for a pause between them, for up to so many times as long.
_GATHER_SECONDS, _MOST_GATHERINGS = 5.0, 6


class Packing:
    def __init__(self, packer: Packer, troubles: Troubles) -> None:
        self._packer, self._troubles = packer, troubles
        self._due, self._started, self._finished = asyncio.Event(), Signal(), Signal()
        self._forgets = self._must_review = False
        self.has_earlier = packer.has_earlier
        self._urgent = asyncio.Event()
        loop = asyncio.get_running_loop()
        packer.store.on_suspect = lambda: loop.call_soon_threadsafe(self._ask_for_review)

    def stats(self) -> StoreStats:
        packer = self._packer
        return StoreStats(
            packer.store.size, packer.store.limit, packer.waiting, len(packer.unpacked)
        )

    def stir(self) -> None:
        """The catalog's files have changed."""
        self._due.set()
        if self._packer.is_awaited:
            self._urgent.set()

    async def settle(self, forget_editions: bool) -> None:
        """Returns after a whole pass that began after the call."""
        self._forgets |= forget_editions
        self._ask_for_review()
        await self._started.next().wait()
        await self._finished.next().wait()

    async def run(self) -> None:
        while True:
            self._due.clear()
            self._urgent.clear()
            only_adds = bool(self._packer.seconds_to_review) and not self._must_review
            self._must_review = False
            self._started.fire()
            began = time.monotonic()
            has_failed = await self._pack(only_adds)
            self._finished.fire()
            if not self._packer.seconds_to_review:
                await asyncio.sleep(min(_REST_FACTOR * (time.monotonic() - began), _LONGEST_REST))
            pause = self._packer.seconds_to_review if only_adds else GRACE_SECONDS / 2
            await wait_for(self._due, _RETRY_SECONDS if has_failed else pause)
            if self._packer.seconds_to_review:
                await self._gather()

    async def _gather(self) -> None:
        for _ in range(_MOST_GATHERINGS):
            self._due.clear()
            if await wait_for(self._urgent, _GATHER_SECONDS) or not self._due.is_set():
                return

    def _ask_for_review(self) -> None:
        self._must_review = True
        self._due.set()
        self._urgent.set()

    async def _pack(self, only_adds: bool) -> bool:
        """Says whether something has failed, and is to be tried again."""
        packer, trouble, forgets, self._forgets = self._packer, None, self._forgets, False
        job = packer.add if only_adds else partial(packer.run, forgets)
        work = asyncio.get_running_loop().run_in_executor(None, job)
        try:
            await asyncio.shield(work)
        except (SourceError, OSError) as error:
            trouble = f"cannot compress new files, so they are sent as they are: {describe(error)}"
        except asyncio.CancelledError:
            packer.stop()
            await asyncio.gather(work, return_exceptions=True)
            raise
        full = (
            f"{len(packer.unpacked):,} files are sent uncompressed, since the store is full at "
            f"{format_size(packer.store.size)}; raise --store-size, or free some of its disk"
        )
        self._troubles.set("store", trouble or (full if packer.unpacked else None))
        return bool(trouble or packer.unreadable)
