"""A mapping that never changes, and whose next version is made without copying it. No I/O."""

from collections.abc import ItemsView, Iterator, Mapping, ValuesView
from functools import cached_property
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Snapshot(Mapping[K, V]):
    """Versions share one large dict, and each has a small one of edits. None marks a removal."""

    def __init__(self, shared: dict[K, V], edits: dict[K, V | None], length: int) -> None:
        self._shared, self._edits, self._length = shared, edits, length

    @cached_property
    def merged(self) -> dict[K, V]:
        merged = self._shared.copy()
        for key, value in self._edits.items():
            if value is None:
                merged.pop(key, None)
            else:
                merged[key] = value
        return merged

    def __getitem__(self, key: K) -> V:
        if (value := self._edits.get(key, self._shared.get(key))) is None:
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
    length = len(old) + sum((value is not None) - (key in old) for key, value in edits.items())
    if type(old) is Snapshot:
        new = Snapshot(old._shared, old._edits | edits, length)
    else:
        new = Snapshot(old if type(old) is dict else dict(old), edits, length)
    # Merging copies the large dict. At the square root, that costs as much as copying the edits.
    return new.merged if len(new._edits) ** 2 > length else new
