"""Each C kernel against its twin, on every instruction set that this processor has."""

import os
import random
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachedaemon.kernels import coding_twins

native = pytest.importorskip("cachedaemon.kernels._native")

seeded = settings(max_examples=30, derandomize=True, deadline=None)
words = st.integers(0, 2**64 - 1)
contents = st.binary(min_size=32, max_size=32)
seeds = st.integers(0, 2**32)


@pytest.fixture(scope="module", params=native.instruction_sets())
def each_set(request):
    native.use(request.param)
    yield
    native.use(native.instruction_sets()[-1])


def same(kernel, *arguments):
    result = getattr(native, kernel)(*arguments)
    assert result == getattr(coding_twins, kernel)(*arguments)
    return result


@seeded
@given(st.lists(st.integers(0, 1400), max_size=33), seeds)
def test_xor_equals_its_twin_on_any_kind_of_buffer(lengths, seed):
    rng = random.Random(seed)
    kinds = [bytes, bytearray, lambda data: memoryview(b"." + data)[1:]]
    same("xor", [rng.choice(kinds)(rng.randbytes(length)) for length in lengths])


@seeded
@given(words, contents, words, st.integers(0, 256))
def test_the_shuffle_and_the_coefficients_equal_their_twins(seed, content, block, level):
    same("block_ranks", seed, b"", content, block)
    same("held_cells", seed, b"", content, block, level)
    same("coefficients", seed)


@pytest.mark.parametrize(("seats", "blocks"), [(0, 2), (2, 0), (1, 1), (64, 17)])
def test_holders_equal_their_twin(seats, blocks):
    rng = np.random.default_rng(0)
    levels = rng.choice([0, 1, 63, 256], seats * blocks).astype(np.uint16).tobytes()
    given, tables = bytearray(rng.bytes(8 * seats)), [b""] * seats
    for seat in range(1, seats, 2):
        given[8 * seat : 8 * seat + 2], tables[seat] = (seat % 5, 5), native.deck_table(5)
    same("holders", given, tables, levels, rng.bytes(32 * blocks), rng.bytes(8 * blocks))


@pytest.mark.parametrize("slots", [1, 3, 10, 25])
def test_a_deck_equals_its_twin(slots):
    table, rng = same("deck_table", slots), random.Random(slots)
    for _ in range(20):
        seed = rng.getrandbits(48) << 16 | slots << 8 | rng.randrange(slots)
        block = table, rng.randbytes(32), rng.choice([0, 63, 64, 2**64 - 1])
        same("block_ranks", seed, *block)
        same("held_cells", seed, *block, rng.randrange(257))


@seeded
@given(st.just(1344) | st.integers(1, 300), st.integers(1, 64), st.integers(-2, 2), seeds)
def test_the_linear_code_equals_its_twin(each_set, width, cells, spare, seed):
    rng = random.Random(seed)
    data = rng.randbytes(max(width, width * cells - rng.choice([0, rng.randrange(width)])))
    unknown = (rng.getrandbits(cells) | rng.choice([0, -1])) % (1 << cells)
    tags = [rng.getrandbits(64) for _ in range(unknown.bit_count() + spare)]
    tags[1:1] = tags[:2]
    combinations = same("encode", data, width, tags)
    free = same("undetermined", unknown, tags)
    assert same("decode", data, width, unknown, tags, combinations) == (None if free else data)


def test_long_jobs_that_release_the_gil_equal_their_twins(each_set):
    rng = random.Random(0)
    same("encode", rng.randbytes(64 * 1344), 1344, range(100))
    same("xor", [rng.randbytes(1 << 20)] * 9)


def test_a_zero_pivot_is_passed_over_as_in_the_twin(each_set):
    # Among this many pairs, several are dependent on the first two cells.
    assert {same("undetermined", 0b111, [0, tag]) for tag in range(1, 700)} == {0b100, 0b010}


def random_cells(rng, seats, count, fraction):
    owners = rng.choice(rng.choice(64, seats, replace=False), count).astype(np.uint8)
    return owners.tobytes(), np.packbits(rng.random((count, 64)) < fraction).tobytes()


@settings(seeded, max_examples=15)
@given(st.integers(1, 64), st.integers(0, 400), st.floats(0, 1), st.integers(1, 64), seeds)
def test_the_cover_equals_its_twin(each_set, seats, count, fraction, members, seed):
    same("cover", *random_cells(np.random.default_rng(seed), seats, count, fraction), members)


@settings(seeded, max_examples=15)
@given(st.integers(1, 8), st.integers(0, 1500), st.floats(0.1, 0.9), seeds)
def test_the_cover_equals_its_twin_where_many_cells_have_the_same_holders(
    seats, count, fraction, seed
):
    same("cover", *random_cells(np.random.default_rng(seed), seats, count, fraction), 32)


@settings(seeded, max_examples=15)
@given(st.integers(1, 20), st.integers(0, 1500), st.sampled_from([2, 30, 256]), seeds)
def test_the_cover_equals_its_twin_where_cells_have_deadlines(seats, count, latest, seed):
    chance = np.random.default_rng(seed)
    lateness = chance.integers(0, latest, count, np.uint8).tobytes()
    same("cover", *random_cells(chance, seats, count, 0.3), 32, lateness)


@pytest.mark.parametrize(("seats", "count"), [(8, 20_000), (14, 65_537)], ids=["short", "long"])
def test_the_cover_equals_its_twin_on_queues_of_several_pages(seats, count):
    arguments = *random_cells(np.random.default_rng(1), seats, count, 0.4), 32
    expected = coding_twins.cover(*arguments)
    for name in native.instruction_sets():
        native.use(name)
        assert native.cover(*arguments) == expected


@pytest.mark.parametrize("kernels", [native, coding_twins], ids=["c", "python"])
@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        ("xor", [[b"a", "text"]]),
        ("xor", [None]),
        ("block_ranks", [0, b"", bytes(31), 0]),
        ("block_ranks", [-1, b"", bytes(32), 0]),
        ("block_ranks", [0, b"", bytes(32), 2**64]),
        ("held_cells", [0, b"", bytes(32), 0, 257]),
        ("held_cells", [0, b"", bytes(32), 0, -1]),
        ("holders", [bytes(8), [b""], b"\x02\x02", bytes(32), bytes(8)]),
        ("holders", [bytes(8), [b""], b"", bytes(32), bytes(8)]),
        ("holders", [bytes(8), [b""], bytes(2), bytes(31), bytes(8)]),
        ("holders", [bytes(8 * 65), [b""] * 65, bytes(2 * 65), bytes(32), bytes(8)]),
        ("deck_table", [0]),
        ("deck_table", [65]),
        ("block_ranks", [2 << 8 | 2, bytes(2 << 14), bytes(32), 0]),
        ("block_ranks", [2 << 8, bytes(1 << 14), bytes(32), 0]),
        ("holders", [bytes(8), [], bytes(2), bytes(32), bytes(8)]),
        ("holders", [bytes(8), [b"x"], b"\x01\x00", bytes(32), bytes(8)]),
        ("encode", [b"", 0, [1]]),
        ("encode", [b"a", 2, [1]]),
        ("encode", [bytes(65), 1, [1]]),
        ("encode", [b"a", 1, [1, -1]]),
        ("undetermined", [2**64, []]),
        ("decode", [b"abcd", 2, 1, [1], []]),
        ("decode", [b"abcd", 2, 1, [1], [b"a"]]),
        ("decode", [b"abcd", 2, 1, [1], [None]]),
        ("cover", [b"\x40", bytes(8), 32]),
        ("cover", [b"\x00\x01", bytes(8), 32]),
        ("cover", [b"\x00", bytes(8), 0]),
    ],
)
def test_arguments_out_of_bounds_are_refused(kernels, kernel, arguments):
    with pytest.raises((ValueError, TypeError, OverflowError)):
        getattr(kernels, kernel)(*arguments)


def test_buffers_are_let_go_after_an_error():
    data = bytearray(4)
    with pytest.raises(TypeError):
        native.decode(data, 2, 1, [1, 2], [data, None])
    data.clear()  # A BufferError, if it were still held.


def test_an_unknown_instruction_set_is_refused():
    with pytest.raises(ValueError, match="instruction set"):
        native.use("abacus")


@pytest.mark.parametrize(
    ("setting", "prelude", "name"),
    [
        ("", "", f"C ({native.instruction_sets()[-1]})"),
        ("python", "", "Python (slower; CACHEDAEMON_KERNELS=python is set)"),
        (
            "",
            "import sys; sys.modules['cachedaemon.kernels._native'] = None",
            "Python (slower; install a C compiler and reinstall)",
        ),
    ],
)
def test_the_name_says_which_kernels_run(setting, prelude, name):
    script = f"{prelude}\nfrom cachedaemon import kernels\nprint(kernels.NAME)"
    environment = {**os.environ, "CACHEDAEMON_KERNELS": setting}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.strip() == name
