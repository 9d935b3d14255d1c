"""A mapping that never changes, and whose next version is made without copying it. No I/O."""

from collections.abc import ItemsView, Iterator, Mapping, ValuesView
from functools import cached_property
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Snapshot(Mapping[K, V]):
    """Versions share one large mapping, and each has a few edits. None marks a removal."""

    def __init__(self, shared: Mapping[K, V], edits: dict[K, V | None], length: int) -> None:
        self.shared, self.edits, self._length = shared, edits, length

    @cached_property
    def merged(self) -> dict[K, V]:
        return _merged(self.shared, self.edits)

    def __getitem__(self, key: K) -> V:
        if (value := self.edits.get(key, self.shared.get(key))) is None:
            raise KeyError(key)
        return value

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[K]:
        return iter(self.merged)

    def values(self) -> ValuesView[V]:
        return self.merged.values()

    def items(self) -> ItemsView[K, V]:
        return self.merged.items()


def edited(old: Mapping[K, V], edits: dict[K, V | None]) -> Mapping[K, V]:
    """`old` with these keys set, or removed where the value is None."""
    shared, all_edits = (old.shared, old.edits | edits) if type(old) is Snapshot else (old, edits)
    # Each version copies the edits, and a merge copies everything. The square root balances them.
    if len(all_edits) ** 2 > len(shared):
        return _merged(shared, all_edits)
    added = sum(value is not None for value in edits.values()) - sum(key in old for key in edits)
    return Snapshot(shared, all_edits, len(old) + added)


def plain(mapping: Mapping[K, V]) -> Mapping[K, V]:
    """The same, in the form that is quickest for many look-ups."""
    return mapping.merged if type(mapping) is Snapshot else mapping


def _merged(shared: Mapping[K, V], edits: dict[K, V | None]) -> dict[K, V]:
    merged = dict(shared)
    for key, value in edits.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = value
    return merged
