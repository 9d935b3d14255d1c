import io
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.simulation.disk import MemoryFile
from cachedaemon.cells.geometry import (
    BLOCK_BYTES,
    CELL_BYTES,
    GENERATION_BYTES,
    GENERATION_CELLS,
    all_cells,
    bits,
)
from cachedaemon.coding import linear
from cachedaemon.device.contents.assembler import Assembler, Spool, fewest_needed, received_cell
from cachedaemon.device.contents.want import EVERY_CELL, Want
from cachedaemon.protocol.contents import Content
from tests.rig import noise


class Block:
    """One block on its way in, and the cache that its assembler uses."""

    def __init__(self, length, cached, memory_bytes=BLOCK_BYTES):
        self.data, self.cached = noise(length), cached
        self.assembler = Assembler(self, Spool(io.BytesIO()), memory_bytes)
        content, missing = Content(5, bytes(32), length), all_cells(length) & ~cached
        self.want = Want(content, 0, length, missing, MemoryFile(self.data), cached)

    def cell(self, cell):
        return self.data[cell * CELL_BYTES : (cell + 1) * CELL_BYTES]

    def cells(self, content, block, mask):
        return mask & self.cached, b"".join(map(self.cell, bits(mask & self.cached)))

    def send_combination(self, first, tag):
        (combination,) = linear.encode(self.data[first * CELL_BYTES :][:GENERATION_BYTES], [tag])
        return self.assembler.add_combinations(self.want, first, {tag: combination})

    def send_needs(self):
        if needs := fewest_needed(self.want, EVERY_CELL):
            self.assembler.add(self.want, needs, b"".join(map(self.cell, bits(needs))))
        return needs

    def assert_whole(self):
        assert self.assembler.block(self.want) == self.data


@settings(max_examples=60)
@given(
    st.integers(1, BLOCK_BYTES) | st.sampled_from([GENERATION_BYTES + 1, BLOCK_BYTES]),
    st.integers(0, 1 << 32),
    st.integers(0, 250),
    st.sampled_from([0, BLOCK_BYTES]),
)
def test_any_mix_of_packets_and_then_what_is_needed_gives_the_block(length, seed, packets, room):
    chance = random.Random(seed)
    block = Block(length, chance.getrandbits(256) & all_cells(length), room)
    for _ in range(packets):
        if not block.want.missing:
            break
        cell = chance.choice(list(bits(block.want.missing)))
        assert received_cell(block.want, cell) is None
        if chance.random() < 0.3:
            block.assembler.add(block.want, 1 << cell, block.cell(cell))
            assert received_cell(block.want, cell) == block.cell(cell)
        else:
            block.send_combination(cell - cell % GENERATION_CELLS, chance.randrange(200))
    block.send_needs()
    block.assert_whole()


def test_combinations_that_arrived_are_not_paid_for_again():
    block = Block(10 * CELL_BYTES, cached=0b11)
    for tag in (1, 2, 3, 3):
        assert block.send_combination(0, tag) == 0
    assert block.send_needs().bit_count() == 10 - 2 - 3
    block.assert_whole()


def test_a_cell_that_the_cache_loses_midway_is_asked_for():
    block = Block(4 * CELL_BYTES, cached=0b11)
    block.cached = 0b01
    for tag in (1, 2):
        block.send_combination(0, tag)
    assert block.want.missing
    assert block.send_needs().bit_count() == 1
    block.assert_whole()


def test_a_block_is_withheld_if_the_cache_loses_a_cell_at_the_end():
    block = Block(4 * CELL_BYTES, cached=0b11)
    block.send_needs()
    block.cached = 0b01
    assert block.assembler.block(block.want) is None


@pytest.mark.parametrize("nearby", [0x0F, 0xF0, 0x55])
def test_combinations_count_towards_the_cells_that_no_neighbour_brings(nearby):
    block = Block(8 * CELL_BYTES, cached=0)
    for tag in range(4):
        block.send_combination(0, tag)
    assert fewest_needed(block.want, ~nearby) == 0
    assert fewest_needed(block.want, EVERY_CELL).bit_count() == 4
