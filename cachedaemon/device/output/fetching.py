"""Completing a stretch of a transfer: room first, then each distinct block once over the link."""

import asyncio

from cachedaemon.device.output.room import Room
from cachedaemon.device.receiving.block_wants import BlockWants
from cachedaemon.device.receiving.pace import Pace
from cachedaemon.device.receiving.transfer import Transfer


async def complete(
    wants: BlockWants,
    room: Room,
    transfer: Transfer,
    blocks: range,
    pace: Pace | None = None,
    **how: bool,
) -> None:
    async with room.claim(transfer, transfer.room_needed(blocks)):
        await wants.fetch(transfer, transfer.distinct(blocks), pace=pace, **how)
        for block in blocks if transfer.twins else ():
            if transfer.copy_twin(block):
                transfer.changed.fire()
                await asyncio.sleep(0)
