"""The free disk that the cache leaves for everything else."""

from collections.abc import Iterable
from pathlib import Path

from cachedaemon.device.output.room import Room
from cachedaemon.device.store.cache import Growth
from cachedaemon.errors import UserError
from cachedaemon.host.units import format_size

_DISK_BLOCK = 4096


async def check_reserve(room: Room, folder: Path, step: Iterable[Growth]) -> None:
    size = sum(
        g.layout.disk_bytes(g.high) - g.layout.disk_bytes(g.low) + _DISK_BLOCK
        for g in step
        if g.size
    )
    if size and not await room.make(folder, size, for_cache=True):
        disk = room.space(folder)
        raise UserError(
            f"the disk of {folder} is nearly full ({format_size(disk.free)} free, "
            f"{format_size(disk.reserve)} in reserve); free some space, or lower --cache-size"
        )
