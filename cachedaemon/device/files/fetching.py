"""Getting an entry's bytes into a transfer: where the files layer meets the contents layer.

A file comes by way of its recipe where that is cheaper, and otherwise as it is. While the origin is
away, the site may turn out to have only the other of the two, so both are watched.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.files.folder import Output
from cachedaemon.device.files.packed.costs import Costs
from cachedaemon.device.files.packed.parts import Parts
from cachedaemon.device.files.packed.unpacker import Unpacker
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.uplink import Uplink
from cachedaemon.device.waiting import PackingWait
from cachedaemon.host.tasks import first_done
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.manifest import Entry

LOOK_SECONDS = 1.0


class Fetching:
    def __init__(
        self,
        catalog: ManifestCopy,
        parts: Parts,
        costs: Costs,
        output: Output,
        packing: PackingWait,
        uplink: Uplink,
    ) -> None:
        self._staging, self._pipeline, self._room = parts.staging, parts.pipeline, parts.room
        self._costs, self._output, self.packing, self._uplink = costs, output, packing, uplink
        self._unpacker = Unpacker(catalog, parts, costs)
        self.retime, self.expecting = self._pipeline.wants.retime, self._unpacker.demand.expecting

    @property
    def busy(self) -> bool:
        return self._pipeline.wants.is_downloading

    @asynccontextmanager
    async def open(
        self,
        entry: Entry,
        spot: str | None = None,
        to_the_end: bool = True,
        packed_by: float = 0,
        pace: Pace | None = None,
    ) -> AsyncIterator[Transfer]:
        """`spot` is where it will go, if that is not its own path. If the origin is still packing
        the file, that is waited for until the time `packed_by`."""
        content = entry.content
        await self._staging.until_adopted(entry.path, content)
        self._output.forget_deleted(content.id)
        if content.number not in self._staging.transfers and not self._costs.local.unchanged_copy(
            content.id
        ):
            await self.packing.until_packed(content, packed_by)
            if content.size > BLOCK_BYTES and self._unpacker.forms_of(content):
                learning = self._unpacker.learn_hashes(content, entry.path, pace)
                await first_done(learning, self._until_plain_is_free(content, range(1)))
        relatives = self._output.relatives(entry, spot)
        make_room = self._room.require if to_the_end else self._room.make
        async with self._staging.open(
            content, entry.path, make_room, relatives, to_the_end
        ) as transfer:
            yield transfer

    def arrived(self, entry: Entry) -> int:
        transfer = self._staging.transfers.get(entry.content.number)
        return transfer.bytes_arrived if transfer else 0

    async def complete(
        self,
        transfer: Transfer,
        blocks: range,
        pace: Pace | None = None,
        requested: bool = False,
        **how: bool,
    ) -> None:
        """Makes room first, and then gets each distinct block once."""
        async with self._room.claim(transfer, blocks):
            if self._unpacker.forms_of(transfer.content):
                await self._complete_packed(transfer, blocks, pace, requested, how)
            else:
                await self._download(transfer, blocks, pace, requested=requested, **how)
            for block in blocks if transfer.twins else ():
                if transfer.copy_twin(block):
                    transfer.changed.fire()
                    await asyncio.sleep(0)

    async def _complete_packed(
        self,
        transfer: Transfer,
        blocks: range,
        pace: Pace | None,
        requested: bool,
        how: dict[str, bool],
    ) -> None:
        async def make_once_it_is_free() -> None:
            while not all(transfer.verified[block] for block in transfer.distinct(blocks)):
                await asyncio.sleep(LOOK_SECONDS)
                if not self._uplink.client:
                    await self._unpacker.make(transfer, blocks, pace, for_free=True, **how)

        if requested:  # The origin counts requests by file, however the file then comes.
            await self._download(transfer, range(0), None, requested=True, gather=False)
        making = self._unpacker.make(transfer, blocks, pace, for_free=False, **how)
        await first_done(making, self._until_plain_is_free(transfer.content, blocks))
        if transfer.failure:
            raise transfer.failure
        await first_done(self._download(transfer, blocks, pace, **how), make_once_it_is_free())

    async def _download(
        self, transfer: Transfer, blocks: range, pace: Pace | None, **how: bool
    ) -> None:
        await self._pipeline.download(transfer, transfer.distinct(blocks), pace, **how)

    async def _until_plain_is_free(self, content: Content, blocks: range) -> None:
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            if not self._uplink.client and not self._costs.of_blocks(content, blocks):
                return
