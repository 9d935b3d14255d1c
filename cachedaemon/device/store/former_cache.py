"""Changing the cache's seed. What it held stays as the former cache, for fills to take cells from.

The two together keep within the cache size. A crash midway loses at worst the former cells.
"""

import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from sqlite_utils import Database

from cachedaemon.device.store.cache import Cache
from cachedaemon.device.store.database import change_seed
from cachedaemon.protocol.manifest import Content


class FormerCache:
    def __init__(self, cache: Cache, folder: Path, db: Database, cache_size: int) -> None:
        """`folder` is that of `cache`."""
        self._cache, self._db, self._cache_size = cache, db, cache_size
        self._folder, self._former_folder = folder, folder.with_name("former-cache")
        self._former = Cache(self._former_folder, db, cache.seed, "former")
        self.cells = self._former.cells

    @property
    def size(self) -> int:
        return self._former.bytes

    def close(self) -> None:
        self._former.close()

    def change_seed(self, seed: int) -> None:
        """The origin must then be told, on a new connection."""
        change_seed(self._db, self._cache.seed, seed)
        with suppress(OSError):
            shutil.rmtree(self._former_folder, ignore_errors=True)
            self._folder.rename(self._former_folder)
        self._cache.load()
        self._former.load()

    def drop(self, contents: Iterable[Content]) -> None:
        self._former.lower({c.id: 0 for c in contents if c.id in self._former.holdings})

    def keep_only(self, contents: Iterable[Content]) -> None:
        if self._former.holdings:
            self._former.lower(
                dict.fromkeys(self._former.holdings.keys() - {c.id for c in contents}, 0)
            )

    def make_room(self, size: int, turns: Iterable[Content] = ()) -> None:
        """So that the cache can grow by `size`. The last of `turns` gives way first."""
        short = self.size and self._cache.bytes + self.size + size - self._cache_size
        if short <= 0:
            return
        holdings, levels = self._former.holdings, {}
        in_turn = [content.id for content in turns if content.id in holdings]
        for content in [*holdings.keys() - set(in_turn), *reversed(in_turn)]:
            held = holdings[content]
            level, before = held.level, held.layout.content_bytes(held.level)
            while level and before - held.layout.content_bytes(level) < short:
                level -= 1
            levels[content] = level
            if (short := short - before + held.layout.content_bytes(level)) <= 0:
                break
        self._former.lower(levels)
