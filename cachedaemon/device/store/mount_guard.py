"""Remembering which disk a folder was on, so that nothing is written to the one underneath."""

from pathlib import Path

import msgspec

from cachedaemon.errors import UserError
from cachedaemon.host.storage.durable import write_durably
from cachedaemon.host.storage.mounts import Anchors, anchors_of, unmounted

FORMAT = 1


class _Versioned(msgspec.Struct):
    format: int


class _Mounts(_Versioned):
    root: str
    anchors: Anchors


class MountGuard:
    def __init__(self, folder: Path, state: Path, purpose: str) -> None:
        self._folder, self._purpose = folder, purpose
        self._path = state / f"{purpose}-disk.json"
        self._anchors: Anchors = {}
        try:
            data = self._path.read_bytes()
            if msgspec.json.decode(data, type=_Versioned).format > FORMAT:
                raise UserError(f"{self._path} was written by a newer release; upgrade cachedaemon")
            saved = msgspec.json.decode(data, type=_Mounts)
        except (FileNotFoundError, ValueError):
            return
        self._anchors = saved.anchors if saved.root == str(folder) else {}

    def trouble(self) -> str | None:
        """Why nothing may be written now, if that is so. Otherwise the folder exists."""
        for point in unmounted(self._anchors) if self._path.exists() else ():
            return (
                f"the {self._purpose} folder's disk at {point} is not mounted; mount it, "
                f"or delete {self._path} to use the folder without it"
            )
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            root = self._folder.resolve()
            anchors = {p: inode for p, inode in anchors_of(root).items() if root.is_relative_to(p)}
            if anchors != self._anchors:
                mounts = _Mounts(FORMAT, str(self._folder), anchors)
                write_durably(self._path, msgspec.json.encode(mounts))
                self._anchors = anchors
        except FileExistsError:
            return f"the {self._purpose} folder {self._folder} is no folder; give another path"
        except OSError as error:
            return (
                f"cannot use the {self._purpose} folder {self._folder}: {error.strerror}; "
                "check the path and its permissions"
            )
        return None
