"""Telling an unmounted disk from a folder whose files were deleted."""

import os
import re
from contextlib import suppress
from pathlib import Path

Anchors = dict[str, int]
"""The mount points above and below a folder, and the inode that shows at each."""


def anchors_of(folder: Path) -> Anchors:
    anchors: Anchors = {}
    for point in _mount_points():
        if point.parent != point and (folder.is_relative_to(point) or point.is_relative_to(folder)):
            with suppress(OSError):
                anchors[str(point)] = point.stat().st_ino
    return anchors


def unmounted(before: Anchors) -> list[Path]:
    """Those of the mount points at which something else now shows."""
    mounted = _mount_points() if before else set()
    return [
        Path(point)
        for point, inode in before.items()
        if Path(point) not in mounted and _inode(point) != inode
    ]


def _inode(path: str) -> int | None:
    try:
        return os.stat(path).st_ino
    except OSError:
        return None


def _mount_points() -> set[Path]:
    try:
        lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    except OSError:
        return set()
    names = (
        re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), line.split(b" ")[4])
        for line in lines
    )
    return {Path(os.fsdecode(name)) for name in names}
