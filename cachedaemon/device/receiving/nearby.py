"""The neighbours as the rest of the device sees them: the first place to ask for any cell."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from cachedaemon.cells.geometry import block_count, block_size
from cachedaemon.device.receiving.assembler import Partial
from cachedaemon.device.receiving.neighbour import Neighbour
from cachedaemon.device.receiving.neighbour_asking import Asking, Want
from cachedaemon.device.uplink import Asked
from cachedaemon.host.tasks import wait_for
from cachedaemon.protocol import sharing
from cachedaemon.protocol.manifest import HASH_BYTES, Content, content_id
from cachedaemon.protocol.sharing import label_of

_TICK_SECONDS = 0.05
_HASHES_PATIENCE = 0.6


class Nearby:
    def __init__(self, device: str, shares: bool) -> None:
        self.shares = shares
        self.asking = Asking(device)
        self.on_spoiled: Callable[[Neighbour], None] = lambda neighbour: None
        self._due = asyncio.Event()
        self.asking.wake = self._due.set
        self._hash_parts: dict[tuple[Neighbour, bytes], asyncio.Queue[bytes]] = {}

    async def run(self) -> None:
        while True:
            await wait_for(self._due, _TICK_SECONDS if self.asking.busy else None)
            await asyncio.sleep(0)  # Answers that have come are read before anyone is found late.
            self.asking.tick(time.monotonic())
            self._due.clear()

    def hear(self, neighbour: Neighbour, message: object) -> None:
        if isinstance(message, sharing.Hashes) and (
            parts := self._hash_parts.get((neighbour, message.content))
        ):
            parts.put_nowait(message.hashes)
        self.asking.hear(neighbour, message, time.monotonic())

    def condemn(self, neighbour: Neighbour) -> None:
        self.asking.condemn(neighbour)
        self.on_spoiled(neighbour)

    async def gather(self, asked: Sequence[Asked]) -> tuple[list[tuple[Asked, bytes]], list[Asked]]:
        """For a fill: the cells that neighbours have given, and those that they have not."""
        came: list[tuple[Asked, bytes]] = []
        wants: list[Want] = []
        changed = asyncio.Event()

        def take(place: int, mask: int, data: bytes) -> None:
            want = wants[place]
            want.partial.missing &= ~mask
            came.append(((want.content, want.block, mask), data))
            changed.set()

        try:
            for place, (content, block, mask) in enumerate(asked):
                lacking = Partial(block_size(content.size, block), mask, 0)
                wants.append(
                    Want(content, block, lacking, partial(take, place), lambda _: changed.set())
                )
                self.asking.add(wants[-1], time.monotonic())
            while any(want.partial.missing & want.partial.nearby for want in reversed(wants)):
                changed.clear()
                await changed.wait()
        finally:
            for want in wants:
                self.asking.remove(want)
        came.sort(key=lambda answer: (answer[0][0].number, answer[0][1]))
        return came, [(w.content, w.block, w.partial.missing) for w in wants if w.partial.missing]

    async def hashes(self, content: Content) -> bytes | None:
        """From the first neighbour that has the right ones. One content at a time."""
        label, size = label_of(content.id), block_count(content.size) * HASH_BYTES
        likely = [n for n in self.asking.neighbours if label in n.stages or n.levels.at(label)]
        for neighbour in sorted(
            likely, key=lambda neighbour: (neighbour.slow, -neighbour.heard_at)
        ):
            hashes, parts = b"", asyncio.Queue[bytes]()
            self._hash_parts[neighbour, content.id] = parts
            neighbour.send(sharing.AskHashes(content.id))
            try:
                with suppress(TimeoutError):
                    while len(hashes) <= size and (
                        more := await asyncio.wait_for(parts.get(), _HASHES_PATIENCE)
                    ):
                        hashes += more
            finally:
                del self._hash_parts[neighbour, content.id]
            if content_id(content.size, hashes) == content.id:
                return hashes
        return None
