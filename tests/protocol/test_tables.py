import zlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.errors import PeerError
from cachedaemon.protocol.encoding import inflate, pack_columns
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.portions import Portions, Slot
from tests.mutations import garbage

numbers = st.integers(0, 9) | st.integers(0, (1 << 32) - 1)
levels = st.dictionaries(numbers, st.integers(0, 256), max_size=8)
slots = st.lists(
    st.builds(Slot, st.integers(0, 63), numbers, numbers, st.integers(1, 256)),
    min_size=1,
    max_size=6,
).map(sorted)


def test_tables_are_columns_of_little_endian_differences():
    assert zlib.decompress(Levels.of({1: 64, 3: 63}).pack()) == bytes.fromhex(
        "01000000 02000000  40000000 ffffffff"
    )
    assert zlib.decompress(
        Portions([Slot(0, 7, 2, 256), Slot(1, 7, 3, 1)]).pack()
    ) == bytes.fromhex("00000000 01000000  07000000 00000000  02000000 01000000  00010000 01ffffff")


@given(levels, st.lists(numbers))
def test_levels_round_trip_and_are_zero_where_not_listed(table, others):
    asked = [*table, *others]
    found = Levels.unpack(Levels.of(table).pack()).at(asked)
    assert found.tolist() == [table.get(number, 0) for number in asked]


@given(levels, levels, st.sets(numbers))
def test_changed_levels_win_and_unknown_contents_are_dropped(old, changes, known):
    new = Levels.of(old).updated(Levels.of(changes), np.array(list(known), np.uint32))
    expected = {n: level for n, level in (old | changes).items() if level and n in known}
    assert dict(zip(new.numbers.tolist(), new.values.tolist(), strict=True)) == expected


@given(slots)
def test_every_index_of_a_portion_names_one_cell_in_order(slots):
    portions = Portions.unpack(Portions(slots).pack())
    assert portions.slots == slots
    for seat in {0, 63, *(slot.seat for slot in slots)}:
        cells = [(slot, cell) for slot in slots if slot.seat == seat for cell in range(slot.cells)]
        found = zip(
            *portions.locate(seat << 32 | np.arange(len(cells) + 1, dtype=np.int64)), strict=True
        )
        assert [(slots[p], cell) if p >= 0 else None for p, cell in found] == [*cells, None]
        for place in portions.places(1 << seat):
            assert cells[portions.starts[place]] == (slots[place], 0)


@given(garbage(zlib.decompress(Portions([Slot(0, 1, 2, 3), Slot(1, 2, 3, 4)]).pack())))
def test_any_bytes_give_a_table_or_a_peer_error(data):
    for kind in (Levels, Portions):
        for packed in (data, zlib.compress(data)):
            with suppress(PeerError):
                kind.unpack(packed)


@pytest.mark.parametrize(
    ("kind", "columns"),
    [
        (Levels, ([1], [257])),
        (Levels, ([2, 1], [1, 1])),
        (Levels, ([1, 1], [1, 1])),
        (Portions, ([], [], [], [])),
        (Portions, ([64], [0], [0], [1])),
        (Portions, ([1, 0], [0, 0], [0, 0], [1, 1])),
        (Portions, ([0], [0], [0], [0])),
        (Portions, ([0], [0], [0], [257])),
    ],
)
def test_an_impossible_table_is_refused(kind, columns):
    with pytest.raises(PeerError):
        kind.unpack(pack_columns(*columns))


def test_compressed_data_must_be_whole_and_within_its_limit():
    packed = zlib.compress(bytes(1000))
    assert inflate(packed, 1000) == bytes(1000)
    with pytest.raises(PeerError, match="limit"):
        inflate(packed, 999)
    with pytest.raises(PeerError, match="cut short"):
        inflate(packed[:-1], 1000)
