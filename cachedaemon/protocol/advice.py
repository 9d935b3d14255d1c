"""The origin's advice to a cache: a level and a coarse weight for each content.

Most contents are alike, so only those that differ from the usual are listed, and a device that has
earlier advice is sent only what has changed.
"""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from cachedaemon.cells.arrays import bincount
from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.errors import PeerError
from cachedaemon.protocol.encoding import decode, encode, pack_columns, unpack_columns
from cachedaemon.protocol.limits import MAX_FILES
from cachedaemon.protocol.messages import Count

Column = NDArray[np.uint32]

# A change may list every content that has left the table, and every one that has joined it.
_MAX_ROWS = 2 * MAX_FILES
MAX_ADVICE_BYTES = 13 * _MAX_ROWS
_TAG_BYTES = 8
_GRADES = 256
_MIDDLE_GRADE = 128
_GRADES_TO_DOUBLE = 4


class _Change(Struct, frozen=True, array_like=True):
    base: bytes
    level: Annotated[int, Meta(ge=0, le=FULL_LEVEL)]
    grade: Annotated[int, Meta(ge=0, lt=_GRADES)]
    table: bytes


class AdviceRequest(Struct, frozen=True, array_like=True):
    cache_size: Count
    shared: bool
    """Whether the device listens to a link, and so gains from coding."""
    have: Annotated[bytes, Meta(max_length=_TAG_BYTES)] = b""
    """The tag of the advice that it has."""
    knows_forms: bool = False


def grades_of(weights: NDArray[np.float64]) -> Column:
    """Weights on a coarse scale around their median, so that noise changes few. 0 is for none."""
    grades, wanted = np.zeros(len(weights), np.uint32), weights > 0
    if wanted.any():
        doublings = np.log2(weights[wanted])
        steps = np.rint(_GRADES_TO_DOUBLE * (doublings - np.sort(doublings)[len(doublings) // 2]))
        grades[wanted] = (steps + _MIDDLE_GRADE).clip(1, _GRADES - 1)
    return grades


def weights_of(grades: Column) -> NDArray[np.float64]:
    """They sum to 1, unless all are 0."""
    weights = np.exp2((grades.astype(float) - _MIDDLE_GRADE) / _GRADES_TO_DOUBLE) * (grades > 0)
    return np.asarray(weights / (weights.sum() or 1))


@dataclass(frozen=True, eq=False)
class Advice:
    level: int = 0
    grade: int = _MIDDLE_GRADE
    """With `level`, for every content that is not in the table."""
    table: Column = field(default_factory=lambda: np.zeros((3, 0), np.uint32))
    """Ascending content numbers, their levels, and their grades."""

    @classmethod
    def of(cls, numbers: Column, levels: NDArray[np.integer], grades: Column) -> Self:
        table = np.array([numbers, levels, grades], np.uint32)[:, np.argsort(numbers)]
        level, grade = divmod(int(bincount(table[1] * _GRADES + table[2]).argmax()), _GRADES)
        return cls(level, grade, table[:, (table[1] != level) | (table[2] != grade)])

    @property
    def even(self) -> bool:
        """All contents are alike, and the device takes the highest level that fits it."""
        return not self.table.size and self.grade > 0

    @cached_property
    def tag(self) -> bytes:
        parts = encode([self.level, self.grade]) + self.table.astype("<u4").tobytes()
        return hashlib.sha256(parts).digest()[:_TAG_BYTES]

    def at(self, numbers: Column) -> Column:
        """Two rows: the levels and the grades of these contents."""
        found = np.tile(np.array([[self.level], [self.grade]], np.uint32), len(numbers))
        if self.table.size:
            places = np.searchsorted(self.table[0], numbers).clip(max=self.table.shape[1] - 1)
            listed = self.table[0, places] == numbers
            found[:, listed] = self.table[1:, places[listed]]
        return found

    def pack(self, base: "Advice | None" = None) -> bytes:
        """As a change to `base`, if that is shorter."""
        whole = encode(_Change(b"", self.level, self.grade, pack_columns(*self.table)))
        if base is None:
            return whole
        numbers = np.union1d(self.table[0], base.table[0])
        new, old = self.at(numbers), Advice(self.level, self.grade, base.table).at(numbers)
        rows = np.vstack([numbers, new])[:, (new != old).any(axis=0)]
        change = encode(_Change(base.tag, self.level, self.grade, pack_columns(*rows)))
        return min(whole, change, key=len)

    def updated(self, packed: bytes) -> "Advice":
        change = decode(packed, _Change)
        if change.base not in (b"", self.tag):
            raise PeerError("its advice is a change to advice that we do not have")
        rows = unpack_columns(change.table, 3, _MAX_ROWS)
        numbers, levels, grades = rows
        if ((levels > FULL_LEVEL) | (grades >= _GRADES)).any() or (
            numbers[1:] <= numbers[:-1]
        ).any():
            raise PeerError("its advice is out of range or out of order")
        if change.base:
            rows = np.hstack([rows, self.table])
            rows = rows[:, np.unique(rows[0], return_index=True)[1]]
        rows = rows[:, (rows[1] != change.level) | (rows[2] != change.grade)]
        if rows.shape[1] > MAX_FILES:
            raise PeerError(f"its advice lists more than {MAX_FILES} contents")
        return Advice(change.level, change.grade, rows)
