import hashlib
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachedaemon.cells.geometry import CELL_BYTES, GENERATION_BYTES, all_cells, bits
from cachedaemon.coding import linear


@pytest.mark.parametrize(
    ("tag", "first", "digest"),
    [
        (0, "7e4ddda750f4a3b3", "224596c764f5e35b"),
        (1 << 32 | 2, "a634b156fcaf4a92", "c30691f4d5d526f1"),
        (2**64 - 1, "71b20b5e050267bd", "f7a2f4d21f53c457"),
    ],
)
def test_the_coefficients_never_change(tag, first, digest):
    assert linear.coefficients(tag).hex().startswith(first)
    assert hashlib.sha256(linear.coefficients(tag)).hexdigest().startswith(digest)


def test_coefficients_take_every_value_but_zero():
    assert set(b"".join(map(linear.coefficients, range(200)))) == set(range(1, 256))


def test_a_combination_is_a_sum_of_products_modulo_0x11d():
    # The factors are 0x7e and 0x4d, and the second cell is one byte and then padding.
    data = b"\x01\x04".ljust(CELL_BYTES, b"\0") + b"\x01"
    expected = bytes([0x7E ^ 0x4D, 0x7E << 2 ^ 0x11D]).ljust(CELL_BYTES, b"\0")
    assert linear.encode(data, [0]) == [expected]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.integers(1, GENERATION_BYTES) | st.just(GENERATION_BYTES),
    st.integers(-3, 3),
    st.integers(0, 2**32),
)
def test_the_undetermined_cells_are_exactly_what_a_decoder_still_needs(size, spare, seed):
    rng = random.Random(seed)
    source = rng.randbytes(size)
    unknown = (rng.getrandbits(64) | rng.choice([0, -1])) & all_cells(size)
    tags = [seed % 2**32 << 32 | number for number in range(unknown.bit_count() + spare)]
    tags += tags[:3]
    rng.shuffle(tags)
    combinations = linear.encode(source, tags)
    free = linear.undetermined(unknown, tags)
    assert free & unknown == free
    data = bytearray(source)
    for cell in bits(unknown ^ free):
        span = slice(cell * CELL_BYTES, (cell + 1) * CELL_BYTES)
        data[span] = rng.randbytes(len(data[span]))
    assert linear.decode(data, unknown ^ free, tags, combinations) == source
    for cell in bits(free):
        assert linear.decode(data, unknown ^ free | 1 << cell, tags, combinations) is None


def test_just_enough_consecutive_tags_nearly_always_suffice():
    starts = range(5 << 32, (5 << 32) + 8 * 2000, 8)
    failures = sum(bool(linear.undetermined(0xFF00, range(at, at + 8))) for at in starts)
    assert failures < 20


def test_unknown_cells_past_the_end_of_a_short_generation_are_ignored():
    assert linear.decode(b"???", 2**64 - 1, [9], linear.encode(b"abc", [9])) == b"abc"
