"""Finding out whether a disk will take a file, before the link pays for it."""

import errno
import os
import resource
import stat
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from cachedaemon.device.contents.unfinished import HIDDEN
from cachedaemon.device.store.space import DoesNotFit
from cachedaemon.host.units import format_size

IN_THE_WAY = "a file or a link is in the way of this folder; move it"
# Every file system takes a file that is shorter than this.
_ALWAYS_TAKEN = 1 << 31


def fits_now(refusals: Iterable[DoesNotFit]) -> bool:
    """Whether room has come free for any of these."""
    with suppress(OSError):
        return any(each.fits_now and each.fits_now() for each in refusals)
    return False


def check_length(file: int, size: int, folder: Path) -> None:
    """Raises `DoesNotFit` if this open file could never be so long, as at 4 GiB on FAT32."""
    _check_process_limit(size)
    try:
        if size >= _ALWAYS_TAKEN:
            os.lseek(file, size, os.SEEK_SET)  # Linux refuses a position past the disk's limit.
            os.lseek(file, 0, os.SEEK_SET)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        cause = f"this disk takes no file of {format_size(size)}; use another file system"
        raise DoesNotFit(errno.EFBIG, cause, str(folder)) from None


def check_target(root: Path, path: str, size: int) -> Path:
    """Raises OSError if the file could not be put there. Returns its nearest existing folder."""
    folder = root
    for name in path.split("/")[:-1]:
        try:
            mode = os.lstat(folder / name).st_mode
        except FileNotFoundError:
            break
        folder /= name
        if not stat.S_ISDIR(mode):
            raise OSError(0, IN_THE_WAY, str(folder))
    _check_process_limit(size)
    # `access` is quick, but only a real try gives the cause.
    if size >= _ALWAYS_TAKEN or not os.access(folder, os.W_OK | os.X_OK):
        rehearse(folder, size, allocate=False)
    return folder


def rehearse(folder: Path, size: int, allocate: bool = True) -> None:
    """Makes a file of this size and drops it. That meets what no figure shows, such as a quota."""
    try:
        with tempfile.TemporaryFile(prefix=HIDDEN, dir=folder, buffering=0) as file:
            check_length(file.fileno(), size, folder)
            if allocate and size:
                os.posix_fallocate(file.fileno(), 0, size)
    except DoesNotFit:
        raise
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            raise OSError(error.errno, error.strerror, str(folder)) from None


def _check_process_limit(size: int) -> None:
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY and size > limit:
        cause = f"the daemon may write no file over {format_size(limit)}; raise `ulimit -f`"
        raise DoesNotFit(errno.EFBIG, cause)
