"""Names in the output folder: those beside a user's file, and those that a disk cannot hold."""

import errno
import os
import re
import threading
from contextlib import suppress
from pathlib import Path, PurePosixPath

from cachedaemon.errors import UserError
from cachedaemon.protocol.limits import MAX_NAME_BYTES

CANNOT_HOLD = "the output folder's disk cannot hold this name"
MEND = "rename it in the catalog, or use a disk with a Linux file system"
NAME_ERRORS = (errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG)
# What FAT, exFAT, NTFS and SMB may refuse, or silently drop from the end of a name.
_DOUBTFUL = re.compile(r'["*:<>?\\|\x00-\x1f]|[. ](?=/|\Z)')


class NameCheck:
    """Asks the disk itself, before any byte is fetched. Its own errors seldom blame the name."""

    def __init__(self, probe: Path) -> None:
        self._probe = probe
        self._holds: dict[tuple[int, str], bool] = {}
        self._probing = threading.Lock()

    def check(self, path: str) -> None:
        for character in _DOUBTFUL.findall(path):
            key = self._probe.parent.stat().st_dev, character
            with self._probing:
                if key not in self._holds:
                    self._holds[key] = self._try(character)
            if not self._holds[key]:
                where = " at its end" if character in ". " else ""
                raise UserError(f"{CANNOT_HOLD}, for the character {character!r}{where}; {MEND}")

    def _try(self, character: str) -> bool:
        _touch_and_remove(str(self._probe))  # A failure here is not the name's.
        try:
            return _touch_and_remove(f"{self._probe}{character}", unlike=str(self._probe))
        except OSError as error:
            if error.errno in (*NAME_ERRORS, errno.ENOENT, errno.EPERM, errno.EACCES):
                return False
            raise


def _touch_and_remove(path: str, unlike: str = "") -> bool:
    os.close(os.open(path, os.O_CREAT | os.O_WRONLY | os.O_NOFOLLOW, 0o600))
    distinct = not os.path.lexists(unlike)
    os.unlink(path)
    return distinct


def are_one_file(root: Path, path: str, other: str) -> bool:
    """For two paths that differ only in case: whether the disk takes them for the same."""
    folder = root
    with suppress(OSError):
        for name, other_name in zip(path.split("/"), other.split("/"), strict=True):
            if name != other_name:
                both = os.path.lexists(root / path) and os.path.lexists(root / other)
                return both and not {name, other_name} <= set(os.listdir(folder))
            folder /= name
    return False


def original_of(path: str) -> str | None:
    """Undoes `beside`. None where the name may have been shortened to fit."""
    original = re.sub(r" \(catalog version(?: \d+)?\)(?=(\.[^./]*)?$)", "", path)
    shortened = len(path.rpartition("/")[2].encode()) > MAX_NAME_BYTES - 4
    return None if shortened and original != path else original


def beside(path: str, attempt: int) -> str:
    """The path itself at first, and then other names for the catalog's version of it."""
    if not attempt:
        return path
    original = PurePosixPath(path)
    suffix = original.suffix if len(original.suffix.encode()) <= 16 else ""
    ending = f" (catalog version{f' {attempt}' if attempt > 1 else ''}){suffix}"
    stem = original.name.removesuffix(suffix).encode()[: MAX_NAME_BYTES - len(ending.encode())]
    return str(original.with_name(stem.decode(errors="ignore") + ending))
