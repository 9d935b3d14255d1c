"""HTTPS answers waiting for their turn on a link.

Only the answer whose turn it is has anything booked with a pacer. So a packet waits behind one
piece at most, and a request that is given up leaves nothing behind for the others to wait out.
"""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from cachedaemon.host.network.overhead import write_cost
from cachedaemon.host.network.pacing import Pacer
from cachedaemon_origin.delivery.https_share import (
    LARGEST_PIECE,
    SMALLEST_PIECE,
    https_share,
    piece_bytes,
)

# Devices and proxies give up after 60 s of silence. An answer that has waited this long gets a few
# bytes out of turn, even if that exceeds the rate.
PATIENCE = 30.0
# Time spent behind a packet is made up for, or a slow link would give HTTPS less than its share.
_SHARE_SLACK = 0.25


class Room(NamedTuple):
    rate: float | None
    """For packets and HTTPS together. None is no limit."""
    round_devices: int
    """How many devices the packets now going out are for."""
    spare: float = 0.0
    """The part of `rate` that packets cannot use, since their own links are slower."""

    def https_rate(self, https_devices: int) -> float | None:
        if self.rate is None:
            return None
        return max(self.rate * https_share(https_devices, self.round_devices), self.spare)


class HttpsQueue:
    def __init__(self, room: Callable[[], Room], pace: Callable[[int], Awaitable[None]]) -> None:
        """`pace` waits until the link has room for that many bytes."""
        self.waiting = Counter[str]()
        """How many answers each device has in the queue."""
        self._room, self._pace = room, pace
        self._share = Pacer(None, _SHARE_SLACK)
        self._turn = asyncio.Lock()
        self._places: dict[str, asyncio.Lock] = {}

    async def turn(self, device: str, size: int) -> int:
        """Waits, and says how many of `size` bytes may be written now."""
        if self._room().rate is None:
            await asyncio.sleep(0)  # A write that never blocks would keep the loop to itself.
            return min(size, LARGEST_PIECE)
        try:
            with self._place_of(device) as place:
                async with asyncio.timeout(PATIENCE), place, self._turn:
                    return await self._take_turn(size)
        except TimeoutError:
            return min(size, SMALLEST_PIECE)

    async def _take_turn(self, size: int) -> int:
        room = self._room()
        rate = self._share.rate = room.https_rate(len(self.waiting))
        if rate is None:
            return min(size, LARGEST_PIECE)
        size = min(size, piece_bytes(rate, len(self.waiting)))
        if room.round_devices:
            await self._share.wait(write_cost(size))
        await self._pace(write_cost(size))
        return size

    @contextmanager
    def _place_of(self, device: str) -> Iterator[asyncio.Lock]:
        """A device has one place in the queue, however many requests it makes."""
        self.waiting[device] += 1
        try:
            yield self._places.setdefault(device, asyncio.Lock())
        finally:
            self.waiting[device] -= 1
            if not self.waiting[device]:
                del self.waiting[device], self._places[device]
