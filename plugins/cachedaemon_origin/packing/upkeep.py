"""Running the packer in the background whenever the catalog changes."""

import asyncio
import time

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


class Packing:
    def __init__(self, packer: Packer, troubles: Troubles) -> None:
        self._packer, self._troubles = packer, troubles
        self._due, self._started, self._finished = asyncio.Event(), Signal(), Signal()
        self._forgets, self.has_earlier = False, packer.has_earlier
        loop = asyncio.get_running_loop()
        packer.store.on_suspect = lambda: loop.call_soon_threadsafe(self._due.set)

    def stats(self) -> StoreStats:
        packer = self._packer
        return StoreStats(
            packer.store.size, packer.store.limit, packer.waiting, len(packer.unpacked)
        )

    def stir(self) -> None:
        """The catalog's files have changed."""
        self._due.set()

    async def settle(self, forget_editions: bool) -> None:
        """Returns after a whole pass that began after the call."""
        self._forgets |= forget_editions
        self._due.set()
        await self._started.next().wait()
        await self._finished.next().wait()

    async def run(self) -> None:
        while True:
            self._due.clear()
            self._started.fire()
            began = time.monotonic()
            has_failed = await self._pack()
            self._finished.fire()
            await asyncio.sleep(min(_REST_FACTOR * (time.monotonic() - began), _LONGEST_REST))
            await wait_for(self._due, _RETRY_SECONDS if has_failed else GRACE_SECONDS / 2)

    async def _pack(self) -> bool:
        """Says whether something has failed, and is to be tried again."""
        packer, trouble, forgets, self._forgets = self._packer, None, self._forgets, False
        work = asyncio.get_running_loop().run_in_executor(None, packer.run, forgets)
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
