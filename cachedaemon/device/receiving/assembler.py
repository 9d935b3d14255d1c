"""Putting blocks together from cached cells, received cells and combinations.

A block is put together in memory while there is room, and otherwise in its file, reached through a
`Store`. Nothing here is trusted: a whole block goes on to be checked against the manifest.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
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
from cachedaemon.cells.masks import Numbers
from cachedaemon.coding import linear
from cachedaemon.device.receiving.block_memory import BlockMemory
from cachedaemon.kernels.sealing import Bytes
from cachedaemon.protocol.portions import Portions

Key = tuple[int, int]
"""A content's number, and a block."""
Cancel = Callable[[list[bytes], Numbers, Numbers, Numbers], list[bytes]]
"""See `canceller.py`."""
# Cells come in no order, and writing each to its file costs more than decrypting and hashing it.
MEMORY_BYTES = 64 * BLOCK_BYTES


class Store(Protocol):
    def cached_cell(self, number: int, block: int, cell: int) -> bytes | None: ...

    def cached_cells(self, number: int, block: int, mask: int) -> tuple[int, bytes]:
        """Those of `mask` that can be read, and their bytes end to end."""

    def prefetch(self, portions: Portions) -> None:
        """A hint that cached cells of this round's blocks will soon be read."""

    def canceller(self, portions: Portions) -> Cancel: ...

    def read(self, number: int, offset: int, length: int) -> bytes | None:
        """From the file being received, if there is one. It may come short, at the file's end."""

    def write(self, number: int, offset: int, data: Bytes) -> None: ...

    def note_arrival(self, number: int, block: int, length: int) -> None: ...


@dataclass(slots=True)
class Partial:
    length: int
    missing: int
    cached: int
    """The cells to take from the cache. Those neither cached nor missing have arrived."""
    combinations: dict[int, dict[int, int]] = field(default_factory=dict)
    """For each unsolved generation, the spool slot of each tag."""
    nearby: int = 0
    """The cells that neighbours are to bring, and that the origin is therefore not asked for."""
    memory: memoryview | None = None
    """The block so far. Without this, the cells that have arrived are in the file."""
    begun: bool = False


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
    def __init__(self, store: Store, spool: Spool, memory_bytes: int = MEMORY_BYTES) -> None:
        self.partials: dict[Key, Partial] = {}
        self.whole: list[Key] = []
        """Blocks that miss nothing any more. The owner checks them, and then calls `forget`."""
        self.prefetch, self.canceller = store.prefetch, store.canceller
        self._store, self._spool, self._memory = store, spool, BlockMemory(memory_bytes)

    def expect(self, key: Key, length: int, cached: int) -> Partial:
        self.forget(key)
        partial = self.partials[key] = Partial(length, all_cells(length) & ~cached, cached)
        if not partial.missing:
            self.whole.append(key)
        return partial

    def forget(self, key: Key) -> None:
        if partial := self.partials.pop(key, None):
            if partial.memory:
                self._memory.give_back(partial.memory)
            for slots in partial.combinations.values():
                self._spool.release(list(slots.values()))

    def needs(self, key: Key) -> int:
        """The fewest cells that would complete the block, but for those that neighbours bring."""
        partial = self.partials.get(key)
        if partial is None:
            return 0
        needed = partial.missing & ~partial.nearby
        for first, slots in partial.combinations.items():
            unknown = needed >> first & GENERATION_MASK
            needed ^= (unknown ^ linear.undetermined(unknown, list(slots))) << first
        return needed

    def known_cell(self, number: int, block: int, cell: int) -> bytes | None:
        if (data := self._store.cached_cell(number, block, cell)) is not None:
            return data
        partial = self.partials.get((number, block))
        if partial and (partial.missing | partial.cached) >> cell & 1:
            return None
        if partial and partial.memory:
            return bytes(partial.memory[cell * CELL_BYTES : (cell + 1) * CELL_BYTES])
        return self._store.read(number, block * BLOCK_BYTES + cell * CELL_BYTES, CELL_BYTES)

    def add_padded(self, key: Key, mask: int, cells: Bytes) -> int:
        """Takes the cells of `mask`, end to end and each of full length, unless they are known.
        Returns the bytes newly known."""
        partial = self.partials.get(key)
        if partial is None or not (new := partial.missing & mask):
            return 0
        if new != mask:
            places = (at * CELL_BYTES for at, cell in enumerate(bits(mask)) if new >> cell & 1)
            cells = b"".join(cells[at : at + CELL_BYTES] for at in places)
        size = mask_size(partial.length, new)
        self._put(key, partial, new, cells[:size])
        return size + self._mark(key, partial, new)

    def add_cells(self, key: Key, mask: int, data: bytes) -> None:
        """Takes the cells of `mask`, end to end, from a source that does not lose any."""
        partial = self.partials.get(key)
        if partial is None or not partial.missing:
            return
        self._put(key, partial, mask, data)
        self._mark(key, partial, mask)

    def add_combinations(self, key: Key, first: int, combinations: dict[int, bytes]) -> int:
        """They go by tag, for the generation that starts at `first`. Returns as `add_padded`."""
        partial = self.partials.get(key)
        if (
            not partial
            or first % GENERATION_CELLS
            or not partial.missing >> first & GENERATION_MASK
        ):
            return 0
        slots = partial.combinations.setdefault(first, {})
        with suppress(OSError):  # With no room for them, they are as good as lost.
            for tag, data in combinations.items():
                if tag not in slots and len(slots) < 2 * GENERATION_CELLS:
                    slots[tag] = self._spool.put(data[:CELL_BYTES])
        return self._solve(key, partial, first)

    def block(self, key: Key) -> bytearray | None:
        """A whole block's bytes. None if the cache has lost cells, which are then missing."""
        partial = self.partials[key]
        data, lost = self._gather(key, partial, 0, partial.length)
        partial.cached ^= lost
        partial.missing |= lost
        return None if lost else data

    def _put(self, key: Key, partial: Partial, mask: int, cells: Bytes) -> None:
        if not partial.begun:
            partial.memory = self._memory.take(partial.length)
        partial.begun = True
        self._store.note_arrival(*key, len(cells))
        if partial.memory:
            kernels.scatter(partial.memory, mask.to_bytes(MASK_BYTES, "little"), cells)
            return
        at = 0
        for first, last in runs(mask):
            run = cells[at : at + (last - first) * CELL_BYTES]
            self._store.write(key[0], key[1] * BLOCK_BYTES + first * CELL_BYTES, run)
            at += len(run)

    def _mark(self, key: Key, partial: Partial, written: int) -> int:
        """Returns the bytes that waiting combinations now give."""
        partial.missing &= ~written
        if not partial.missing:
            self._complete(key, partial)
        if not partial.combinations:
            return 0
        return sum(self._solve(key, partial, first) for first in list(partial.combinations))

    def _complete(self, key: Key, partial: Partial) -> None:
        while partial.combinations:
            self._spool.release(list(partial.combinations.popitem()[1].values()))
        self.whole.append(key)

    def _gather(self, key: Key, partial: Partial, first: int, length: int) -> tuple[bytearray, int]:
        """What is known of a stretch of the block, and the cached cells that could not be read."""
        start = first * CELL_BYTES
        if partial.memory:
            data = bytearray(partial.memory[start : start + length])
        else:
            written = partial.begun and self._store.read(
                key[0], key[1] * BLOCK_BYTES + start, length
            )
            data = bytearray((written or b"").ljust(length, b"\0"))
        if not (cached := partial.cached & all_cells(length) << first):
            return data, 0
        found, cells = self._store.cached_cells(*key, cached)
        kernels.scatter(data, (found >> first).to_bytes(MASK_BYTES, "little"), cells)
        return data, cached ^ found

    def _solve(self, key: Key, partial: Partial, first: int) -> int:
        slots = partial.combinations.get(first)
        unknown = partial.missing >> first & GENERATION_MASK
        if slots is None or len(slots) < unknown.bit_count():
            return 0
        length = min(GENERATION_BYTES, partial.length - first * CELL_BYTES)
        known, lost = self._gather(key, partial, first, length)
        partial.cached ^= lost
        partial.missing |= lost
        try:
            width = min(CELL_BYTES, length)
            combinations = [self._spool.get(slot, width) for slot in slots.values()]
            solved = linear.decode(known, unknown | lost >> first, list(slots), combinations)
        except OSError:
            self._spool.release(list(partial.combinations.pop(first).values()))
            return 0
        if solved is None:
            return 0
        self._spool.release(list(partial.combinations.pop(first).values()))
        self._put(key, partial, all_cells(length) << first, solved)
        partial.missing &= ~(GENERATION_MASK << first)
        partial.cached &= ~(GENERATION_MASK << first)
        if not partial.missing:
            self._complete(key, partial)
        return mask_size(length, unknown | lost >> first)
