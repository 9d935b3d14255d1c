"""Where synced files go when they leave the catalog. Everything here blocks."""

import calendar
import errno
import os
import re
import shutil
import time
from contextlib import suppress
from pathlib import Path

from cachedaemon.host.storage.durable import sync_folder
from cachedaemon.host.storage.file_calls import rename_new, stamp_of

_BATCH_NAME = "removed-%Y-%m-%dT%H%M%SZ"
_IS_BATCH = re.compile(r"(removed-\d{4}-\d\d-\d\dT\d{6}Z)\+*")


class Trash:
    def __init__(self, folder: Path, keep_seconds: float) -> None:
        self.folder = folder
        self._keep_seconds = keep_seconds

    def new_batch(self, now: float) -> Path:
        """An unused name for a folder of files that are removed together."""
        batch = self.folder / time.strftime(_BATCH_NAME, time.gmtime(now))
        while batch.exists():
            batch = batch.with_name(batch.name + "+")
        return batch

    def expire(self, now: float) -> None:
        """Only batches are deleted: the folder may be the user's, and hold other things."""
        with suppress(OSError):
            for name in os.listdir(self.folder):
                with suppress(ValueError):
                    if found := _IS_BATCH.fullmatch(name):
                        removed_at = calendar.timegm(time.strptime(found[1], _BATCH_NAME))
                        if now - removed_at > self._keep_seconds:
                            shutil.rmtree(self.folder / name, ignore_errors=True)


def move_to_trash(root: Path, path: str, stamp: str, batch: Path) -> bool:
    """Says whether it did. A file that no longer has this stamp stays."""
    source, target = root / path, batch / path
    target.parent.mkdir(parents=True, exist_ok=True)
    if stamp_of(source.lstat()) != stamp:
        return False
    try:
        rename_new(source, target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        _copy_durably(source, target, batch.parent)
        if stamp_of(source.lstat()) != stamp:
            target.unlink()
            return False
        source.unlink()
    with suppress(OSError):  # It ends at the first folder that holds something else.
        for folder in Path(path).parents[:-1]:
            (root / folder).rmdir()
    return True


def _copy_durably(source: Path, target: Path, trash: Path) -> None:
    try:
        shutil.copy2(source, target)
        with target.open("rb") as file:
            os.fsync(file.fileno())
        for folder in target.parents:
            if folder.is_relative_to(trash):
                sync_folder(folder)
    except OSError:
        target.unlink(missing_ok=True)
        raise
