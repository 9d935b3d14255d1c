"""The device's present connection to an origin, for the parts that use it and outlive it."""

import asyncio
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from itertools import islice
from typing import TypeVar

import aiohttp

from cachedaemon.cells.geometry import (
    CELL_BYTES,
    MASK_BYTES,
    bits,
    block_count,
    block_size,
    mask_size,
)
from cachedaemon.device.standing import REQUESTS, Record, Standing, Wait
from cachedaemon.errors import PeerError
from cachedaemon.host.network.channel import Channel
from cachedaemon.host.network.origin_client import (
    NETWORK_ERRORS,
    Declined,
    OriginClient,
    read_whole,
)
from cachedaemon.host.tasks import Signal
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import messages
from cachedaemon.protocol.arrivals import News, NewsRequest, verify
from cachedaemon.protocol.contents import HASH_BYTES, Content, content_id
from cachedaemon.protocol.encoding import decode
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.limits import MAX_BODY_BYTES
from cachedaemon.protocol.on_demand import FetchAnswer, FetchRequest

T = TypeVar("T")
Asked = tuple[Content, int, int]
"""A content, a block, and a mask of its cells."""
_SAME_FAULT_SECONDS = 60
# A long round trip may only be a busy moment, so it is measured up to this many times at once.
_TRIP_SAMPLES, _SHORT_TRIP_SECONDS = 4, 0.1


class Uplink:
    def __init__(self, troubles: Troubles) -> None:
        self.started_at = time.monotonic()
        self.refused = False
        """No origin will have this device, so waiting for one is pointless."""
        self.client: OriginClient | None = None
        """Set while an origin knows this device's cache."""
        self.fetched_key = b""
        """That which signs what this origin fetches on demand."""
        self.changed = Signal()
        self.renewal = asyncio.Event()
        """Set to have the connection made anew."""
        self.heard_at = -math.inf
        """When an origin last sent a message."""
        self.unreadable_seconds = 0.0
        """For how long the origin has again and again been unable to read what was asked for."""
        self._unreadable_at = -math.inf
        self._troubles = troubles
        self._trips: deque[float] = deque(maxlen=2 * _TRIP_SAMPLES)
        self._sent_at, self._heeded_at = 0.0, -math.inf
        self._knows_cache = True
        self._channel: Channel | None = None
        self._lost_at = self._used_at = time.monotonic()
        self._sent = self._registered = 0
        self._requests: set[asyncio.Timeout] = set()

    def attach(self, client: OriginClient, channel: Channel, knows_cache: bool) -> None:
        self.client, self._channel, self._knows_cache = client, channel, knows_cache
        self.renewal.clear()
        self._sent, self._registered, self._sent_at = 0, -1, time.monotonic()
        self._trips.clear()
        self._heeded_at = -math.inf
        self.changed.fire()

    def detach(self) -> None:
        if self.client:
            self.client, self._channel, self._lost_at = None, None, time.monotonic()
            while self._requests:
                self._requests.pop().reschedule(0)
            self.changed.fire()

    @property
    def seconds_away(self) -> float:
        return 0.0 if self.client else time.monotonic() - self._lost_at

    @property
    def seconds_idle(self) -> float:
        """Since a message last went to the origin, or cells came from it."""
        return time.monotonic() - self._used_at

    @property
    def trouble(self) -> str | None:
        return self._troubles.get("origin")

    def why_away(self) -> str:
        return self.trouble or "the origin does not answer; is it running?"

    def seconds_for(self, wait: Wait) -> float:
        """The shortest recent round trip counts, since the others include time in a queue."""
        return wait.seconds(min(self._trips, default=0))

    async def connected(self) -> OriginClient:
        while self.client is None:
            await self.changed.next().wait()
        return self.client

    async def renew(self) -> None:
        """Returns once a new connection has told an origin everything anew."""
        self.renewal.set()
        while self.renewal.is_set():
            await self.changed.next().wait()

    def send(self, message: messages.Message) -> None:
        """With no connection this does nothing: the next one starts by saying everything anew."""
        if self._channel:
            self._used_at = time.monotonic()
            self._channel.send(message)

    def register(self, levels: Mapping[int, int] | Levels) -> None:
        levels = levels if isinstance(levels, Levels) else Levels.of(levels)
        if len(levels.numbers) and self._channel and self._knows_cache:
            self._send_levels(levels)

    def prompt(self) -> None:
        """Makes an origin that is still there say something, unless it owes an answer already."""
        if self._channel and self._registered >= self._sent:
            self._send_levels(Levels())

    def heed(self) -> None:
        """Has the origin tell of every change to the catalog, for the next few seconds."""
        if self._channel and time.monotonic() > self._heeded_at + messages.HEED_SECONDS / 2:
            self._heeded_at = time.monotonic()
            self.send(messages.Heed())

    def _send_levels(self, levels: Levels) -> None:
        self._sent, self._sent_at = self._sent + 1, time.monotonic()
        self.send(messages.SetLevels(self._sent, levels.pack()))

    def acknowledge(self, serial: int) -> None:
        self._registered = serial
        self.changed.fire()
        if serial == self._sent:
            self._trips.append(time.monotonic() - self._sent_at)
            if min(self._trips) > _SHORT_TRIP_SECONDS and len(self._trips) < _TRIP_SAMPLES:
                self.prompt()

    async def registered(self) -> None:
        """Waits until the origin knows every level sent so far, or is gone and so knows none."""
        channel, serial = self._channel, self._sent
        while channel and self._channel is channel and self._registered < serial:
            await self.changed.next().wait()

    async def persist(self, request: Callable[[], Awaitable[T]]) -> T:
        """Repeats a request that fails although the origin is connected, and in the end raises."""
        record = Record(REQUESTS)
        while True:
            if not self.client:
                await self.connected()
                record.works(time.monotonic())
            try:
                return await request()
            except Declined:
                raise
            except NETWORK_ERRORS:
                record.fails(now := time.monotonic())
                if record.standing is Standing.GIVEN_UP:
                    raise
                await asyncio.sleep(record.retry_seconds(now))

    @asynccontextmanager
    async def cells(
        self, asked: Sequence[Asked], fill: bool
    ) -> AsyncIterator[AsyncIterator[tuple[Asked, bytes | None]]]:
        """The cells of each piece in turn, or None where the origin cannot read them.

        Unless it is for a fill, a piece that comes slowly is given in parts, each with its own
        mask. Progress then shows, and a broken connection loses next to nothing.
        """
        pieces = [
            messages.Piece(content.number, block, mask.to_bytes(MASK_BYTES, "little"))
            for content, block, mask in asked
        ]

        async def answers() -> AsyncIterator[tuple[Asked, bytes | None]]:
            for content, block, mask in asked:
                if await body.readexactly(1) != messages.PRESENT:
                    self._note_unreadable()
                    yield (content, block, mask), None
                    continue
                size = mask_size(block_size(content.size, block), mask)
                async for data in _in_parts(body, size, size if fill else CELL_BYTES):
                    size -= len(data)
                    part = _lowest(mask, len(data) // CELL_BYTES) if size else mask
                    mask ^= part
                    self._used_at = time.monotonic()
                    yield (content, block, part), data
            await body.read(1)  # Reaching the end lets the connection be used again.

        async with self._request("cells", messages.CellRequest(pieces, fill)) as body:
            yield answers()

    def _note_unreadable(self) -> None:
        gap, self._unreadable_at = time.monotonic() - self._unreadable_at, time.monotonic()
        self.unreadable_seconds = self.unreadable_seconds + gap if gap < _SAME_FAULT_SECONDS else 0

    async def hashes(self, contents: Sequence[Content]) -> list[bytes | None]:
        """The block hashes of each content, checked against its id; None if it is gone."""
        lists: list[bytes | None] = []
        request = messages.HashRequest([content.number for content in contents])
        async with self._request("hashes", request) as body:
            for content in contents:
                hashes = None
                if await body.readexactly(1) == messages.PRESENT:
                    hashes = await body.readexactly(block_count(content.size) * HASH_BYTES)
                    if content_id(content.size, hashes) != content.id:
                        raise PeerError("its block hashes do not match the signed manifest")
                lists.append(hashes)
            await body.read(1)
        return lists

    async def fetch(self, request: FetchRequest) -> FetchAnswer:
        async with self._request("fetch", request) as body:
            return decode(await read_whole(body, MAX_BODY_BYTES, "answer"), FetchAnswer)

    async def news(self, request: NewsRequest) -> News:
        async with self._request("arrival", request) as body:
            news = verify(await read_whole(body, MAX_BODY_BYTES, "answer"), News, self.fetched_key)
        if news.token != request.token:
            raise PeerError("it sends news of another download")
        return news

    @asynccontextmanager
    async def _request(self, route: str, body: object) -> AsyncIterator[aiohttp.StreamReader]:
        """It fails when the connection does, so that a silent origin holds nothing up."""
        client = await self.connected()
        async with asyncio.timeout(None) as limit:
            self._requests.add(limit)
            try:
                async with client.request(route, body) as answer:
                    yield answer
            finally:
                self._requests.discard(limit)


async def _in_parts(body: aiohttp.StreamReader, size: int, unit: int) -> AsyncIterator[bytes]:
    """The next `size` bytes as they come, in whole units but for the last."""
    data = b""
    while size:
        data += await body.readexactly(max(0, min(unit, size) - len(data)))
        data += body.read_nowait(size - len(data)) if len(data) < size else b""
        whole = size if len(data) == size else len(data) - len(data) % unit
        yield data[:whole]
        data, size = data[whole:], size - whole


def _lowest(mask: int, count: int) -> int:
    """The first `count` cells of a mask that has more."""
    return mask & (1 << next(islice(bits(mask), count, None))) - 1
