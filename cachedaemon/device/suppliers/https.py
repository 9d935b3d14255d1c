"""Making the requests that `HttpsQueue` puts together."""

import asyncio
import time
from contextlib import suppress

from cachedaemon.cells.geometry import CELL_BYTES
from cachedaemon.device import standing
from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.standing import Record, Standing
from cachedaemon.device.stats import Counters
from cachedaemon.device.suppliers.https_queue import HttpsQueue, Request
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.network.origin_client import NETWORK_ERRORS, network_cause
from cachedaemon.host.network.overhead import TCP_OVERHEAD
from cachedaemon.host.network.pacing import Pacer
from cachedaemon.host.tasks import Signal, running
from cachedaemon.host.troubles import Troubles

# Downloads overlap, so that the link stays busy.
_DOWNLOAD_REQUESTS = 3


class Https:
    def __init__(
        self,
        wants: Wants,
        uplink: Uplink,
        fill_rate: float | None,
        counters: Counters,
        troubles: Troubles,
    ) -> None:
        self._uplink, self._counters, self._troubles = uplink, counters, troubles
        self._queued = Signal()
        self.queue = HttpsQueue(wants, self._queued.fire)
        self._fill_pacer = Pacer(fill_rate, slack=0.1)
        self._record = Record(standing.REQUESTS)

    async def run(self) -> None:
        async with running(*(self._work(is_fill=False) for _ in range(_DOWNLOAD_REQUESTS))):
            await self._work(is_fill=True)

    async def _work(self, is_fill: bool) -> None:
        while True:
            if not self._uplink.client:
                await self._uplink.connected()
                self._record.works(time.monotonic())
            queued = self._queued.next()
            if not await self._request(is_fill):
                if self.queue.is_idle:  # What failed is no longer wanted.
                    self._troubles.set("https", None)
                await queued.wait()

    async def _request(self, is_fill: bool) -> bool:
        """False if there was nothing to ask for."""
        limit, failure = asyncio.timeout(None), None
        request = self.queue.take(is_fill, lambda: None if limit.expired() else limit.reschedule(0))
        if not request:
            return False
        try:
            with suppress(TimeoutError):
                async with limit:
                    failure = await self._fetch(request)
        finally:
            left = self.queue.end(request)
        if failure is None:
            self._record.works(time.monotonic())
            self._troubles.set("https", None)
            return True
        self._record.fails(now := time.monotonic())
        if self._record.standing is Standing.GIVEN_UP:
            self._troubles.set("https", f"requests to the origin fail: {failure}")
            for need in {need for want in left if is_fill for need in want.needs}:
                need.failure = UserError(f"the origin does not answer: {failure}")
                need.on_change()
        await asyncio.sleep(self._record.retry_seconds(now))
        return True

    async def _fetch(self, request: Request) -> str | None:
        """Returns why it failed, if it did."""
        if request.is_fill:
            cells = sum(mask.bit_count() for mask in request.to_come.values())
            await self._fill_pacer.wait(cells * CELL_BYTES)
        try:
            async with self._uplink.cells(request.asked, request.is_fill) as answers:
                async for piece, data in answers:
                    self._counters.https_link_bytes += round(len(data or b"") * TCP_OVERHEAD)
                    self.queue.receive(request, piece, data)
        except NETWORK_ERRORS as error:
            return network_cause(error)
        return None
