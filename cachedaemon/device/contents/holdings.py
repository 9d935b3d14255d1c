"""The size and the level of each content in a cache. There may be a million, so they are packed."""

import struct
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.device.contents.cache_layout import Layout

_LEVELS = FULL_LEVEL + 1
_RECORD = struct.Struct("<32sQ")
"""A content's id, and its size and level as one number."""
_BUCKETS = 4096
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
    """A bucket is replaced and never altered, so a walk or a thread may overlap any change."""

    def __init__(self, seed: int) -> None:
        self._seed, self._count = seed, 0
        self._buckets = [b""] * _BUCKETS

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[bytes]:
        return (
            content
            for bucket in filter(None, self._buckets)
            for content, _ in _RECORD.iter_unpack(bucket)
        )

    def __getitem__(self, content: bytes) -> Holding:
        if (packed := self._packed(content)) is None:
            raise KeyError(content)
        return Holding(self._seed, content, *divmod(packed, _LEVELS))

    def level(self, content: bytes) -> int:
        return (self._packed(content) or 0) % _LEVELS

    def set(self, content: bytes, size: int, level: int) -> None:
        self._replace(content, _RECORD.pack(content, size * _LEVELS + level))

    def remove(self, content: bytes) -> None:
        self._replace(content, b"")

    def _packed(self, content: bytes) -> int | None:
        bucket = self._buckets[hash(content) % _BUCKETS]
        at = _place(bucket, content)
        return None if at < 0 else int(_RECORD.unpack_from(bucket, at)[1])

    def _replace(self, content: bytes, record: bytes) -> None:
        rest = self._buckets[index := hash(content) % _BUCKETS]
        if (at := _place(rest, content)) >= 0:
            rest = rest[:at] + rest[at + _RECORD.size :]
            self._count -= 1
        self._buckets[index] = rest + record
        if record:
            self._count += 1


def _place(bucket: bytes, content: bytes) -> int:
    """Where its record starts, or -1."""
    at = bucket.find(content)
    while at > 0 and at % _RECORD.size:
        at = bucket.find(content, at + 1)
    return at
