"""The free disk that the cache leaves for everything else."""

import shutil
from collections.abc import Iterable
from pathlib import Path

from cachedaemon.device.settings import reserve_of
from cachedaemon.device.store.cache import Growth
from cachedaemon.errors import UserError
from cachedaemon.host.units import format_size

_DISK_BLOCK = 4096


def check_reserve(folder: Path, reserve: int | None, step: Iterable[Growth]) -> None:
    size = sum(
        g.layout.disk_bytes(g.high) - g.layout.disk_bytes(g.low) + _DISK_BLOCK
        for g in step
        if g.size
    )
    disk = shutil.disk_usage(folder)
    reserve = reserve_of(reserve, disk.total)
    if size and disk.free - size < reserve:
        raise UserError(
            f"the disk of {folder} is nearly full ({format_size(disk.free)} free, "
            f"{format_size(reserve)} in reserve); free some space, or lower --cache-size"
        )
