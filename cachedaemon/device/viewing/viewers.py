"""Everyone who reads through the gateway. Each gets its bytes by the time that it needs them."""

import asyncio
import math
import time
from collections import Counter
from functools import partial
from typing import NamedTuple

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.copies import Write
from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.files.on_demand import OnDemand
from cachedaemon.device.files.streamer import FIRST_PATIENCE, Streamer
from cachedaemon.device.stats import Counters, ViewerStats
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.viewing.hints import Hints
from cachedaemon.device.viewing.playback import SEEK_SECONDS, START_SECONDS, Reading
from cachedaemon.device.viewing.playlists import Playlists
from cachedaemon.device.viewing.renditions import MOST_BYTES, Segment, is_playlist, parse_playlist
from cachedaemon.device.viewing.segment_viewer import SegmentViewer
from cachedaemon.host.tasks import in_thread
from cachedaemon.protocol.keys import Key, without_mark
from cachedaemon.protocol.manifest import Entry

_REVIEW_SECONDS = 0.5
# A reader that asks for one range after another is the same reader for this long.
_PAUSE_SECONDS = 30.0
_MOST_VIEWERS, _VIEWERS_SHOWN = 200, 20
# What is no film is still waited for, but it does not stall.
_DOWNLOAD_SECONDS, _DOWNLOAD_RATE = 2.5, 30e3


class Client(NamedTuple):
    address: str
    program: str
    hints: Hints


class _FileViewer:
    def __init__(self, streamer: Streamer, path: str, reading: Reading) -> None:
        self.path, self.reading, self.ends_at, self.requests = path, reading, math.inf, 0
        self.buffer, self._streamer = reading.buffer, streamer

    def review(self, now: float) -> None:
        self.reading.review(now)
        self._streamer.retime(self.reading.pace)

    def close(self) -> None:
        pass


_Key = tuple[str, str, str]
"""A client's address, its program, and what it plays."""


class Viewers:
    def __init__(
        self, streamer: Streamer, catalog: ManifestCopy, on_demand: OnDemand, counters: Counters
    ) -> None:
        self._streamer, self._catalog, self._on_demand = streamer, catalog, on_demand
        self._counters = counters
        self._playlists = Playlists()
        self._viewers: dict[_Key, SegmentViewer | _FileViewer] = {}
        self._stalls: Counter[_Key] = Counter()
        self._present = asyncio.Event()

    def stats(self) -> list[ViewerStats]:
        now = time.monotonic()
        return [
            ViewerStats(key[0], viewer.path, viewer.buffer(now), self._stalls[key])
            for key, viewer in self._viewers.items()
            if viewer.requests or isinstance(viewer, SegmentViewer)
        ][:_VIEWERS_SHOWN]

    async def run(self) -> None:
        try:
            while await self._present.wait():
                await asyncio.sleep(_REVIEW_SECONDS)
                now = time.monotonic()
                for key, viewer in list(self._viewers.items()):
                    if now > viewer.ends_at:
                        self._remove(key)
                    else:
                        viewer.review(now)
                if not self._viewers:
                    self._present.clear()
        finally:
            for viewer in self._viewers.values():
                viewer.close()

    def follows(self, path: str) -> bool:
        """Whether it is a playlist, or a segment that one has named."""
        return is_playlist(path) or bool(self._playlists.find(without_mark(path), 0))

    async def notice(self, entry: Entry) -> None:
        """Reads a playlist before its player does, so that its first segment is known."""
        path, size, parts = without_mark(entry.path), entry.content.size, list[bytes]()
        if (
            is_playlist(path)
            and size <= MOST_BYTES
            and not self._playlists.has(path, entry.content.id)
        ):

            async def keep(data: bytes) -> None:
                parts.append(data)

            await self._streamer.stream(entry, range(size), keep, Pace(time.monotonic()))
            playlist = await in_thread(parse_playlist, path, b"".join(parts))
            self._playlists.add(path, entry.content.id, playlist)

    async def stream(
        self, client: Client, entry: Entry, span: range, write: Write, may_be_film: bool
    ) -> None:
        """As `Streamer.stream`."""
        send, now = partial(self._streamer.stream, entry, span), time.monotonic()
        who = client.address, client.hints.session or client.program
        if place := self._playlists.find(without_mark(entry.path), span.start):
            ladder, is_best = self._playlists.ladder_of(place.rendition)
            viewer = self._viewers.get(key := (*who, ladder))
            if not isinstance(viewer, SegmentViewer):
                viewer = SegmentViewer(self._streamer, self._find, partial(self._note_stall, key))
                self._add(key, viewer)
            if client.hints.starved:
                self._note_stall(key, 0)
            await viewer.serve(place, is_best, client.hints, send, write)
        elif may_be_film and entry.content.size > 2 * BLOCK_BYTES:
            await self._stream_film((*who, entry.path), client.hints, entry, span, write)
        else:
            seconds = _DOWNLOAD_SECONDS if client.hints.buffer is None else client.hints.buffer
            seconds = min(seconds, SEEK_SECONDS) if entry.content.size <= BLOCK_BYTES else seconds
            await send(write, Pace(now + seconds, span.start, client.hints.rate or _DOWNLOAD_RATE))

    async def _stream_film(
        self, key: _Key, hints: Hints, entry: Entry, span: range, write: Write
    ) -> None:
        viewer, now = self._viewers.get(key), time.monotonic()
        goes_on = isinstance(viewer, _FileViewer) and not viewer.requests
        if not (
            isinstance(viewer, _FileViewer) and goes_on and viewer.reading.position == span.start
        ):
            patience = SEEK_SECONDS if span.start else START_SECONDS
            viewer = _FileViewer(self._streamer, entry.path, Reading(span.start, now, patience))
            self._add(key, viewer)
        reading = viewer.reading
        reading.taken(now)
        reading.asked(hints, now)

        async def timed(data: bytes) -> None:
            if stalled := reading.offered(len(data), time.monotonic()):
                self._note_stall(key, stalled)
            await write(data)
            if reading.position < span.stop:  # After that, we wait for its next request.
                reading.taken(time.monotonic())

        viewer.requests, viewer.ends_at = 1, math.inf
        try:
            await self._streamer.stream(entry, span, timed, reading.pace)
        finally:
            viewer.requests, viewer.ends_at = 0, time.monotonic() + _PAUSE_SECONDS

    async def _find(self, segment: Segment) -> Entry | None:
        key = Key(segment.path)
        if self._on_demand.covers(key.path):
            if rules := self._on_demand.rules_for(key.path):
                key = rules.key_for(key.path, query=segment.query)
            await self._on_demand.ask(key, None, FIRST_PATIENCE, is_guess=True)
        return self._catalog.manifest.entries.get(key.listed_as)

    def _add(self, key: _Key, viewer: SegmentViewer | _FileViewer) -> None:
        if key in self._viewers:
            self._viewers.pop(key).close()
        elif len(self._viewers) >= _MOST_VIEWERS:
            self._remove(min(self._viewers, key=lambda key: self._viewers[key].ends_at))
        self._viewers[key] = viewer
        self._present.set()

    def _remove(self, key: _Key) -> None:
        self._viewers.pop(key).close()
        del self._stalls[key]

    def _note_stall(self, key: _Key, seconds: float) -> None:
        self._stalls[key] += key in self._viewers
        self._counters.stalls += 1
        self._counters.stalled_seconds += seconds
