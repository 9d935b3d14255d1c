"""The contents that were fetched and then could not be kept, so that it does not happen again.

The next try starts with a rehearsal on the disk. If that passes and the bytes are lost all the
same, syncing leaves the content alone for longer each time. A person may always try at once.
"""

import time
from pathlib import Path
from typing import NamedTuple

from cachetools import LRUCache

from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.files.fitting import rehearse
from cachedaemon.errors import UserError
from cachedaemon.host.failures import describe
from cachedaemon.host.tasks import in_thread

_REMEMBERED = 100_000
_FIRST_REST_HOURS, _LONGEST_REST_HOURS = 1, 7 * 24


class _Setback(NamedTuple):
    cause: str
    at: float
    rest_hours: int


class Setbacks:
    def __init__(self) -> None:
        self._known: LRUCache[bytes, _Setback] = LRUCache(_REMEMBERED)

    def note(self, content: bytes, error: OSError) -> None:
        hours = 0
        if last := self._known.get(content):
            hours = min(2 * last.rest_hours or _FIRST_REST_HOURS, _LONGEST_REST_HOURS)
        self._known[content] = _Setback(describe(error), time.monotonic(), hours)

    def forget(self, content: bytes) -> None:
        self._known.pop(content, None)

    async def check(self, transfer: Transfer, needs: dict[Path, int], by_user: bool) -> None:
        """Raises if fetching would be in vain. `needs` are the bytes to write in each folder."""
        if not (last := self._known.get(transfer.content.id)):
            return
        if not by_user and time.monotonic() < last.at + 3600 * last.rest_hours:
            raise UserError(
                f"{last.cause}; it has failed again and again, so it rests for "
                f"{last.rest_hours} h, unless you `cachedaemon get` it"
            )
        for folder, size in needs.items():
            await in_thread(rehearse, folder, size)
