"""The size and the level of each content in a cache. There may be a million, so they are packed."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.device.store.cache_layout import Layout

_LEVELS = FULL_LEVEL + 1
_layout = lru_cache(maxsize=1024)(Layout)


class Holding(NamedTuple):
    seed: int
    content: bytes
    size: int
    level: int

    @property
    def layout(self) -> Layout:
        return _layout(self.seed, self.content, self.size)


class Holdings(Mapping[bytes, Holding]):
    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._packed: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self._packed)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._packed)

    def __contains__(self, content: object) -> bool:
        return content in self._packed

    def __getitem__(self, content: bytes) -> Holding:
        return Holding(self._seed, content, *divmod(self._packed[content], _LEVELS))

    def level(self, content: bytes) -> int:
        return self._packed.get(content, 0) % _LEVELS

    def set(self, content: bytes, size: int, level: int) -> None:
        self._packed[content] = size * _LEVELS + level

    def remove(self, content: bytes) -> None:
        del self._packed[content]
