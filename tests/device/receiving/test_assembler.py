import io
import random

from hypothesis import given, settings
from hypothesis import strategies as st

from cachedaemon.cells.geometry import (
    BLOCK_BYTES,
    CELL_BYTES,
    GENERATION_BYTES,
    GENERATION_CELLS,
    all_cells,
    bits,
)
from cachedaemon.coding import linear
from cachedaemon.device.receiving.assembler import Assembler, Spool
from tests.rig import noise

KEY = (5, 1)


class Block:
    """One block on its way in, and the store that its assembler uses."""

    def __init__(self, length, cached, memory_bytes=BLOCK_BYTES):
        self.data, self.cached = noise(length), cached
        self._file = io.BytesIO()
        self.assembler = Assembler(self, Spool(io.BytesIO()), memory_bytes)
        self.partial = self.assembler.expect(KEY, length, cached)

    def cell(self, cell):
        return self.data[cell * CELL_BYTES : (cell + 1) * CELL_BYTES]

    def cached_cell(self, number, block, cell):
        return self.cell(cell) if self.cached >> cell & 1 else None

    def cached_cells(self, number, block, mask):
        return mask & self.cached, b"".join(map(self.cell, bits(mask & self.cached)))

    prefetch = canceller = None

    def read(self, number, offset, length):
        return self._file.getvalue()[offset : offset + length]

    def write(self, number, offset, data):
        self._file.seek(offset)
        self._file.write(data)

    def note_arrival(self, number, block, length):
        pass

    def send_combination(self, first, tag):
        (combination,) = linear.encode(self.data[first * CELL_BYTES :][:GENERATION_BYTES], [tag])
        return self.assembler.add_combinations(KEY, first, {tag: combination})

    def send_needs(self):
        needs = self.assembler.needs(KEY)
        self.assembler.add_cells(KEY, needs, b"".join(map(self.cell, bits(needs))))
        return needs

    def assert_whole(self):
        assert self.assembler.whole == [KEY]
        assert self.assembler.block(KEY) == self.data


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
        if not block.partial.missing:
            break
        cell = chance.choice(list(bits(block.partial.missing)))
        assert block.assembler.known_cell(*KEY, cell) is None
        if chance.random() < 0.3:
            padded = block.cell(cell).ljust(CELL_BYTES, b"\0")
            block.assembler.add_padded(KEY, 1 << cell, padded)
            assert block.assembler.known_cell(*KEY, cell) == block.cell(cell)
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
    assert block.assembler.whole == []
    assert block.send_needs().bit_count() == 1
    block.assert_whole()


def test_a_block_is_withheld_if_the_cache_loses_a_cell_at_the_end():
    block = Block(4 * CELL_BYTES, cached=0b11)
    block.send_needs()
    block.cached = 0b01
    assert block.assembler.block(KEY) is None
