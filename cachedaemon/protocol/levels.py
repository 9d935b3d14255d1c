"""A level for each content: with the seed, all that an origin needs to know of a cache."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.errors import PeerError
from cachedaemon.protocol.encoding import pack_columns, unpack_columns
from cachedaemon.protocol.limits import MAX_FILES


@dataclass(frozen=True, eq=False)
class Levels:
    """`numbers` ascend. A content that is not listed is at level 0."""

    numbers: NDArray[np.uint32] = field(default_factory=lambda: np.zeros(0, np.uint32))
    values: NDArray[np.uint16] = field(default_factory=lambda: np.zeros(0, np.uint16))

    @classmethod
    def of(cls, levels: Mapping[int, int]) -> Self:
        numbers = sorted(levels)
        return cls(np.array(numbers, np.uint32), np.array([levels[n] for n in numbers], np.uint16))

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        numbers, values = unpack_columns(data, 2, MAX_FILES)
        if (values > FULL_LEVEL).any() or (numbers[1:] <= numbers[:-1]).any():
            raise PeerError("levels are out of range or out of order")
        return cls(numbers.copy(), values.astype(np.uint16))

    def pack(self) -> bytes:
        return pack_columns(self.numbers, self.values)

    def at(self, numbers: ArrayLike) -> NDArray[np.uint16]:
        asked = np.asarray(numbers, np.uint32)
        if not len(self.numbers):
            return np.zeros(asked.shape, np.uint16)
        places = np.searchsorted(self.numbers, asked).clip(max=len(self.numbers) - 1)
        return np.where(self.numbers[places] == asked, self.values[places], np.uint16(0))

    def updated(self, changes: "Levels", known: NDArray[np.uint32]) -> "Levels":
        """With `changes` applied, and without the contents that are not in `known`."""
        numbers, first = np.unique(np.append(changes.numbers, self.numbers), return_index=True)
        values = np.append(changes.values, self.values)[first]
        keep = (values > 0) & np.isin(numbers, known)
        return Levels(numbers[keep], values[keep])
