"""Changing the cache's seed. What it held stays as the former cache, for fills to take cells from.

The two together keep within the cache size. A crash midway loses at worst the former cells.
"""

import shutil
from collections.abc import Iterable
from contextlib import suppress

from sqlite_utils import Database

from cachedaemon.device.contents.cache import Cache
from cachedaemon.device.store.database import change_seed
from cachedaemon.protocol.contents import Content


class FormerCache:
    def __init__(self, cache: Cache, db: Database, cache_size: int) -> None:
        self._current, self._db, self._cache_size = cache, db, cache_size
        self.cache = Cache(cache.folder.with_name("former-cache"), db, cache.seed, "former")

    @property
    def size(self) -> int:
        return self.cache.bytes

    def close(self) -> None:
        self.cache.close()

    def change_seed(self, seed: int) -> None:
        """The origin must then be told, on a new connection."""
        change_seed(self._db, self._current.seed, seed)
        with suppress(OSError):
            shutil.rmtree(self.cache.folder, ignore_errors=True)
            self._current.folder.rename(self.cache.folder)
        self._current.load()
        self.cache.load()

    def drop(self, contents: Iterable[Content]) -> None:
        self.cache.lower({c.id: 0 for c in contents if c.id in self.cache.holdings})

    def keep_only(self, contents: Iterable[Content]) -> None:
        if self.cache.holdings:
            self.cache.lower(
                dict.fromkeys(self.cache.holdings.keys() - {c.id for c in contents}, 0)
            )

    def make_room(self, size: int, turns: Iterable[Content] = ()) -> None:
        """So that the cache can grow by `size`. The last of `turns` gives way first."""
        short = self.size and self._current.bytes + self.size + size - self._cache_size
        if short <= 0:
            return
        holdings, levels = self.cache.holdings, {}
        in_turn = [content.id for content in turns if content.id in holdings]
        for content in [*holdings.keys() - set(in_turn), *reversed(in_turn)]:
            held = holdings[content]
            level, before = held.level, held.layout.content_bytes(held.level)
            while level and before - held.layout.content_bytes(level) < short:
                level -= 1
            levels[content] = level
            if (short := short - before + held.layout.content_bytes(level)) <= 0:
                break
        self.cache.lower(levels)
