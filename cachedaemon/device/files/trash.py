"""Where synced files go when they leave the catalog. Everything here blocks."""

import calendar
import errno
import os
import re
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cachedaemon.device.files.placing import remove_empty_folders
from cachedaemon.device.store.space import disk_of, space_at
from cachedaemon.device.store.stamps import output_stamp
from cachedaemon.host.storage.durable import sync_folder
from cachedaemon.host.storage.file_calls import rename_new
from cachedaemon.host.storage.holes import copy_sparsely, room_taken

_BATCH_NAME = "removed-%Y-%m-%dT%H%M%SZ"
_IS_BATCH = re.compile(r"(removed-\d{4}-\d\d-\d\dT\d{6}Z)\+*")


class Trash:
    def __init__(self, folder: Path, keep_seconds: float, reserve: int | None = None) -> None:
        self.folder = folder
        self.bytes = 0
        """As last measured."""
        self._keep_seconds, self._reserve = keep_seconds, reserve
        self._sizes: dict[Path, int] = {}
        self._lock = threading.RLock()

    def new_batch(self, now: float) -> Path:
        """An unused name for a folder of files that are removed together."""
        batch = self.folder / time.strftime(_BATCH_NAME, time.gmtime(now))
        while batch.exists():
            batch = batch.with_name(batch.name + "+")
        return batch

    def expire(self, now: float) -> None:
        with self._lock:
            for batch, removed_at in self._batches():
                if now - removed_at > self._keep_seconds:
                    shutil.rmtree(batch, ignore_errors=True)
            self.measure()

    def measure(self) -> int:
        with self._lock:
            self._sizes = {
                batch: self._sizes.get(batch) or sum(size for _, size in _files(batch))
                for batch, _ in self._batches()
            }
            self.bytes = sum(self._sizes.values())
            return self.bytes

    def give_up(self, size: int) -> int:
        """Deletes the oldest files until this much is free. Returns how much it freed."""
        freed = 0
        with self._lock:
            for batch, _ in self._batches():
                for file, taken in _files(batch):
                    if freed >= size:
                        return freed
                    with suppress(OSError):
                        file.unlink()
                        freed += taken
                        self._count(batch, -taken)
                        remove_empty_folders(self.folder, str(file.relative_to(self.folder)))
        return freed

    def take(self, root: Path, path: str, stamp: str, batch: Path) -> tuple[bool, int]:
        """Says whether the file has left `root`, and how many bytes were given up for lack of room:
        older trash, or else the file itself. A file that no longer has this stamp stays."""
        source, target = root / path, batch / path
        with self._lock:
            status, freed = source.lstat(), 0
            if output_stamp(status) != stamp:
                return False, 0
            size = room_taken(status)
            if disk_of(self.folder) != status.st_dev and size:
                short = size - space_at(self.folder, self._reserve).spare
                if short > 0 and short > self.measure():
                    source.unlink()
                    remove_empty_folders(root, path)
                    return True, size
                freed = self.give_up(short) if short > 0 else 0
            target.parent.mkdir(parents=True, exist_ok=True)
            if moved := _move(source, target, stamp, self.folder):
                self._count(batch, size)
                remove_empty_folders(root, path)
            return moved, freed

    def _count(self, batch: Path, growth: int) -> None:
        self._sizes[batch] = max(0, self._sizes.get(batch, 0) + growth)
        self.bytes = max(0, self.bytes + growth)

    def _batches(self) -> list[tuple[Path, int]]:
        """The oldest first. Only these are ever deleted: the folder may hold the user's things."""
        batches = []
        with suppress(OSError):
            for name in sorted(os.listdir(self.folder)):
                with suppress(ValueError):
                    if (found := _IS_BATCH.fullmatch(name)) and not (
                        self.folder / name
                    ).is_symlink():
                        removed_at = calendar.timegm(time.strptime(found[1], _BATCH_NAME))
                        batches.append((self.folder / name, removed_at))
        return batches


def _files(batch: Path) -> Iterator[tuple[Path, int]]:
    for folder, _, names in os.walk(batch):
        for name in sorted(names):
            with suppress(OSError):
                yield Path(folder, name), room_taken(Path(folder, name).lstat())


def _move(source: Path, target: Path, stamp: str, trash: Path) -> bool:
    if output_stamp(source.lstat()) != stamp:
        return False
    try:
        rename_new(source, target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        copy_sparsely(source, target)
        with suppress(OSError):
            shutil.copystat(source, target)
        for folder in target.parents:
            if folder.is_relative_to(trash):
                sync_folder(folder)
        if output_stamp(source.lstat()) != stamp:
            target.unlink()
            return False
        source.unlink()
    return True
