"""What a player has in hand, as far as its requests show. It takes the time, and does no I/O."""

from collections import deque

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.viewing.hints import Hints

# These bound the wait on a full link; with room to spare the bytes come at once. A later start
# costs a viewer less than a stall costs another, and it has that much longer for all that follows.
START_SECONDS, SEEK_SECONDS = 2.3, 1.0
_STALL_SECONDS = 0.5
# A reader that has kept us waiting this long has a full buffer. Its rate shows over this time.
_FULL_SECONDS, _MEASURED_SECONDS = 0.5, (8.0, 40.0)
_LEAST_BUFFER, _MOST_BUFFER = 4.0, 20.0
# One that has not done so for this long may be running dry.
_HUNGRY_SECONDS = 12.0


class Clock:
    """A player of segments, whose lengths are known. Positions are seconds into the title."""

    def __init__(self, position: float, now: float, patience: float) -> None:
        self.restart(position, now, patience)

    def restart(self, position: float, now: float, patience: float) -> None:
        self.delivered, self.is_playing = position, False
        self._zero = now + patience - position

    def due(self, position: float) -> float:
        return self._zero + position

    def buffer(self, now: float) -> float:
        return max(0.0, self.due(self.delivered) - now) if self.is_playing else 0.0

    def asked(self, position: float, hints: Hints, now: float) -> None:
        if hints.buffer is not None and self.is_playing:
            self._zero = now + hints.buffer - position
        elif self.is_playing:  # If it asks later than it should have played this, it was paused.
            self._zero = max(self._zero, now + SEEK_SECONDS - position)

    def given(self, start: float, stop: float, now: float) -> float:
        """Returns how long the player has stalled for it."""
        late = now - self.due(start)
        stalled = late if self.is_playing and late > _STALL_SECONDS else 0.0
        if late > 0 or not self.is_playing:
            self._zero = now - start
        self.delivered, self.is_playing = max(self.delivered, stop), True
        return stalled


class Reading:
    """A reader of one file. Its rate shows only once it takes bytes more slowly than they come."""

    def __init__(self, offset: int, now: float, patience: float) -> None:
        # A player needs more than one block to start.
        self.pace = Pace(now + patience, offset + BLOCK_BYTES, None)
        self.position = offset
        self._began = now, offset
        self._waiting_since: float | None = None
        self._full: deque[tuple[float, int]] = deque()
        """When it was found with a full buffer, and where."""
        self._told_rate: float | None = None

    def buffer(self, now: float) -> float | None:
        pace = self.pace
        return pace.rate and max(0.0, pace.due_at + (self.position - pace.offset) / pace.rate - now)

    def asked(self, hints: Hints, now: float) -> None:
        self._told_rate = hints.rate or self._told_rate
        self.pace.rate = hints.rate or self.pace.rate
        if hints.buffer is not None:
            self.pace.due_at, self.pace.offset = (
                now + max(hints.buffer, SEEK_SECONDS),
                self.position,
            )

    def offered(self, size: int, now: float) -> float:
        """Returns how long the player has stalled for these bytes."""
        pace, late = self.pace, 0.0
        if pace.rate and self.position > pace.offset:
            late = now - pace.due_at - (self.position - pace.offset) / pace.rate
            pace.due_at += max(late, 0)
        self.position, self._waiting_since = self.position + size, now
        return late if late > _STALL_SECONDS else 0.0

    def taken(self, now: float) -> None:
        self.review(now)
        self._waiting_since = None

    def review(self, now: float) -> None:
        pace, full = self.pace, self._full
        if self._waiting_since is not None and now > self._waiting_since + _FULL_SECONDS:
            full.append((now, self.position))
            while now > full[0][0] + _MEASURED_SECONDS[1]:
                full.popleft()
            if now > full[0][0] + _MEASURED_SECONDS[0] and self.position > full[0][1]:
                pace.rate = (self.position - full[0][1]) / (now - full[0][0])
            began_at, offset = self._began
            in_hand = (self.position - offset) / pace.rate - (now - began_at) if pace.rate else 0
            pace.due_at = now + min(max(in_hand, _LEAST_BUFFER), _MOST_BUFFER)
            pace.offset = self.position
        elif full and now > full[-1][0] + _HUNGRY_SECONDS:
            full.clear()
            pace.due_at, pace.offset, pace.rate = (
                now + _LEAST_BUFFER,
                self.position,
                self._told_rate,
            )
