"""Measuring the disks that a device's folders are on. A folder need not exist yet."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from cachedaemon.device.settings import reserve_of


class DoesNotFit(OSError):
    """A disk has no room for a file, or takes none so large. No write has failed."""

    fits_now: Callable[[], bool] | None = None
    """None if more room would not help."""


class Space(NamedTuple):
    disk: int
    free: int
    reserve: int
    spare: int
    """What files from another disk may take. It leaves a quarter of a small system disk free."""


def space_at(folder: Path, chosen_reserve: int | None) -> Space:
    nearest = _nearest(folder)
    status = os.statvfs(nearest)
    total = status.f_blocks * status.f_frsize
    # Some network disks state no size at all.
    free = status.f_bavail * status.f_frsize if total else 1 << 62
    reserve = reserve_of(chosen_reserve, total)
    return Space(disk_of(nearest), free, reserve, free - max(reserve, min(total // 4, 1 << 30)))


def disk_of(folder: Path) -> int:
    return _nearest(folder).stat().st_dev


def _nearest(folder: Path) -> Path:
    while not os.path.exists(folder) and folder != folder.parent:
        folder = folder.parent
    return folder
