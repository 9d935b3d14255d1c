"""Filling together with the other devices on the link, so that each cell is sent once for all.

This only saves bytes. Whatever the link does not bring is left for HTTPS.
"""

import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from cachedaemon.cells.geometry import CELL_BYTES, block_size
from cachedaemon.device.receiving.assembler import Key
from cachedaemon.device.uplink import Asked, Uplink
from cachedaemon.host.tasks import Signal, wait_for
from cachedaemon.protocol import messages
from cachedaemon.protocol.messages import Link, Span
from cachedaemon.protocol.portions import stretches

_ANSWER_SECONDS = 15.0
# Devices that are further behind go first, so a long silence is usual. An endless one is not.
_STALL_SECONDS = 600.0


@dataclass(slots=True)
class _Block:
    length: int
    missing: int
    cells: dict[int, bytes] = field(default_factory=dict)
    nearby = 0


class JointFill:
    def __init__(self, uplink: Uplink) -> None:
        self.present: bool | None = False
        """Whether others are filling on this link now; None until the origin has said."""
        self.partials: dict[Key, _Block] = {}
        self._uplink = uplink
        self._link: Link | None = None
        self._joined = self._wants_stand = False
        self._direct: set[int] = set()
        self._changed = Signal()

    @property
    def possible(self) -> bool:
        return self._link in (Link.MULTICAST, Link.RELAY)

    def use(self, link: Link | None) -> None:
        """The origin has just forgotten that we fill, and what we wanted."""
        self._link = link
        self._announce()

    def hear(self, message: messages.Company | messages.Direct) -> None:
        if isinstance(message, messages.Direct):
            self._direct.update(message.numbers)
        elif message.dismissed:
            self._quit()
        elif self._joined:
            self.present = message.present
        self._changed.fire()

    def needs(self, key: Key) -> int:
        block = self.partials.get(key)
        return block.missing if block else 0

    def add_cell(self, key: Key, cell: int, data: bytes) -> None:
        block = self.partials.get(key)
        if not block or not block.missing >> cell & 1:
            return
        if len(data) == min(CELL_BYTES, block.length - cell * CELL_BYTES):
            block.missing ^= 1 << cell
            block.cells[cell] = data
            if not block.missing:
                self._changed.fire()

    @asynccontextmanager
    async def joined(self) -> AsyncIterator[None]:
        self._joined, deadline = True, time.monotonic() + _ANSWER_SECONDS
        try:
            self._announce()
            while (self._link is None or self.present is None) and time.monotonic() < deadline:
                await wait_for(self._changed.next(), 1)
            yield
        finally:
            self._quit()

    async def gather(
        self, asked: list[Asked], check: Callable[[], None]
    ) -> tuple[list[tuple[Asked, bytes]], list[Asked]]:
        """The cells that came, and those that did not. `check` raises if filling must stop."""
        blocks = {(c.number, b): _Block(block_size(c.size, b), mask) for c, b, mask in asked}
        self.partials = blocks
        try:
            await self._await_blocks(check)
        finally:
            self.partials = {}
        came, missing = [], []
        for (content, number, mask), block in zip(asked, blocks.values(), strict=True):
            if block.cells:
                data = b"".join(block.cells.pop(cell) for cell in sorted(block.cells))
                came.append(((content, number, mask ^ block.missing), data))
            if block.missing:
                missing.append((content, number, block.missing))
        return came, missing

    async def _await_blocks(self, check: Callable[[], None]) -> None:
        spans = [
            Span(n, run.start, len(run), 0, messages.join_masks(self.needs((n, b)) for b in run))
            for n, run in stretches(self.partials)
        ]
        self._direct.clear()
        self._uplink.send(messages.WantFill(spans))
        self._wants_stand = True
        awaited, moved_at = sorted(self.partials, reverse=True), time.monotonic()
        while awaited and self._wants_stand:
            if awaited[-1][0] in self._direct or not self.needs(awaited[-1]):
                awaited.pop()
                moved_at = time.monotonic()
            elif time.monotonic() > moved_at + _STALL_SECONDS:
                self._quit()
            else:
                await wait_for(self._changed.next(), 1)
                check()

    def _announce(self) -> None:
        self._wants_stand = False
        self.present = None if self._joined and self.possible else False
        if self.present is None:
            self._uplink.send(messages.Filling(True))
        self._changed.fire()

    def _quit(self) -> None:
        if self._joined and self.possible:
            self._uplink.send(messages.Filling(False))
        self._joined = self.present = self._wants_stand = False
