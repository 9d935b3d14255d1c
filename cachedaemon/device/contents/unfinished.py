"""Where unfinished files lie.

Their home is `partial/`. If the output folder is on another disk, they grow in a hidden folder
inside it instead, which exists only while it holds some.
"""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from cachedaemon.device.store.space import disk_of, space_at
from cachedaemon.host.storage.holes import copy_sparsely, room_taken, takes_gaps

HIDDEN = ".cachedaemon-"
"""How every name of ours in the output folder starts."""


class Unfinished:
    def __init__(
        self, home: Path, away: Path, reserve: int | None, output_trouble: Callable[[], str | None]
    ) -> None:
        self.home, self.away = home, away
        self.bytes = 0
        """As last measured."""
        self._takes_gaps: dict[int, bool] = {}
        self._reserve, self._output_trouble = reserve, output_trouble

    def folder_for(self, name: str, size: int, promised: int, to_the_end: bool) -> Path:
        """The folder exists on return. `promised` is what other files may yet take.

        A file that may never be finished stays at home if all of it fits, as does one begun there.
        """
        if os.path.exists(self.away / name):
            return self.away
        if disk_of(self.home) != disk_of(self.away):
            prefers_home = not to_the_end or os.path.exists(self.home / name)
            stays = prefers_home and self._fits_at_home(size + promised)
            if not stays and (os.path.isdir(self.away) or not self._output_trouble()):
                with suppress(PermissionError):  # Folders further down may still be writable.
                    if (disk := disk_of(self.away)) not in self._takes_gaps:
                        self._takes_gaps[disk] = takes_gaps(Path(f"{self.away}.gaps"))
                    if self._takes_gaps[disk]:
                        self.away.mkdir(0o700, exist_ok=True)
                        return self.away
        self.home.mkdir(0o700, parents=True, exist_ok=True)
        return self.home

    def files(self) -> dict[Path, os.stat_result]:
        found = {}
        for folder in (self.home, self.away):
            with suppress(OSError):
                for name in os.listdir(folder):
                    if re.fullmatch("[0-9a-f]{64}", name):
                        with suppress(FileNotFoundError):
                            found[folder / name] = (folder / name).lstat()
        return found

    def measure(self) -> None:
        self.bytes = sum(map(room_taken, self.files().values()))

    def bring_home(self, path: Path) -> None:
        """Moves a file out of the output folder, if there is room for it. Blocks."""
        with suppress(OSError):
            if self._fits_at_home(room_taken(path.stat())):
                self.home.mkdir(0o700, parents=True, exist_ok=True)
                copy_sparsely(path, self.home / path.name)
                path.unlink()

    def tidy(self) -> None:
        with suppress(OSError):
            self.away.rmdir()

    def _fits_at_home(self, size: int) -> bool:
        return size <= space_at(self.home, self._reserve).spare
