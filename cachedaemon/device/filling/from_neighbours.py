"""Filling from neighbours.

A fill takes too little of a block to check it by its hash, and what it stores is served onward. So
each cell is also asked of a second holder. The origin settles a dispute with one cell, and gives
one to compare for each neighbour that had no witness.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial

from cachedaemon.cells.geometry import CELL_BYTES, bits, block_size
from cachedaemon.device.receiving.assembler import Partial
from cachedaemon.device.receiving.nearby import Nearby
from cachedaemon.device.receiving.neighbour import Neighbour
from cachedaemon.device.receiving.neighbour_requests import Want
from cachedaemon.device.uplink import Asked
from cachedaemon.host.tasks import wait_for

_CHECK_SECONDS = 0.2

Download = Callable[[list[Asked]], Awaitable[Sequence[tuple[Asked, bytes | None]]]]


@dataclass(frozen=True, eq=False)
class _Gift:
    place: int
    """Of the piece that it answers."""
    giver: Neighbour
    piece: Asked
    data: bytes

    def cell(self, cell: int) -> bytes:
        at = (self.piece[2] & (1 << cell) - 1).bit_count() * CELL_BYTES
        return self.data[at : at + CELL_BYTES]


class NeighbourFill:
    def __init__(self, nearby: Nearby, download: Download, check: Callable[[], None]) -> None:
        """`check` is called while it waits, and may raise."""
        self._nearby, self._download, self._check = nearby, download, check

    async def gather(self, asked: Sequence[Asked]) -> tuple[list[tuple[Asked, bytes]], list[Asked]]:
        """The cells that neighbours have given, and those that they have not."""
        while True:
            gifts = await self._collect([(piece, None) for piece in asked])
            seconds = await self._collect([(gift.piece, gift.giver) for gift in gifts])
            if not await self._settle(_doubts(gifts, seconds)):
                return [], list(asked)
            if not any(gift.giver.spoiled for gift in gifts + seconds):
                break
        left = [mask for _, _, mask in asked]
        for gift in gifts:
            left[gift.place] &= ~gift.piece[2]
        rest = [(c, block, mask) for (c, block, _), mask in zip(asked, left, strict=True) if mask]
        return [(gift.piece, gift.data) for gift in gifts], rest

    async def _settle(self, doubts: list[tuple[_Gift, int]]) -> bool:
        """Condemns those whose cell is not the origin's. False if the origin cannot tell."""
        pieces = [(gift.piece[0], gift.piece[1], 1 << cell) for gift, cell in doubts]
        truth = dict(await self._download(list(dict.fromkeys(pieces)))) if pieces else {}
        for (gift, cell), piece in zip(doubts, pieces, strict=True):
            if not truth.get(piece):
                return False
            if truth[piece] != gift.cell(cell) and not gift.giver.spoiled:
                self._nearby.condemn(gift.giver)
        return True

    async def _collect(self, asked: list[tuple[Asked, Neighbour | None]]) -> list[_Gift]:
        """Each piece from anyone but the neighbour beside it."""
        gifts: list[_Gift] = []
        wants: list[Want] = []
        changed = asyncio.Event()

        def take(place: int, giver: Neighbour, mask: int, data: bytes) -> None:
            want = wants[place]
            want.partial.missing &= ~mask
            gifts.append(_Gift(place, giver, (want.content, want.block, mask), data))
            changed.set()

        try:
            for place, ((content, block, mask), shunned) in enumerate(asked):
                lacking = Partial(block_size(content.size, block), mask, 0)
                want = Want(content, block, lacking, partial(take, place), lambda _: changed.set())
                want.shunned = shunned
                wants.append(want)
                self._nearby.asking.add(want, time.monotonic())
            while any(want.partial.missing & want.partial.nearby for want in reversed(wants)):
                changed.clear()
                await wait_for(changed, _CHECK_SECONDS)
                self._check()
        finally:
            for want in wants:
                self._nearby.asking.remove(want)
        return sorted(gifts, key=lambda gift: gift.place)


def _doubts(gifts: list[_Gift], seconds: list[_Gift]) -> list[tuple[_Gift, int]]:
    """A cell for each two givers that disagree, and one by chance for each that has no witness."""
    disputes: dict[tuple[Neighbour, Neighbour], list[tuple[_Gift, int]]] = {}
    witnessed: set[Neighbour] = set()
    for second in seconds:
        first = gifts[second.place]
        witnessed.add(first.giver)
        if first.data != second.data:
            for cell in bits(second.piece[2]):
                if first.cell(cell) != second.cell(cell):
                    disputes[first.giver, second.giver] = [(first, cell), (second, cell)]
                    break
    doubts = [doubt for dispute in disputes.values() for doubt in dispute]
    for giver in {gift.giver for gift in gifts} - witnessed:
        gift = secrets.choice([gift for gift in gifts if gift.giver is giver])
        doubts.append((gift, secrets.choice(list(bits(gift.piece[2])))))
    return doubts
