import zlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.errors import PeerError
from cachedaemon.protocol.advice import Advice, grades_of, weights_of
from cachedaemon.protocol.encoding import encode, pack_columns

NUMBERS = np.arange(12, dtype=np.uint32)
rows = st.dictionaries(
    st.integers(0, 11),
    st.tuples(st.sampled_from([0, 9, 256]), st.sampled_from([0, 128])),
    min_size=1,
)


def advice_of(rows):
    levels, grades = np.array(list(rows.values()), np.uint32).T
    return Advice.of(np.array(list(rows), np.uint32), levels, grades)


@given(rows, rows)
def test_advice_arrives_the_same_whole_or_as_a_change(before, after):
    old, new = advice_of(before), advice_of(after)
    for packed in (new.pack(), new.pack(old)):
        got = old.updated(packed)
        assert got.tag == new.tag
        assert {n: tuple(got.at(NUMBERS)[:, n]) for n in after} == after


def test_one_change_to_long_advice_is_short():
    random = np.random.default_rng(1)
    numbers = np.arange(100_000, dtype=np.uint32)
    levels, grades = random.integers(0, 256, (2, len(numbers)), np.uint32)
    old = Advice.of(numbers, levels, grades)
    numbers[5] = len(numbers)
    new = Advice.of(numbers, levels, grades)
    change = new.pack(old)
    assert len(change) < 100
    assert old.updated(change).tag == new.tag
    with pytest.raises(PeerError, match="do not have"):
        Advice().updated(change)


@given(st.binary(max_size=48))
def test_any_bytes_give_sound_advice_or_a_peer_error(data):
    for packed in (data, encode([b"", 0, 0, zlib.compress(data)])):
        with suppress(PeerError):
            assert Advice().updated(packed).at(NUMBERS).max() <= 256


@pytest.mark.parametrize(
    "columns", [([1], [257], [1]), ([1], [1], [256]), ([2, 1], [1, 1], [1, 1])]
)
def test_impossible_advice_is_refused(columns):
    with pytest.raises(PeerError, match="out of range or out of order"):
        Advice().updated(encode([b"", 0, 0, pack_columns(*columns)]))


def test_grades_hide_noise_and_keep_proportions():
    weights = weights_of(grades_of(np.array([0, 0.97, 1, 1.04, 8])))
    assert weights * 11 == pytest.approx([0, 1, 1, 1, 8])
