"""When a changed file of a folder may be published.

A file is whole once it has been still for a while, or when it was renamed into place. It then waits
for the finished files that were written before it or with it, since it may be their index.
"""

import math
import re
import time
from collections.abc import Callable, Collection, Set
from typing import NamedTuple
from urllib.parse import unquote

from cachedaemon_origin.source import Item

TOGETHER_SECONDS = 0.3
"""Changes that are this close count as made together, whatever their order."""
_INDEX_BYTES = 1 << 20
# A path that is replaced again within this time has used up its wait, or it would never be seen.
_LIVE_SECONDS = 15.0


class Edit(NamedTuple):
    item: Item
    time: float
    """The file's change time, by its disk's clock."""


class Settling:
    def __init__(
        self, settle: float, is_open: Callable[[Item], bool], read: Callable[[Item], bytes]
    ) -> None:
        self._settle, self._is_open, self._read = settle, is_open, read
        self._first_seen: dict[str, float] = {}
        self._waits: dict[str, tuple[float, float]] = {}
        """When each path first and last waited for others."""

    def unready(self, edits: Collection[Edit], renamed: Set[str]) -> set[str]:
        """Of all the files that have changed, those that must wait."""
        now = time.monotonic()
        young = self._young([edit for edit in edits if edit.item.path not in renamed], now)
        # A live playlist is replaced sooner than its segments settle, so it vouches for them.
        for index in edits:
            if young and index.item.path in renamed and index.item.size <= _INDEX_BYTES:
                names = _names_in(self._read(index.item))
                young = [e for e in young if e.time > index.time or _name(e.item) not in names]
        young.sort(key=lambda edit: edit.time)
        earliest = next((edit.time for edit in young if not self._is_open(edit.item)), math.inf)
        unready = {edit.item.path for edit in young}
        self._waits = {p: wait for p, wait in self._waits.items() if now < wait[1] + _LIVE_SECONDS}
        for item, changed_at in edits:
            if item.path not in unready and changed_at >= earliest - TOGETHER_SECONDS:
                first, _ = self._waits.get(item.path, (now, now))
                self._waits[item.path] = first, now
                if now < first + self._settle + 1:
                    unready.add(item.path)
        if not young:
            self._waits = {p: w for p, w in self._waits.items() if w[1] > w[0] + self._settle + 1}
        return unready

    def _young(self, edits: list[Edit], now: float) -> list[Edit]:
        # Our own clock counts too, since the disk's may run ahead.
        young = [edit for edit in edits if time.time() - edit.time < self._settle]
        self._first_seen = {e.item.stamp: self._first_seen.get(e.item.stamp, now) for e in young}
        return [e for e in young if now - self._first_seen[e.item.stamp] < self._settle]


def _name(item: Item) -> str:
    return item.path.rpartition("/")[2]


def _names_in(index: bytes) -> set[str]:
    return set(map(unquote, re.split(r"""[\s/"'<>,=?]+""", index.decode(errors="replace"))))
