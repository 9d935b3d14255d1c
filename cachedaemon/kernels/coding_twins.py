"""A short Python twin of each C kernel that `coding` uses.

A twin takes the same arguments as its kernel and returns the same bytes. It is the kernel's test
oracle, and what runs where the extension could not be built. Arrays cross this boundary as flat
buffers in the machine's byte order, so that the extension needs nothing from NumPy.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from cachedaemon.cells.geometry import (
    CELL_BYTES,
    GENERATION_CELLS,
    MASK_BYTES,
    bits,
    runs,
)
from cachedaemon.kernels.cover_twin import cover
from cachedaemon.kernels.shuffle_twins import (
    WORD,
    Bytes,
    block_ranks,
    deck_table,
    draws,
    held_cells,
    holders,
)

__all__ = ["Bytes", "block_ranks", "cover", "deck_table", "held_cells", "holders"]


def xor(parts: Sequence[Bytes], /) -> bytes:
    total = longest = 0
    for part in parts:
        total ^= int.from_bytes(part, "little")
        longest = max(longest, memoryview(part).nbytes)
    return total.to_bytes(longest, "little")


def _products() -> NDArray[np.uint8]:
    """The multiplication table of GF(256) modulo 0x11d."""
    table = np.zeros((256, 256), np.uint8)
    doubled = np.arange(256)
    for bit in range(8):
        table[np.arange(256) >> bit & 1 == 1] ^= doubled.astype(np.uint8)
        doubled = doubled << 1 ^ (doubled >> 7) * 0x11D
    return table


_PRODUCT = _products()
_INVERSE = (_PRODUCT == 1).argmax(axis=1)
# bytes.translate multiplies a whole cell several times faster than NumPy's indexing does.
_TIMES = [row.tobytes() for row in _PRODUCT]


def coefficients(tag: int, /) -> bytes:
    return bytes(1 + (draw * 255 >> 16) for draw in islice(draws(tag), GENERATION_CELLS))


def _split(data: Bytes, width: int) -> list[bytes]:
    """The cells of a generation, the last one padded."""
    data = bytes(data)
    if not 0 < width <= len(data) <= width * GENERATION_CELLS:
        raise ValueError("a generation is 1 to 64 cells")
    return [data[at : at + width].ljust(width, b"\0") for at in range(0, len(data), width)]


def _combine(row: bytes, cells: list[bytes]) -> bytes:
    terms = b"".join(
        cell.translate(_TIMES[factor]) for factor, cell in zip(row, cells, strict=False)
    )
    return bytes(np.bitwise_xor.reduce(np.frombuffer(terms, np.uint8).reshape(len(cells), -1)))


def _eliminate(unknown: int, tags: Sequence[int]) -> tuple[dict[int, int], NDArray[np.uint8]]:
    """Gauss-Jordan elimination that trades unknown cells, one by one, for combinations.

    Returns which combination took the place of each cell, and for each such cell the row that
    gives it back from the generation with those trades made.
    """
    if not 0 <= unknown <= WORD:
        raise OverflowError("a mask must fit in 64 bits")
    traded: dict[int, int] = {}
    rows = np.zeros((GENERATION_CELLS, GENERATION_CELLS), np.uint8)
    for number, given in enumerate([coefficients(tag) for tag in tags]):
        if not unknown:
            break
        done = list(traded)
        row = np.frombuffer(given, np.uint8).copy()
        substituted = np.bitwise_xor.reduce(_PRODUCT[row[done, None], rows[done]])
        row[done] = 0
        row ^= substituted
        pivot = next((cell for cell in bits(unknown) if row[cell]), None)
        if pivot is None:
            continue
        inverse, row[pivot] = _INVERSE[row[pivot]], 1
        rows[pivot] = _PRODUCT[inverse, row]
        factors, rows[done, pivot] = rows[done, pivot], 0
        rows[done] ^= _PRODUCT[factors[:, None], rows[pivot]]
        traded[pivot] = number
        unknown ^= 1 << pivot
    return traded, rows


def encode(data: Bytes, width: int, tags: Sequence[int], /) -> list[bytes]:
    cells = _split(data, width)
    return [_combine(coefficients(tag), cells) for tag in tags]


def undetermined(unknown: int, tags: Sequence[int], /) -> int:
    traded, _ = _eliminate(unknown, tags)
    return unknown - sum(1 << cell for cell in traded)


def decode(
    data: Bytes, width: int, unknown: int, tags: Sequence[int], combinations: Sequence[Bytes], /
) -> bytes | None:
    cells = _split(data, width)
    if len(tags) != len(combinations) or any(len(each) != width for each in combinations):
        raise ValueError("expected one combination, a cell wide, for each tag")
    unknown &= (1 << len(cells)) - 1
    traded, rows = _eliminate(unknown, tags)
    if len(traded) < unknown.bit_count():
        return None
    sources = [
        bytes(combinations[traded[at]]) if at in traded else cell for at, cell in enumerate(cells)
    ]
    for at in traded:
        cells[at] = _combine(rows[at].tobytes(), sources)
    return b"".join(cells)[: len(data)]


def scatter(block: bytearray | memoryview, mask: bytes, cells: Bytes, /) -> None:
    taken = 0
    for first, last in runs(int.from_bytes(mask[:MASK_BYTES], "little")):
        start = first * CELL_BYTES
        run = cells[taken : taken + max(0, min(last * CELL_BYTES, len(block)) - start)]
        block[start : start + len(run)] = run
        taken += len(run)
