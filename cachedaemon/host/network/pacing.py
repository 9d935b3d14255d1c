"""Keeping to a rate."""

import asyncio
import time


class Pacer:
    """Gives each caller its turn, first come first served. A rate of None is no limit."""

    def __init__(self, rate: float | None, slack: float = 0.04) -> None:
        """`slack` is how many seconds of unused rate a late caller may catch up on."""
        self.rate = rate
        self._slack = slack
        self._free_at = float("-inf")

    def reserve(self, amount: float, now: float) -> float:
        """Books `amount`, and returns how long to wait before using it."""
        if self.rate is None:
            return 0.0
        self._free_at = max(self._free_at, now - self._slack) + amount / self.rate
        return max(0.0, self._free_at - now)

    async def wait(self, amount: float) -> None:
        await asyncio.sleep(self.reserve(amount, time.monotonic()))


class Allowance:
    """Refuses what comes faster than `rate`, after a first `burst`."""

    def __init__(self, rate: float, burst: float) -> None:
        self._rate, self._burst = rate, burst
        self._left, self._time = burst, float("-inf")

    def take(self, now: float) -> bool:
        self._left = min(self._burst, self._left + (now - self._time) * self._rate)
        self._time = now
        if self._left < 1:
            return False
        self._left -= 1
        return True
