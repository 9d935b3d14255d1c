"""Getting a content's block hashes: from this device, the origin or a neighbour."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device import standing
from cachedaemon.device.contents.local_bytes import LocalBytes
from cachedaemon.device.contents.want import Unavailable
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.uplink import Uplink
from cachedaemon.host.network.origin_client import NETWORK_ERRORS
from cachedaemon.host.tasks import running
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.limits import MAX_PIECES

FromNeighbours = Callable[[Content], Awaitable[bytes | None]]


class BlockHashes:
    def __init__(
        self,
        local: LocalBytes,
        catalog: ManifestCopy,
        uplink: Uplink,
        from_neighbours: FromNeighbours | None,
    ) -> None:
        self.lacking: set[Content] = set()
        """What cannot be opened until the origin or a neighbour has answered."""
        self._local, self._catalog, self._uplink = local, catalog, uplink
        self._from_neighbours = from_neighbours
        self._queue: asyncio.Queue[tuple[Content, asyncio.Future[bytes]]] = asyncio.Queue()

    async def get(self, content: Content) -> bytes:
        if hashes := await self._local.work_out_hashes(content):
            return hashes
        if not self._uplink.client and (hashes := await self._local.hashes_from_cache(content)):
            return hashes
        future = self._ask_origin(content)
        self.lacking.add(content)
        try:
            if not self._from_neighbours:
                return await future
            async with running(self._ask_neighbours(self._from_neighbours, content, future)):
                return await future
        finally:
            self.lacking.discard(content)
            future.cancel()

    async def complete(self) -> None:
        """Gets the lists of all that is here, and drops those of what has left the catalog."""
        contents, lists = self._catalog.manifest.contents.values(), self._local.lists
        here = self._local.contents()
        lists.drop(lists.known - here - {content.id for content in contents})
        lacking = here - lists.known
        asked = [self._ask_origin(c) for c in contents if c.id in lacking and c.size > BLOCK_BYTES]
        await asyncio.gather(*asked, return_exceptions=True)

    async def run(self) -> None:
        """Asks the origin for the lists of all the files that are opening, in one request."""
        while True:
            asked = [await self._queue.get()]
            await asyncio.sleep(0)
            while len(asked) < MAX_PIECES and not self._queue.empty():
                asked.append(self._queue.get_nowait())
            contents, lists = [content for content, _ in asked], {}
            with suppress(*NETWORK_ERRORS):
                answer = await self._uplink.persist(partial(self._uplink.hashes, contents))
                lists = {c.id: hashes for c, hashes in zip(contents, answer, strict=True) if hashes}
            self._local.lists.add(lists)
            for content, future in asked:
                if future.done():
                    continue
                if content.id in lists:
                    future.set_result(lists[content.id])
                else:
                    future.set_exception(Unavailable())

    def _ask_origin(self, content: Content) -> asyncio.Future[bytes]:
        future: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._queue.put_nowait((content, future))
        return future

    async def _ask_neighbours(
        self, ask: FromNeighbours, content: Content, future: asyncio.Future[bytes]
    ) -> None:
        """Also while connected, since a link that has died in silence looks alive for a while."""
        if self._uplink.client:
            await asyncio.sleep(self._uplink.seconds_for(standing.ORIGIN_HASHES))
        while not (given := await ask(content)):
            await asyncio.sleep(standing.ORIGIN_HASHES.least)
        if not future.done():
            self._local.lists.add({content.id: given})
            future.set_result(given)
