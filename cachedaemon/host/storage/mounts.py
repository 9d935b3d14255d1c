"""The mount table: what kind each disk is, and telling an unmounted one from deleted files."""

import os
import re
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

Anchors = dict[str, int]
"""The mount points above and below a folder, and the inode that shows at each."""
_ESCAPE = re.compile(rb"\\([0-7]{3})")


def anchors_of(folder: Path) -> Anchors:
    anchors: Anchors = {}
    inside = os.path.join(folder, "")
    for point in _mount_points(_table()) - {"/"}:
        if inside.startswith(f"{point}/") or point.startswith(inside):
            with suppress(OSError):
                anchors[point] = os.stat(point).st_ino
    return anchors


def unmounted(before: Anchors) -> list[Path]:
    """Those of the mount points at which something else now shows."""
    mounted = _mount_points(_table()) if before else ()
    return [
        Path(point)
        for point, inode in before.items()
        if point not in mounted and _inode(point) != inode
    ]


def file_systems() -> dict[int, str]:
    """The type of each mounted file system, such as `ext4` or `fuse.sshfs`, by `st_dev`."""
    return {
        os.makedev(*map(int, row[2].split(b":"))): os.fsdecode(row[row.index(b"-", 6) + 1])
        for row in _rows(_table())
    }


def _inode(path: str) -> int | None:
    try:
        return os.stat(path).st_ino
    except OSError:
        return None


def _table() -> bytes:
    try:
        return Path("/proc/self/mountinfo").read_bytes()
    except OSError:
        return b""


def _rows(table: bytes) -> list[list[bytes]]:
    return [line.split(b" ") for line in table.split(b"\n") if line]


@lru_cache(maxsize=1)
def _mount_points(table: bytes) -> frozenset[str]:
    return frozenset(os.fsdecode(_ESCAPE.sub(_unescaped, row[4])) for row in _rows(table))


def _unescaped(code: re.Match[bytes]) -> bytes:
    return bytes([int(code[1], 8)])
