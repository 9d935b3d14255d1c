"""Remembering which disk a folder was on, so that nothing is written to the one underneath."""

from pathlib import Path

import msgspec

from cachedaemon.host.storage.mounts import Anchors, anchors_of, unmounted
from cachedaemon.host.storage.state_file import StateFile


class _Mounts(msgspec.Struct):
    root: str
    anchors: Anchors


class MountGuard:
    def __init__(self, folder: Path, state: Path, purpose: str) -> None:
        self._folder, self._purpose = folder, purpose
        path = state / f"{purpose}-disk.json"
        self._file = StateFile(path, if_damaged="taking the folder's present disk for its own")
        saved = self._file.load_record(_Mounts)
        self._anchors: Anchors = saved.anchors if saved and saved.root == str(folder) else {}

    def absent_disk(self) -> str | None:
        for point in unmounted(self._anchors) if self._file.path.exists() else ():
            return (
                f"the {self._purpose} folder's disk at {point} is not mounted; mount it, "
                f"or delete {self._file.path} to use the folder without it"
            )
        return None

    def trouble(self) -> str | None:
        """Why nothing may be written now, if that is so. Otherwise the folder exists."""
        if absent := self.absent_disk():
            return absent
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            root = self._folder.resolve()
            anchors = {p: inode for p, inode in anchors_of(root).items() if root.is_relative_to(p)}
            if anchors != self._anchors:
                self._file.save_record(_Mounts(str(self._folder), anchors))
                self._anchors = anchors
        except FileExistsError:
            return f"the {self._purpose} folder {self._folder} is no folder; give another path"
        except OSError as error:
            return (
                f"cannot use the {self._purpose} folder {self._folder}: {error.strerror}; "
                "check the path and its permissions"
            )
        return None
