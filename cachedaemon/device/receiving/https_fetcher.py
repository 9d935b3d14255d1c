"""Delivery over HTTPS, for whatever rounds do not bring."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from cachedaemon.device.receiving.assembler import Assembler, Key
from cachedaemon.device.receiving.staging import Staging
from cachedaemon.device.receiving.transfer import Unavailable
from cachedaemon.device.stats import Counters
from cachedaemon.device.uplink import Asked, Uplink, pause_after_failure
from cachedaemon.host.network.origin_client import NETWORK_ERRORS, network_cause
from cachedaemon.host.network.overhead import TCP_OVERHEAD
from cachedaemon.host.tasks import running
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol.limits import MAX_PIECES

# Requests are short, so that a new file soon has its turn, and overlap, so that the link is busy.
_REQUEST_CELLS = 2048
_REQUESTS = 3
_MOST_FAILURES = 20


def _keys(asked: list[Asked]) -> list[Key]:
    return [(content.number, block) for content, block, _ in asked]


class HttpsFetcher:
    def __init__(
        self,
        assembler: Assembler,
        staging: Staging,
        uplink: Uplink,
        counters: Counters,
        troubles: Troubles,
        arrived: Callable[[], None],
    ) -> None:
        self._assembler, self._staging, self._uplink = assembler, staging, uplink
        self._counters, self._troubles, self._arrived = counters, troubles, arrived
        self._queues: dict[int, dict[int, None]] = {}
        self._under_way: set[Key] = set()
        """The request that has a block queues it again at its end, if it still needs cells."""
        self._requests: set[asyncio.Timeout] = set()
        self._queued = asyncio.Event()
        self._failures = 0

    def add(self, key: Key, urgent: bool = False) -> None:
        number, block = key
        if urgent:
            queue = {block: None} | self._queues.pop(number, {})
            self._queues = {number: queue} | self._queues
        else:
            self._queues.setdefault(number, {})[block] = None
        self._queued.set()

    def clear(self) -> None:
        """Also breaks off the requests under way, which hold megabytes."""
        self._queues.clear()
        self._under_way.clear()
        while self._requests:
            self._requests.pop().reschedule(0)

    async def run(self) -> None:
        async with running(*(self._work() for _ in range(_REQUESTS - 1))):
            await self._work()

    async def _work(self) -> None:
        while await self._queued.wait():
            await self._uplink.connected()
            if asked := self._take():
                await self._request(asked)
            else:
                self._queued.clear()

    def _take(self) -> list[Asked]:
        """One block of each file in turn."""
        asked: list[Asked] = []
        cells = 0
        while self._queues and cells < _REQUEST_CELLS and len(asked) < MAX_PIECES:
            number = next(iter(self._queues))
            queue = self._queues.pop(number)
            block = next(iter(queue))
            del queue[block]
            if queue:
                self._queues[number] = queue
            key = number, block
            if key not in self._under_way and (mask := self._assembler.needs(key)):
                self._under_way.add(key)
                asked.append((self._staging.transfers[number].content, block, mask))
                cells += mask.bit_count()
        return asked

    async def _request(self, asked: list[Asked]) -> None:
        keys = _keys(asked)
        with suppress(TimeoutError):
            async with asyncio.timeout(None) as request:
                self._requests.add(request)
                try:
                    await self._fetch(asked)
                finally:
                    broken_off = request not in self._requests
                    self._requests.discard(request)
        if not broken_off:
            self._under_way.difference_update(keys)
            for key in filter(self._assembler.needs, keys):
                self.add(key)

    async def _fetch(self, asked: list[Asked]) -> None:
        keys = _keys(asked)
        try:
            async with self._uplink.cells(asked, fill=False) as answers:
                async for (content, block, mask), data in answers:
                    transfer = self._staging.transfers.get(content.number)
                    if data is not None:
                        self._counters.bytes_from_https += len(data)
                        self._counters.https_link_bytes += round(len(data) * TCP_OVERHEAD)
                        self._assembler.add_cells((content.number, block), mask, data)
                        self._arrived()
                    elif transfer:
                        transfer.fail(Unavailable())
                    if transfer is None and not any(map(self._assembler.needs, keys)):
                        break
        except NETWORK_ERRORS as error:
            self._failures += 1
            if self._failures >= _MOST_FAILURES:
                self._troubles.set("https", f"requests to the origin fail: {network_cause(error)}")
            await pause_after_failure()
        else:
            self._failures = 0
            self._troubles.set("https", None)
