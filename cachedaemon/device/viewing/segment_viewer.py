"""One player of HLS or DASH, on one ladder of renditions: its deadlines, and what is read ahead."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

from cachedaemon.device.contents.copies import Write
from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.files.streamer import FAILURES, Streamer
from cachedaemon.device.viewing.hints import Hints
from cachedaemon.device.viewing.playback import SEEK_SECONDS, START_SECONDS, Clock
from cachedaemon.device.viewing.playlists import Listing
from cachedaemon.device.viewing.renditions import Segment
from cachedaemon.protocol.manifest import Entry

# About as far as a round with deadlines looks, and so all that can fill up others' packets.
_AHEAD_SECONDS, _AHEAD_SEGMENTS = 20.0, 40
# A player that breaks off a request asks for another at once, unless it has gone.
_IDLE_SECONDS, _GONE_SECONDS = 12.0, 1.5
# Players step down when they measure little more than a rendition's own rate.
_HEADROOM = 1.3
_PIECE_BYTES = 1 << 15

Key = tuple[str, range | None]


@dataclass(eq=False)
class _Fetch:
    position: float
    pace: Pace
    task: asyncio.Task[None]


class SegmentViewer:
    def __init__(
        self,
        streamer: Streamer,
        find: Callable[[Segment], Awaitable[Entry | None]],
        on_stall: Callable[[float], None],
    ) -> None:
        self.path, self.requests, self.ends_at = "", 0, math.inf
        self._streamer, self._find, self._on_stall = streamer, find, on_stall
        self._clock = Clock(0, time.monotonic(), START_SECONDS)
        self._last: Segment | None = None
        self._shift = 0.0
        """From a playlist's positions to the clock's. A live one starts anew with each version."""
        self._fetches: dict[Key, _Fetch] = {}
        self._arrivals: deque[tuple[int, float]] = deque(maxlen=5)
        """The size of each of the last segments, and how long it alone took."""
        self._arrived_at = self._own_rate = 0.0

    def buffer(self, now: float) -> float:
        return self._clock.buffer(now)

    def review(self, now: float) -> None:
        if self._clock.is_playing and not self.requests:
            self._clock.asked(self._clock.delivered, Hints(), now)
            self._retime()

    def close(self) -> None:
        while self._fetches:
            self._fetches.popitem()[1].task.cancel()

    async def serve(
        self,
        listed: Listing,
        is_best: bool,
        hints: Hints,
        send: Callable[[Write, Pace], Awaitable[None]],
        write: Write,
    ) -> None:
        segment, began_at = listed.rendition.segments[listed.number], time.monotonic()
        position = self._follow(listed, hints, began_at)
        self._read_ahead(listed)
        fetch, sent = self._fetches[segment.path, segment.span], 0

        async def at_the_links_rate(data: bytes) -> None:
            """What was read ahead would pass for a fast link, and the player would ask for more."""
            nonlocal sent
            for at in range(0, len(data), _PIECE_BYTES):
                sent += len(piece := data[at : at + _PIECE_BYTES])
                await asyncio.sleep(began_at + sent / self._link_rate() - time.monotonic())
                await write(piece)

        self.path, self.requests, self.ends_at = segment.path, self.requests + 1, math.inf
        idle = _GONE_SECONDS
        try:
            await send(write if is_best else at_the_links_rate, fetch.pace)
            idle = _IDLE_SECONDS + 2 * segment.seconds
            stalled = self._clock.given(position, position + segment.seconds, time.monotonic())
            if stalled and hints.buffer is None:  # A player that sends hints says so itself.
                self._on_stall(stalled)
            self._retime()
        finally:
            self.requests -= 1
            self.ends_at = math.inf if self.requests else time.monotonic() + idle

    def _follow(self, listed: Listing, hints: Hints, now: float) -> float:
        """Returns the segment's position on the clock."""
        segments, last = listed.rendition.segments, self._last
        self._last = segment = segments[listed.number]
        near = segments[max(0, listed.number - 2) : listed.number + 1]
        if last and (same := [each for each in near if each[:2] == last[:2]]):
            self._shift += last.start - same[0].start
        elif not last or not -2 * last.seconds <= segment.start - last.start <= 2 * last.seconds:
            self._shift = 0.0
            self._clock.restart(segment.start, now, SEEK_SECONDS if last else START_SECONDS)
        self._clock.asked(segment.start + self._shift, hints, now)
        return segment.start + self._shift

    def _read_ahead(self, listed: Listing) -> None:
        first, *later = listed.rendition.segments[listed.number : listed.number + _AHEAD_SEGMENTS]
        horizon = first.start + first.seconds + _AHEAD_SECONDS
        wanted = {s[:2]: s for s in (first, *later) if s.start < horizon}
        for key in self._fetches.keys() - wanted.keys():
            self._fetches.pop(key).task.cancel()
        for key, segment in wanted.items():
            position = segment.start + self._shift
            if key not in self._fetches:
                pace = Pace(self._clock.due(position))
                self._fetches[key] = _Fetch(
                    position, pace, asyncio.create_task(self._fetch(segment, pace))
                )
            self._fetches[key].position = position
        self._retime()

    def _retime(self) -> None:
        for fetch in self._fetches.values():
            fetch.pace.due_at = self._clock.due(fetch.position)
            self._streamer.retime(fetch.pace)

    async def _fetch(self, segment: Segment, pace: Pace) -> None:
        with suppress(*FAILURES):  # The player's own request finds out why.
            if not (entry := await self._find(segment)):
                return
            size = entry.content.size
            span = (
                range(segment.span.start, min(segment.span.stop, size))
                if segment.span
                else range(size)
            )
            self._own_rate = (span.stop - span.start) / segment.seconds
            if not self._streamer.has_all(entry, [span]):
                began_at = time.monotonic()
                await self._streamer.stream(entry, span, None, pace)
                began_at, self._arrived_at = max(began_at, self._arrived_at), time.monotonic()
                self._arrivals.append((span.stop - span.start, self._arrived_at - began_at))

    def _link_rate(self) -> float:
        sizes, seconds = zip(*self._arrivals, strict=True) if self._arrivals else ((), ())
        if not sum(seconds):
            return math.inf
        return max(float(sum(sizes) / sum(seconds)), _HEADROOM * self._own_rate)
