"""The catalog's empty folders in the output folder.

Only one that came from the catalog is ever removed, and only by `rmdir`, which fails on a folder
that holds anything. Every method but the constructor is meant for a worker thread.
"""

import os
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path, PurePosixPath

import msgspec

from cachedaemon.device.files.placing import make_folders
from cachedaemon.errors import UserError
from cachedaemon.host.failures import describe
from cachedaemon.host.settings.patterns import Patterns
from cachedaemon.host.storage.state_file import StateFile
from cachedaemon.protocol.manifest import Manifest


class _Saved(msgspec.Struct):
    folders: set[str] = set()


class EmptyFolders:
    def __init__(self, root: Path, state: Path, check_name: Callable[[str], None]) -> None:
        self._root, self._check_name = root, check_name
        self._file = StateFile(
            state / "folders.json", if_damaged="empty folders that have left the catalog may stay"
        )
        self._ours = (self._file.load_record(_Saved) or _Saved()).folders
        self._lock = threading.Lock()

    def make(self, folders: Iterable[str]) -> dict[str, str]:
        """Returns a complaint for each that cannot be made."""
        failed, made = {}, set()
        with self._lock:
            for folder in folders:
                try:
                    self._check_name(folder)
                    make_folders(self._root, self._root / folder)
                    made.add(folder)
                except (OSError, UserError) as error:
                    failed[folder] = f"{folder}/: {describe(error)}"
            self._remember(self._ours | made)
        return failed

    def remove_gone(self, manifest: Manifest, synced: Patterns) -> None:
        with self._lock:
            gone = {path for path in self._ours - manifest.folders if synced.matches(f"{path}/")}
            needed = {step for path in manifest.folders if gone for step in steps_up(path)}
            for path in gone:
                if os.path.realpath(self._root / path) != str(self._root.resolve() / path):
                    continue  # The user has put a link on the way.
                with suppress(OSError):
                    for step in steps_up(path):
                        if step in needed or any(manifest.under(step)):
                            break
                        (self._root / step).rmdir()
            self._remember(self._ours - gone)

    def _remember(self, folders: set[str]) -> None:
        if folders != self._ours:
            self._ours = folders
            with suppress(OSError):  # At worst, an empty folder stays.
                self._file.save_record(_Saved(folders))


def steps_up(folder: str) -> list[str]:
    """It, and then each folder above it."""
    return [folder, *map(str, PurePosixPath(folder).parents[:-1])]
