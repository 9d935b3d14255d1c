"""Letting devices follow a body that is still arriving, where that is worth its cost.

A streamed body crosses the link as it is. So one that is about to be whole is not streamed, and one
that may get a patch is waited for a while.
"""

import asyncio
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count, islice

from cachetools import TTLCache
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from cachedaemon.host.tasks import Signal, in_thread, stop, wait_for
from cachedaemon.protocol.arrivals import (
    FIRST_SLICE,
    GRACE_SECONDS,
    MOST_SLICES,
    Early,
    Head,
    News,
    NewsRequest,
    Slice,
    sign,
)
from cachedaemon.protocol.contents import Content, content_id
from cachedaemon.protocol.forms import is_among
from cachedaemon.protocol.on_demand import (
    HOLD_SECONDS,
    FetchAnswer,
    FetchRequest,
    Verdict,
)
from cachedaemon_origin.catalog.served import Catalog
from cachedaemon_origin.on_demand.arrival import Arrival, Arrivals
from cachedaemon_origin.on_demand.fetches import Fetches
from cachedaemon_origin.stats import ArrivingStats, OnDemandStats

# A body is streamed after the first of these times, unless it will be whole by the second.
_JUDGED_SECONDS, _QUICK_SECONDS = 0.25, 0.7
# A patch is waited for this long, unless the body will take several times as long.
PATCH_SECONDS, _HOPELESS_FACTOR = 10.0, 3
# For less, a device's own short wait for the patch is enough.
_WORTH_A_PATCH_BYTES = 1 << 20
# All devices hear of new slices at the same moment, so that they ask for them together.
_LOOK_SECONDS = 0.05
# News comes at intervals that grow with the body's age, since each costs every reader some work.
_NEWS_SECONDS, _LONGEST_NEWS_SECONDS, _NEWS_PART_OF_AGE = 0.1, 0.5, 0.2
# A body's slices have consecutive numbers, by which rounds tell who follows it.
_NUMBERS_AT_ONCE, _ALL_NUMBERS = 1 << 12, 1 << 30
# From a slow upstream, unfinished blocks are passed on too, at intervals that grow up to this.
_LONGEST_GAP = 2.0
# After its download, a body's slices are served until nobody has asked for this long.
_IDLE_SECONDS = 60.0
# A stream that has been read within this time still has readers.
_FOLLOWED_SECONDS = 1.0
_SHOWN = 20


@dataclass(eq=False)
class _Stream:
    arrival: Arrival
    used_at: float
    slices: list[Slice] = field(default_factory=list)
    contents: dict[bytes, Content] = field(default_factory=dict)
    """By id, so that a block that repeats has one number."""
    whole: tuple[bytes, int] | None = None
    changed: Signal = field(default_factory=Signal)
    number: int = -1
    """That of its last new content, less `FIRST_SLICE`."""
    cut_at: float = 0.0
    gap: float = _NEWS_SECONDS


@dataclass(frozen=True)
class _SliceReader:
    stream: _Stream
    start: int

    def read(self, offset: int, length: int) -> bytes:
        self.stream.used_at = time.monotonic()
        return self.stream.arrival.file.read(self.start + offset, length)

    def prefetch(self, offset: int, length: int) -> None:
        """It has just been written."""

    def check(self) -> None:
        """Nobody else writes the file."""

    def close(self) -> None:
        """The file is the stream's."""


class Streams:
    def __init__(
        self,
        fetches: Fetches,
        arrivals: Arrivals,
        catalog: Catalog,
        key: Ed25519PrivateKey,
        has_earlier: Callable[[str, int | None], bool],
    ) -> None:
        self._fetches, self._arrivals, self._catalog = fetches, arrivals, catalog
        self._key, self._has_earlier = key, has_earlier
        self._streams: dict[bytes, _Stream] = {}
        self._present = asyncio.Event()
        # A device may still hold slices of our last run, under their numbers.
        self._numbers = count(secrets.randbelow(_ALL_NUMBERS // _NUMBERS_AT_ONCE))
        self._earlier: TTLCache[tuple[str, int | None], bool] = TTLCache(1000, PATCH_SECONDS)
        self._awaited_since: TTLCache[int, float] = TTLCache(1000, 60 * PATCH_SECONDS)

    @property
    def stats(self) -> OnDemandStats:
        arriving = [
            ArrivingStats(path, each.size, each.file.size, each.token in self._streams)
            for path, each in islice(self._arrivals.under_way.copy().items(), _SHOWN)
        ]
        return replace(self._fetches.stats, arriving=arriving)

    async def answer(self, device: str, request: FetchRequest) -> FetchAnswer:
        """As `Fetches.answer`, but sooner if the asker can use a body that is still arriving."""
        if not request.early:
            return await self._fetches.answer(device, request)
        path, deadline = request.key.listed_as, time.monotonic() + HOLD_SECONDS
        usual = asyncio.create_task(self._fetches.answer(device, request))
        try:
            while not (await asyncio.wait([usual], timeout=_until_next(_LOOK_SECONDS)))[0]:
                arrival = self._arrivals.under_way.get(path)
                if arrival and (head := await self._offer(arrival, request.early)):
                    return FetchAnswer(Verdict.PENDING, arrival=sign(head, self._key))
        finally:
            await stop([usual])
        if usual.result().verdict.is_published and request.early == Early.BODY:
            if stream := self._still_followed(path):
                return FetchAnswer(
                    Verdict.PENDING, arrival=sign(_head_of(stream.arrival), self._key)
                )
            return await self._with_patch(usual.result(), path, deadline)
        return usual.result()

    async def news(self, request: NewsRequest) -> bytes:
        """Waits a while for there to be any."""
        if not (stream := self._streams.get(request.token)):
            return sign(News(request.token, [], failure="the origin has lost it"), self._key)
        stream.used_at, arrival = time.monotonic(), stream.arrival
        deadline = stream.used_at + HOLD_SECONDS
        while not (stream.whole or arrival.failure) and time.monotonic() < deadline:
            if request.wanted:
                arrival.hurry(*request.wanted)
            if len(stream.slices) > request.known:
                break
            await wait_for(stream.changed.next(), HOLD_SECONDS)
        slices = stream.slices[request.known : request.known + MOST_SLICES]
        whole = stream.whole if request.known + len(slices) >= len(stream.slices) else None
        return sign(News(request.token, slices, whole, arrival.failure), self._key)

    async def run(self) -> None:
        try:
            while await self._present.wait():
                await asyncio.sleep(_until_next(_NEWS_SECONDS))
                now = time.monotonic()
                for stream in list(self._streams.values()):
                    arrival = stream.arrival
                    pause = min(arrival.age * _NEWS_PART_OF_AGE, _LONGEST_NEWS_SECONDS)
                    if now >= stream.cut_at + pause or arrival.whole:
                        self._update(stream, now)
                    is_idle = stream.whole and now > stream.used_at + _IDLE_SECONDS
                    if is_idle or stream.arrival.failure:
                        self._end(stream)
                if not self._streams:
                    self._present.clear()
        finally:
            for stream in list(self._streams.values()):
                self._end(stream)

    async def _offer(self, arrival: Arrival, early: Early) -> Head | None:
        incoming = arrival.incoming
        if incoming.rewrite or not incoming.may_stream or _is_quick(arrival):
            return None
        if early != Early.HEAD and arrival.token not in self._streams:
            if await self._awaits_patch(arrival):
                return None
            if arrival.token not in self._streams and not self._begin(arrival):
                return None
        return _head_of(arrival)

    def _still_followed(self, path: str) -> _Stream | None:
        """The stream of a published file, if devices are still getting that by its slices."""
        entry, now = self._catalog.manifest.entries.get(path), time.monotonic()
        for stream in self._streams.values():
            arrival = stream.arrival
            is_same = entry and arrival.whole == (entry.content.id, entry.content.size)
            is_followed = now < min(
                stream.used_at + _FOLLOWED_SECONDS, stream.cut_at + GRACE_SECONDS
            )
            if is_same and is_followed and arrival.incoming.path == path:
                return stream
        return None

    async def _awaits_patch(self, arrival: Arrival) -> bool:
        left = arrival.seconds_until(arrival.size) if arrival.size else 0
        is_hopeless = arrival.age > _QUICK_SECONDS and left > _HOPELESS_FACTOR * PATCH_SECONDS
        if is_hopeless or arrival.age > PATCH_SECONDS:
            return False
        return await self._may_get_patch(arrival.incoming.path, arrival.size)

    async def _may_get_patch(self, path: str, size: int | None) -> bool:
        if (known := self._earlier.get((path, size))) is None:
            known = self._earlier[path, size] = await in_thread(self._has_earlier, path, size)
        return known

    async def _with_patch(self, answer: FetchAnswer, path: str, deadline: float) -> FetchAnswer:
        """Holds the answer back while the file's patch is being made."""
        entry = self._catalog.manifest.entries.get(path)
        if not entry or entry.content.size < _WORTH_A_PATCH_BYTES:
            return answer
        number, size = entry.content.number, entry.content.size
        while is_among(number, self._catalog.manifest.pending):
            now = time.monotonic()
            is_late = now > self._awaited_since.setdefault(number, now) + PATCH_SECONDS
            if is_late or not await self._may_get_patch(path, size):
                return answer
            if now > deadline:
                return FetchAnswer(Verdict.PENDING)
            await asyncio.sleep(_until_next(_LOOK_SECONDS))
            answer = replace(answer, version=self._catalog.manifest.version)
        return answer

    def _begin(self, arrival: Arrival) -> bool:
        if is_open := arrival.file.hold():
            stream = self._streams[arrival.token] = _Stream(arrival, time.monotonic())
            self._update(stream, stream.used_at)
            self._present.set()
        return is_open

    def _update(self, stream: _Stream, now: float) -> None:
        file, whole = stream.arrival.file, stream.arrival.whole
        is_due = len(file.cuts) == len(stream.slices) and now > stream.cut_at + stream.gap
        if is_due and file.cut_short():
            stream.gap = min(2 * stream.gap, _LONGEST_GAP)
        for offset, size, block_hash in file.cuts[len(stream.slices) :]:
            if not (content := stream.contents.get(id_ := content_id(size, block_hash))):
                number = self._next_number(stream)
                content = stream.contents[id_] = Content(number, id_, size)
                self._catalog.slice_readers[number] = _SliceReader(stream, offset)
                self._catalog.slices[number] = content
            stream.slices.append(Slice(offset, content))
            stream.cut_at = now
        if whole and not stream.whole:
            stream.whole, stream.used_at = whole, now
        stream.changed.fire()

    def _next_number(self, stream: _Stream) -> int:
        stream.number += 1
        if not stream.number % _NUMBERS_AT_ONCE:
            stream.number = next(self._numbers) * _NUMBERS_AT_ONCE % _ALL_NUMBERS
        return FIRST_SLICE + stream.number

    def _end(self, stream: _Stream) -> None:
        del self._streams[stream.arrival.token]
        for content in stream.contents.values():
            del self._catalog.slices[content.number], self._catalog.slice_readers[content.number]
        stream.arrival.file.close()
        stream.changed.fire()


def _head_of(arrival: Arrival) -> Head:
    incoming = arrival.incoming
    headers, has_digest = dict(incoming.headers), bool(incoming.digest)
    return Head(arrival.token, incoming.path, arrival.size, incoming.mtime, headers, has_digest)


def _is_quick(arrival: Arrival) -> bool:
    if arrival.age < _JUDGED_SECONDS:
        return True
    left = arrival.seconds_until(arrival.size) if arrival.size else _JUDGED_SECONDS
    return arrival.age + left < _QUICK_SECONDS


def _until_next(period: float) -> float:
    return period - time.monotonic() % period
