"""The device's own disk as a supplier: delivered files, unfinished ones and a former cache."""

import asyncio
from collections.abc import Sequence

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.local_bytes import LocalBytes
from cachedaemon.device.contents.want import Need, Via, Want
from cachedaemon.device.contents.wants import Wants


class OwnDisk:
    via = Via.DISK

    def __init__(self, wants: Wants, local: LocalBytes) -> None:
        self._wants, self._local = wants, local
        self._queue: dict[Want, int] = {}
        self._exhausted: set[Want] = set()
        self._due = asyncio.Event()

    def offer(self, want: Want, cells: int, now: float) -> int:
        if want in self._exhausted:
            return 0
        if held := cells & want.missing & self._local.held(want.content.id, want.block):
            self._queue[want] = held
        return held

    def drop(self, want: Want) -> None:
        self._queue.pop(want, None)
        self._exhausted.discard(want)

    def ask(self, begun: Sequence[Need], now: float) -> None:
        if self._queue:
            self._due.set()

    async def run(self) -> None:
        while await self._due.wait():
            self._due.clear()
            while self._queue:
                want = next(iter(self._queue))
                if want.content.size > BLOCK_BYTES:
                    await self._local.work_out_hashes(want.content)
                if mask := self._queue.pop(want, 0):
                    self._read(want, mask)
                await asyncio.sleep(0)

    def _read(self, want: Want, mask: int) -> None:
        found, cells = self._local.cells(want.content.id, want.block, mask)
        self._wants.give(want, found, cells, self.via)
        if not found:
            self._exhausted.add(want)
        if found != mask:
            self._wants.review([want])
