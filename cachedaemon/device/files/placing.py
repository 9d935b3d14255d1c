"""Putting finished files in place. Everything here blocks, and runs on a worker thread.

The order of writes: the file's bytes are made durable, then it gets its name in one rename, then
the name is made durable. So a name in the output folder never shows a part of a file.
"""

import errno
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.contents.unfinished import HIDDEN
from cachedaemon.device.contents.want import Unavailable
from cachedaemon.device.files.fitting import IN_THE_WAY
from cachedaemon.device.files.names import CANNOT_HOLD, MEND, NAME_ERRORS
from cachedaemon.device.store.stamps import output_stamp
from cachedaemon.host.storage.durable import sync_folder
from cachedaemon.host.storage.file_calls import rename_new, sync_disk
from cachedaemon.host.storage.holes import set_length, write_sparsely
from cachedaemon.protocol.contents import block_hash
from cachedaemon.protocol.manifest import Entry

# With more files than this, one wait for the whole disk is quicker than one for each.
_FEW_FILES = 16
_UNSUPPORTED = (errno.EPERM, errno.EACCES, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
_FAT_SECONDS = 2
_MARK = "user.cachedaemon"


@dataclass(eq=False)
class Placement:
    entry: Entry
    transfer: Transfer
    target: Path
    replaces: str | None
    """The stamp of the file that may be replaced. Any other is left alone."""
    move: bool
    """Whether the staged file itself may be taken."""
    stamp: str = ""
    failure: Exception | None = None


@dataclass
class _Prepared:
    placement: Placement
    file: int
    source: Path | None
    """None for a copy that has no name yet."""


def place_all(root: Path, placements: Sequence[Placement]) -> None:
    """Gives each placement a `stamp` or a `failure`. FileExistsError means that it met a file."""
    prepared: list[_Prepared] = []
    made: set[Path] = set()
    try:
        for placement in placements:
            try:
                if (folder := placement.target.parent) not in made:
                    make_folders(root, folder)
                    made.add(folder)
                prepared.append(_prepare(placement))
            except (OSError, Unavailable) as error:
                placement.failure = error
        _sync(prepared)
        for item in prepared:
            try:
                _name(item)
            except (OSError, Unavailable) as error:
                item.placement.failure = error
        if len(prepared) > _FEW_FILES:
            _sync(prepared)
        else:
            filled = {placement.target.parent for placement in placements if placement.stamp}
            for folder in {step for each in filled for step in _below(root, each)}:
                sync_folder(folder)
    except OSError as error:
        for placement in placements:
            placement.failure = placement.failure or error
    finally:
        for item in prepared:
            _discard(item)


def set_attributes(file: int | Path, entry: Entry) -> None:
    with _if_supported():
        mode = stat.S_IMODE(os.stat(file).st_mode) & ~0o111
        os.chmod(file, mode | (mode & 0o444) >> 2 if entry.executable else mode)
    with _if_supported(), suppress(OverflowError):  # A 32-bit clock ends in 2038.
        os.utime(file, ns=(entry.mtime_ns, entry.mtime_ns))


def remove_empty_folders(root: Path, path: str) -> None:
    """Those that led to a file which is gone."""
    with suppress(OSError):  # It ends at the first folder that holds something else.
        for folder in Path(path).parents[:-1]:
            (root / folder).rmdir()


@contextmanager
def _if_supported() -> Iterator[None]:
    """FAT and some network disks have no modes or times to set, and say so in many ways."""
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


@contextmanager
def _blaming_the_name() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in NAME_ERRORS:
            raise OSError(0, f"{CANNOT_HOLD} ({error.strerror}); {MEND}") from None
        raise


def is_marked(path: Path, content: bytes) -> bool:
    """Whether we put these bytes there, although a crash came before the record of it."""
    try:
        return os.getxattr(path, _MARK, follow_symlinks=False) == _mark_for(path, content)
    except OSError:
        return False


def _mark_for(path: Path, content: bytes) -> bytes:
    return block_hash(content + bytes(path))[:12]  # Short enough to fit in the inode.


def _finish(file: int, placement: Placement) -> None:
    with suppress(OSError):  # Without it, the file is at worst taken for the user's.
        os.setxattr(file, _MARK, _mark_for(placement.target, placement.entry.content.id))
    set_attributes(file, placement.entry)


def _below(root: Path, folder: Path) -> list[Path]:
    """From `root` down to `folder`."""
    parts = folder.parts[len(root.parts) :]
    return [root.joinpath(*parts[:depth]) for depth in range(len(parts) + 1)]


def make_folders(root: Path, folder: Path) -> None:
    for step in _below(root, folder)[1:]:
        with suppress(FileExistsError), _blaming_the_name():
            step.mkdir()
        if not stat.S_ISDIR(step.lstat().st_mode):
            raise OSError(0, IN_THE_WAY, str(step))


def _prepare(placement: Placement) -> _Prepared:
    transfer = placement.transfer
    same_disk = os.fstat(transfer.file).st_dev == placement.target.parent.stat().st_dev
    if not (placement.move and same_disk):
        return _copy(placement)
    set_length(transfer.file, transfer.content.size)
    _finish(transfer.file, placement)
    return _Prepared(placement, transfer.file, transfer.path)


def _copy(placement: Placement) -> _Prepared:
    """The copy has no name until it is whole, so a crash leaves nothing behind."""
    try:
        item = _Prepared(
            placement, os.open(placement.target.parent, os.O_TMPFILE | os.O_RDWR, 0o666), None
        )
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EISDIR):
            raise
        source = _temporary(placement)
        flags = os.O_CREAT | os.O_TRUNC | os.O_RDWR | os.O_NOFOLLOW
        item = _Prepared(placement, os.open(source, flags, 0o666), source)
    transfer = placement.transfer
    try:
        for block in range(len(transfer.verified)):
            data = transfer.read_block(block)
            if not transfer.matches(block, data):
                raise Unavailable
            write_sparsely(item.file, data, block * BLOCK_BYTES)
        set_length(item.file, transfer.content.size)
        _finish(item.file, placement)
    except BaseException:
        _discard(item)
        raise
    return item


def _temporary(placement: Placement) -> Path:
    """The same each time, so that trying again clears what a crash left."""
    name = block_hash(os.fsencode(placement.target.name)).hex()[:16]
    return placement.target.with_name(f"{HIDDEN}{name}.part")


def _sync(prepared: list[_Prepared]) -> None:
    try:
        if len(prepared) <= _FEW_FILES:
            for item in prepared:
                os.fsync(item.file)
        else:
            for file in {os.fstat(item.file).st_dev: item.file for item in prepared}.values():
                sync_disk(file)
    except OSError as error:
        # Linux reports a lost write once, and goes on serving the bytes from memory. Such a file
        # would pass its hashes and its next sync, so it must not be resumed.
        for item in prepared:
            if item.file == item.placement.transfer.file:
                item.placement.transfer.failure = error
        raise


def _name(item: _Prepared) -> None:
    placement = item.placement
    if item.source is None:
        item.source = _temporary(placement)
        item.source.unlink(missing_ok=True)
        # Python follows the link only when it is given a folder descriptor, which it then ignores.
        os.link(f"/proc/self/fd/{item.file}", item.source, src_dir_fd=item.file)
    try:
        with _blaming_the_name():
            _rename(item.source, placement)
    except OSError as error:
        if error.errno != errno.EXDEV or item.file != placement.transfer.file:
            raise
        # One disk under two mount points, as in a sandboxed service.
        copy = _copy(placement)
        item.file, item.source = copy.file, copy.source
        os.fsync(item.file)
        _name(item)
    else:
        if abs(os.fstat(item.file).st_mtime - placement.entry.mtime_ns / 1e9) > _FAT_SECONDS:
            set_attributes(item.file, placement.entry)  # Some disks take a rename for a write.
        placement.stamp = output_stamp(os.fstat(item.file))


def _rename(source: Path, placement: Placement) -> None:
    with suppress(FileNotFoundError):
        if placement.replaces == output_stamp(placement.target.lstat()):
            os.replace(source, placement.target)
            return
    rename_new(source, placement.target)


def _discard(item: _Prepared) -> None:
    if item.file != item.placement.transfer.file:
        os.close(item.file)
        if item.source and not item.placement.stamp:
            with suppress(OSError):
                item.source.unlink()
