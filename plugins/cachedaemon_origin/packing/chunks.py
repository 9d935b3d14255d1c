"""Finding where the bytes of one edition lie in another, by chunks that are cut by their content.

An insertion moves every later byte, but changes only the chunks around it. No I/O.
"""

import hashlib
import math
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pyfastcdc import FastCDC

Column = NDArray[np.int64]


def mean_for(size: int) -> int:
    """Smaller than the blocks of rsync, which also go by the square root of a file's size."""
    return max(512, 1 << int(math.log2(math.sqrt(size) / 4 + 1)))


@dataclass(frozen=True, eq=False)
class Chunks:
    mean: int
    hashes: Column
    lengths: Column

    @classmethod
    def of(cls, parts: Iterable[bytes], mean: int) -> Self:
        cutter, digests, lengths, rest = FastCDC(mean), bytearray(), array("q"), b""
        for part in parts:
            # The last chunk may end only because the part does, so it is cut again with the next.
            *whole, last = cutter.cut_buf(rest + part)
            for chunk in whole:
                digests += _digest(chunk.data)
                lengths.append(chunk.length)
            rest = bytes(last.data)
        digests += _digest(rest)
        lengths.append(len(rest))
        return cls(mean, np.frombuffer(digests, "<i8"), np.array(lengths, np.int64))

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        count = (len(data) - 4) // 12
        lengths = np.frombuffer(data, "<u4", count, 4 + 8 * count).astype(np.int64)
        return cls(
            int.from_bytes(data[:4], "little"), np.frombuffer(data, "<i8", count, 4), lengths
        )

    def pack(self) -> bytes:
        columns = self.hashes.tobytes() + self.lengths.astype("<u4").tobytes()
        return self.mean.to_bytes(4, "little") + columns

    @cached_property
    def starts(self) -> Column:
        return np.asarray(self.lengths.cumsum() - self.lengths)

    def find(self, others: "Chunks") -> tuple[Column, NDArray[np.bool_]]:
        """For each of `others`: the place of an equal chunk here or -1, and whether it is the only
        one."""
        hashes, firsts, counts = self._distinct
        at = hashes.searchsorted(others.hashes).clip(max=len(hashes) - 1)
        is_found = hashes[at] == others.hashes
        return np.where(is_found, firsts[at], -1), is_found & (counts[at] == 1)

    @cached_property
    def _distinct(self) -> tuple[Column, Column, Column]:
        hashes, firsts, counts = np.unique(self.hashes, return_index=True, return_counts=True)
        return hashes, firsts.astype(np.int64), counts.astype(np.int64)


def _digest(data: bytes | memoryview) -> bytes:
    return hashlib.sha256(data).digest()[:8]
