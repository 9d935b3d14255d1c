"""Getting an entry's bytes into a transfer: where the files layer meets the contents layer."""

import asyncio
from contextlib import AbstractAsyncContextManager

from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.contents.pipeline import Pipeline
from cachedaemon.device.contents.staging import Staging
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.files.folder import Output
from cachedaemon.device.files.room import Room
from cachedaemon.protocol.manifest import Entry


class Fetching:
    def __init__(self, staging: Staging, pipeline: Pipeline, output: Output, room: Room) -> None:
        self.retime = pipeline.wants.retime
        self._staging, self._pipeline, self._output, self._room = staging, pipeline, output, room

    @property
    def busy(self) -> bool:
        return self._pipeline.wants.is_downloading

    def open(
        self, entry: Entry, spot: str | None = None, to_the_end: bool = True
    ) -> AbstractAsyncContextManager[Transfer]:
        """`spot` is where it will go, if that is not its own path."""
        relatives = self._output.relatives(entry, spot)
        make_room = self._room.require if to_the_end else self._room.make
        return self._staging.open(entry.content, entry.path, make_room, relatives, to_the_end)

    def arrived(self, entry: Entry) -> int:
        transfer = self._staging.transfers.get(entry.content.number)
        return transfer.bytes_arrived if transfer else 0

    async def complete(
        self, transfer: Transfer, blocks: range, pace: Pace | None = None, **how: bool
    ) -> None:
        """Makes room first, and then gets each distinct block once."""
        async with self._room.claim(transfer, blocks):
            await self._pipeline.download(transfer, transfer.distinct(blocks), pace, **how)
            for block in blocks if transfer.twins else ():
                if transfer.copy_twin(block):
                    transfer.changed.fire()
                    await asyncio.sleep(0)
