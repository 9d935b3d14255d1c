"""The mount table: what kind each disk is, and telling an unmounted one from deleted files."""

import os
import re
from contextlib import suppress
from pathlib import Path

Anchors = dict[str, int]
"""The mount points above and below a folder, and the inode that shows at each."""
_ESCAPE = re.compile(rb"\\([0-7]{3})")


def anchors_of(folder: Path) -> Anchors:
    anchors: Anchors = {}
    inside = os.path.join(folder, "")
    for point in _mount_points() - {"/"}:
        if inside.startswith(f"{point}/") or point.startswith(inside):
            with suppress(OSError):
                anchors[point] = os.stat(point).st_ino
    return anchors


def unmounted(before: Anchors) -> list[Path]:
    """Those of the mount points at which something else now shows."""
    mounted = _mount_points() if before else set()
    return [
        Path(point)
        for point, inode in before.items()
        if point not in mounted and _inode(point) != inode
    ]


def file_systems() -> dict[int, str]:
    """The type of each mounted file system, such as `ext4` or `fuse.sshfs`, by `st_dev`."""
    return {
        os.makedev(*map(int, row[2].split(b":"))): os.fsdecode(row[row.index(b"-", 6) + 1])
        for row in _table()
    }


def _inode(path: str) -> int | None:
    try:
        return os.stat(path).st_ino
    except OSError:
        return None


def _table() -> list[list[bytes]]:
    try:
        lines = Path("/proc/self/mountinfo").read_bytes().split(b"\n")
    except OSError:
        return []
    return [line.split(b" ") for line in lines if line]


def _mount_points() -> set[str]:
    return {os.fsdecode(_ESCAPE.sub(_unescaped, row[4])) for row in _table()}


def _unescaped(code: re.Match[bytes]) -> bytes:
    return bytes([int(code[1], 8)])
