"""How many fetches run at once, for each device and for all.

A fetch begins with a short turn. One that proves large or slow trades it for a long turn, of which
there is a separate number, so large files never keep small ones waiting.
"""

import asyncio
from collections import defaultdict
from contextlib import AsyncExitStack

from cachedaemon.host.network.pacing import Pacer

SHORT, SHORT_EACH = 64, 24
LONG, LONG_EACH = 48, 16
_A_SECOND_EACH, _BURST_SECONDS = 1000, 1


class _Pool:
    """Only a device's own share of fetches can queue for the common turns, which keeps it fair."""

    def __init__(self, total: int, each: int) -> None:
        self._all = asyncio.Semaphore(total)
        self._each: defaultdict[str, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(each)
        )

    def is_free(self, device: str) -> bool:
        return not (self._each[device].locked() or self._all.locked())

    async def take(self, device: str, held: AsyncExitStack) -> None:
        await held.enter_async_context(self._each[device])
        await held.enter_async_context(self._all)


class Turns:
    def __init__(self) -> None:
        self.short, self.long = _Pool(SHORT, SHORT_EACH), _Pool(LONG, LONG_EACH)
        self.pacers: defaultdict[str, Pacer] = defaultdict(
            lambda: Pacer(_A_SECOND_EACH, _BURST_SECONDS)
        )


class Turn:
    """That of one fetch. Whoever makes one ends it."""

    def __init__(self, turns: Turns, device: str) -> None:
        self._turns, self._device, self._held = turns, device, AsyncExitStack()
        self.is_long = self._has_ended = False

    async def begin(self) -> None:
        await self._turns.pacers[self._device].wait(1)
        await self._turns.short.take(self._device, self._held)

    async def lengthen(self) -> None:
        """It has no turn at all while it waits."""
        self.is_long = True
        await self._held.aclose()
        await self._turns.long.take(self._device, self._held)

    async def lengthen_if_free(self) -> bool:
        if not (self.is_long or self._has_ended) and self._turns.long.is_free(self._device):
            await self.lengthen()
        return self.is_long

    async def end(self) -> None:
        self._has_ended = True
        await self._held.aclose()
