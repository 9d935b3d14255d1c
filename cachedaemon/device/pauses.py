"""Which of the device's own activities are paused. A pause lasts until `resume`."""

from pathlib import Path

import msgspec

from cachedaemon.host.failures import describe
from cachedaemon.host.storage.state_file import StateFile
from cachedaemon.host.troubles import Troubles

SYNC, FILL = "sync", "fill"


class _Saved(msgspec.Struct):
    paused: list[str] = []


class Pauses:
    def __init__(self, state: Path, troubles: Troubles) -> None:
        self._file = StateFile(state / "pauses.json", if_damaged="syncing and filling go on")
        self._paused = set((self._file.load_record(_Saved) or _Saved()).paused)
        self._troubles = troubles

    def __contains__(self, activity: str) -> bool:
        return activity in self._paused

    def note(self, activity: str, paused: bool) -> None:
        self._paused = self._paused | {activity} if paused else self._paused - {activity}
        trouble = None
        try:
            self._file.save_record(_Saved(sorted(self._paused)))
        except OSError as error:
            trouble = f"a restart would forget the last pause or resume: {describe(error)}"
        self._troubles.set("pauses", trouble)
