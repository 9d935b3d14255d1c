"""A clock that jumps from event to event, and the paths that packets take."""

import heapq
import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

WIRE_HEADER_BYTES = 42


class Clock:
    def __init__(self) -> None:
        self.now = 0.0
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()

    def after(self, seconds: float, action: Callable[..., None], *arguments: Any) -> None:
        """Events that fall together happen in the order in which they were set."""
        event = (self.now + seconds, next(self._order), partial(action, *arguments))
        heapq.heappush(self._events, event)

    def run(self, until: float) -> None:
        while self._events and self._events[0][0] <= until:
            self.now, _, action = heapq.heappop(self._events)
            action()
        self.now = max(self.now, until)


@dataclass
class Hop:
    """What one stretch of the network does to packets. Its fields may change during a run."""

    capacity: float = math.inf
    """Bytes a second."""
    queue_seconds: float = 0.1
    loss: float = 0.0
    duplicates: float = 0.0
    jitter: float = 0.0
    """Bursts are delayed by up to this, and so overtake each other."""
    pauses: float = 0.0
    """A busy receiver takes what has come, and then looks away for up to this."""
    free_at: float = 0.0
    _looks_at: float = 0.0

    def carry(
        self, burst: list[bytes], now: float, chance: random.Random
    ) -> tuple[float, list[bytes]]:
        """How much later the burst comes out, and what is left of it."""
        self.free_at, left = max(self.free_at, now), []
        for packet in burst:
            if self.free_at - now <= self.queue_seconds:
                self.free_at += (len(packet) + WIRE_HEADER_BYTES) / self.capacity
                if chance.random() >= self.loss:
                    left += [packet] * (1 + (chance.random() < self.duplicates))
        if self.pauses and self._looks_at < self.free_at:
            self._looks_at = self.free_at + chance.uniform(0, self.pauses)
        return max(self.free_at, self._looks_at) - now + chance.uniform(0, self.jitter), left
