"""The neighbours as the rest of the device sees them: the first place to ask for any cell."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from cachedaemon.cells.geometry import block_count
from cachedaemon.device.receiving.neighbour import Neighbour
from cachedaemon.device.receiving.neighbour_asking import Asking
from cachedaemon.host.tasks import wait_for
from cachedaemon.protocol import sharing
from cachedaemon.protocol.manifest import HASH_BYTES, Content, content_id
from cachedaemon.protocol.sharing import label_of

_TICK_SECONDS, _TRIAL_SECONDS = 0.05, 1.0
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
            idle = _TRIAL_SECONDS if any(n.slow for n in self.asking.neighbours) else None
            await wait_for(self._due, _TICK_SECONDS if self.asking.busy else idle)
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
