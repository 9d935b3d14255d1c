"""The twins of the two shuffles, `native/draws.c` and `native/decks.c`.

A seed comes with its deck's table, which is empty in scheme 1.
"""

import struct
from collections.abc import Iterator, Sequence
from itertools import count, islice
from typing import TypeAlias

import numpy as np

from cachedaemon.cells.geometry import (
    BLOCK_CELLS,
    FULL_LEVEL,
    GENERATION_CELLS,
    MASK_BYTES,
    MAX_SEATS,
    MAX_SLOTS,
    bits,
)

Bytes: TypeAlias = bytes | bytearray | memoryview

CONTENT_BYTES = 32
WORD = (1 << 64) - 1
_STEP = 0x9E3779B97F4A7C15
_DECK_BLOCKS = 64
_STEERED_LAYERS, _SMALL_DECK, _LARGE_DECK_LAYERS, _TALLY_BITS = 8, 24, 6, 20


def _mix(word: int) -> int:
    """The output function of SplitMix64."""
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & WORD
    word = (word ^ word >> 27) * 0x94D049BB133111EB & WORD
    return word ^ word >> 31


def draws(*key: int) -> Iterator[int]:
    """The endless stream of 16-bit numbers that belongs to a key of 64-bit words."""
    if not all(0 <= word <= WORD for word in key):
        raise OverflowError("a seed, block number or tag must fit in 64 bits")
    state = 0
    for word in key:
        state = _mix((state ^ int(word)) + _STEP & WORD)
    words = (_mix(state + step * _STEP & WORD) for step in count(1))
    return (word >> shift & 0xFFFF for word in words for shift in (0, 16, 32, 48))


def _deal(seed: int, content: Bytes, block: int, level: int) -> list[int]:
    """The cells of ranks 0 to `level` - 1, in that order."""
    if len(content) != CONTENT_BYTES:
        raise ValueError("a content id is 32 bytes")
    if not 0 <= level <= FULL_LEVEL:
        raise ValueError("a level is 0 to 256")
    deck = list(range(BLOCK_CELLS))
    dealt = []
    for rank, draw in enumerate(islice(draws(seed, *struct.unpack("<4Q", content), block), level)):
        turn, quarter = divmod(rank, 4)
        top = quarter * GENERATION_CELLS + turn
        pick = top + (draw * (GENERATION_CELLS - turn) >> 16)
        dealt.append(deck[pick])
        deck[pick] = deck[top]
    return dealt


def _shuffled(stream: Iterator[int], size: int) -> list[int]:
    order = list(range(size))
    for at, draw in enumerate(islice(stream, size)):
        other = draw * (at + 1) >> 16
        order[at], order[other] = order[other], at
    return order


def _choose(choices: int, draw: int, held: int, tallies: bytearray | None) -> int:
    """Of `choices`, counting round from a random one, the first that makes the rarest set."""
    slots = list(bits(choices))
    start = draw * len(slots) >> 16
    if tallies is None:
        return slots[start]
    least, best, place = 256, 0, 0
    for slot in slots[start:] + slots[:start]:
        at = ((held | 1 << slot) * _STEP & WORD) >> 64 - _TALLY_BITS
        if tallies[at] < least:
            least, best, place = tallies[at], slot, at
    tallies[place] = min(least + 1, 255)
    return best


def _deal_generation(
    stream: Iterator[int], slots: int, quarter: int, tallies: bytearray
) -> list[list[int]]:
    """Each slot's cells, in the order in which it takes them."""
    taken: list[list[int]] = [[] for _ in range(slots)]
    held, everyone = [0] * GENERATION_CELLS, (1 << slots) - 1
    turn_order = sorted(_shuffled(stream, slots), key=lambda slot: (quarter + slot) % 4)
    for layer in range(slots if slots <= _SMALL_DECK else _LARGE_DECK_LAYERS):
        total = GENERATION_CELLS * (layer + 1) + slots - 1
        due = {slot: (total - at) // slots for at, slot in enumerate(turn_order)}
        behind = sum(1 << slot for slot in due if len(taken[slot]) < due[slot])
        steering = tallies if layer < _STEERED_LAYERS else None
        for cell in _shuffled(stream, GENERATION_CELLS):
            lacking = everyone & ~held[cell]
            slot = _choose(lacking & behind or lacking, next(stream), held[cell], steering)
            held[cell] |= 1 << slot
            taken[slot].append(cell)
            if len(taken[slot]) >= due[slot]:
                behind &= ~(1 << slot)
    for slot in range(slots if slots > _SMALL_DECK else 0):
        taken[slot] += (c for c in _shuffled(stream, GENERATION_CELLS) if not held[c] >> slot & 1)
    return taken


def deck_table(slots: int, /) -> bytes:
    if not 1 <= slots <= MAX_SLOTS:
        raise ValueError("a deck has 1 to 64 slots")
    table = np.zeros((_DECK_BLOCKS, slots, BLOCK_CELLS), np.uint8)
    stream, tallies = draws(slots), bytearray(1 << _TALLY_BITS)
    for rows in table:
        for quarter in range(4):
            for slot, cells in enumerate(_deal_generation(stream, slots, quarter, tallies)):
                rows[slot, (quarter + slot) % 4 :: 4] = [4 * cell + quarter for cell in cells]
    return table.tobytes()


def _deal_either(seed: int, table: Bytes, content: Bytes, block: int, level: int) -> list[int]:
    if not len(table) or not 0 <= seed <= WORD or not 0 <= level <= FULL_LEVEL:
        return _deal(seed, content, block, level)  # It also refuses what is out of range.
    places, slots = _deal(seed >> 8, content, block, FULL_LEVEL), seed >> 8 & 0xFF
    if not seed & 0xFF < slots <= MAX_SLOTS or len(table) != slots * _DECK_BLOCKS * BLOCK_CELLS:
        raise ValueError("a dealt seed needs a slot of its deck, and that deck's table")
    stream = draws(seed >> 8, *struct.unpack("<4Q", content))
    table_block = ((next(stream) * _DECK_BLOCKS >> 16) + block) % _DECK_BLOCKS
    start = (table_block * slots + _shuffled(stream, slots)[seed & 0xFF]) * BLOCK_CELLS
    return [places[entry] for entry in table[start : start + level]]


def block_ranks(seed: int, table: Bytes, content: Bytes, block: int, /) -> bytes:
    ranks = bytearray(BLOCK_CELLS)
    for rank, cell in enumerate(_deal_either(seed, table, content, block, FULL_LEVEL)):
        ranks[cell] = rank
    return bytes(ranks)


def held_cells(seed: int, table: Bytes, content: Bytes, block: int, level: int, /) -> bytes:
    mask = sum(1 << cell for cell in _deal_either(seed, table, content, block, level))
    return mask.to_bytes(MASK_BYTES, "little")


def holders(
    seeds: Bytes, tables: Sequence[Bytes], levels: Bytes, contents: Bytes, blocks: Bytes, /
) -> bytearray:
    seed_list = np.frombuffer(seeds, np.uint64).tolist()
    block_list = np.frombuffer(blocks, np.uint64).tolist()
    by_seat = np.frombuffer(levels, np.uint16).reshape(len(seed_list), len(block_list))
    if not len(tables) == len(seed_list) <= MAX_SEATS or len(contents) != CONTENT_BYTES * len(
        block_list
    ):
        raise ValueError(
            "expected up to 64 seeds with their tables, and a content id for each block"
        )
    masks = np.zeros((len(block_list), BLOCK_CELLS), np.uint64)
    for seat, row in np.argwhere(by_seat).tolist():
        content = contents[row * CONTENT_BYTES : (row + 1) * CONTENT_BYTES]
        cells = _deal_either(
            seed_list[seat], tables[seat], content, block_list[row], int(by_seat[seat, row])
        )
        masks[row, cells] |= np.uint64(1 << seat)
    return bytearray(masks.tobytes())
