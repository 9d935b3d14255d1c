"""Putting a download's blocks together from cached cells, received cells and combinations.

A block is put together in memory while there is room, and otherwise in its file. Nothing here is
trusted: a whole block goes on to be checked against the manifest.
"""

from contextlib import suppress
from typing import IO, Protocol

from cachedaemon import kernels
from cachedaemon.cells.geometry import (
    BLOCK_BYTES,
    CELL_BYTES,
    GENERATION_BYTES,
    GENERATION_CELLS,
    GENERATION_MASK,
    MASK_BYTES,
    all_cells,
    bits,
    mask_size,
    runs,
)
from cachedaemon.coding import linear
from cachedaemon.device.contents.block_memory import BlockMemory
from cachedaemon.device.contents.want import Want
from cachedaemon.kernels.sealing import Bytes
from cachedaemon.protocol.contents import Content

# Cells come in no order, and writing each to its file costs more than decrypting and hashing it.
MEMORY_BYTES = 64 * BLOCK_BYTES


class CachedCells(Protocol):
    """What downloads use of `Cache`."""

    def level(self, content: bytes) -> int: ...

    def mask(self, content: Content, block: int, level: int) -> int: ...

    def cells(self, content: bytes, block: int, mask: int) -> tuple[int, bytes]: ...

    def compare(self, content: bytes, block: int, verified: bytes | bytearray) -> None: ...


class Spool:
    """Room for combinations that cannot be solved yet. Under loss there can be a file's worth."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._free: list[int] = []
        self._slots = 0

    def put(self, combination: bytes) -> int:
        slot = self._free[-1] if self._free else self._slots
        self._file.seek(slot * CELL_BYTES)
        self._file.write(combination)
        if self._free:
            self._free.pop()
        else:
            self._slots += 1
        return slot

    def get(self, slot: int, width: int) -> bytes:
        self._file.seek(slot * CELL_BYTES)
        return self._file.read(width).ljust(width, b"\0")

    def release(self, slots: list[int]) -> None:
        self._free += slots


class Assembler:
    def __init__(self, cache: CachedCells, spool: Spool, memory_bytes: int = MEMORY_BYTES) -> None:
        self._cache, self._spool, self._memory = cache, spool, BlockMemory(memory_bytes)

    def release(self, want: Want) -> None:
        if want.memory:
            self._memory.give_back(want.memory)
            want.memory = None
        for first in list(want.combinations):
            self._drop_combinations(want, first)

    def add(self, want: Want, mask: int, cells: Bytes) -> int:
        """Takes missing cells, end to end. Returns the bytes newly known."""
        self._put(want, mask, cells)
        want.missing &= ~mask
        return len(cells) + sum(self._solve(want, first) for first in list(want.combinations))

    def add_combinations(self, want: Want, first: int, combinations: dict[int, bytes]) -> int:
        """Returns the bytes newly known."""
        if first % GENERATION_CELLS or not want.missing >> first & GENERATION_MASK:
            return 0
        slots = want.combinations.setdefault(first, {})
        with suppress(OSError):  # With no room for them, they are as good as lost.
            for tag, data in combinations.items():
                if tag not in slots and len(slots) < 2 * GENERATION_CELLS:
                    slots[tag] = self._spool.put(data[:CELL_BYTES])
        return self._solve(want, first)

    def block(self, want: Want) -> bytearray | None:
        """A whole block's bytes. None if the cache has lost cells, which are then missing."""
        data = self._gather(want, 0, want.length)
        return None if want.missing else data

    def _put(self, want: Want, mask: int, cells: Bytes) -> None:
        assert want.file
        if not want.begun:
            want.memory = self._memory.take(want.length)
        want.begun = True
        want.file.note_arrival(want.block, len(cells))
        if want.memory:
            kernels.scatter(want.memory, mask.to_bytes(MASK_BYTES, "little"), cells)
            return
        at = 0
        for first, last in runs(mask):
            run = cells[at : at + (last - first) * CELL_BYTES]
            want.file.write(want.block * BLOCK_BYTES + first * CELL_BYTES, run)
            at += len(run)

    def _gather(self, want: Want, first: int, length: int) -> bytearray:
        """What is known of a stretch of the block. Cached cells that are lost become missing."""
        start = first * CELL_BYTES
        if want.memory:
            data = bytearray(want.memory[start : start + length])
        elif want.begun and want.file:
            written = want.file.read(want.block * BLOCK_BYTES + start, length) or b""
            data = bytearray(written.ljust(length, b"\0"))
        else:
            data = bytearray(length)
        if cached := want.cached & all_cells(length) << first:
            found, cells = self._cache.cells(want.content.id, want.block, cached)
            kernels.scatter(data, (found >> first).to_bytes(MASK_BYTES, "little"), cells)
            want.cached ^= cached ^ found
            want.missing |= cached ^ found
        return data

    def _solve(self, want: Want, first: int) -> int:
        slots, unknown = want.combinations[first], want.missing >> first & GENERATION_MASK
        if not unknown:
            self._drop_combinations(want, first)
        if not unknown or len(slots) < unknown.bit_count():
            return 0
        length = min(GENERATION_BYTES, want.length - first * CELL_BYTES)
        known = self._gather(want, first, length)
        unknown = want.missing >> first & GENERATION_MASK
        try:
            width = min(CELL_BYTES, length)
            combinations = [self._spool.get(slot, width) for slot in slots.values()]
        except OSError:
            self._drop_combinations(want, first)
            return 0
        if (solved := linear.decode(known, unknown, list(slots), combinations)) is None:
            return 0
        self._drop_combinations(want, first)
        self._put(want, all_cells(length) << first, solved)
        want.missing &= ~(GENERATION_MASK << first)
        return mask_size(length, unknown)

    def _drop_combinations(self, want: Want, first: int) -> None:
        self._spool.release(list(want.combinations.pop(first).values()))


def fewest_needed(want: Want, cells: int) -> int:
    """The fewest of `cells` that would give all of them, with the combinations that have come."""
    needed = want.missing & cells
    for first, slots in want.combinations.items():
        unknown = needed >> first & GENERATION_MASK
        needed ^= (unknown ^ linear.undetermined(unknown, list(slots))) << first
    return needed


def received_cell(want: Want, cell: int) -> bytes | None:
    if (want.missing | want.cached) >> cell & 1 or not want.file:
        return None
    if want.memory:
        return bytes(want.memory[cell * CELL_BYTES : (cell + 1) * CELL_BYTES])
    return want.file.read(want.block * BLOCK_BYTES + cell * CELL_BYTES, CELL_BYTES)


def only_cells(cells: Bytes, mask: int, chosen: int) -> Bytes:
    """Of the cells of `mask`, end to end, those that are `chosen`."""
    if chosen == mask:
        return cells
    starts = (at * CELL_BYTES for at, cell in enumerate(bits(mask)) if chosen >> cell & 1)
    return b"".join(cells[start : start + CELL_BYTES] for start in starts)
