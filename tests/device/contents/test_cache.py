import asyncio
import os
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from cachedaemon.cells.geometry import BLOCK_BYTES, BLOCK_CELLS, CELL_BYTES, bits, block_count
from cachedaemon.coding.placement import block_ranks
from cachedaemon.device.contents.cache import SMALL_BYTES, Cache
from cachedaemon.device.store.database import open_records
from cachedaemon.protocol.contents import Content
from tests.rig import noise

SEED, ID = 7, bytes(range(32))
LARGE = noise(BLOCK_BYTES + 5000)


@contextmanager
def opened(folder):
    db, _ = open_records(Path(folder))
    with closing(db), closing(Cache(Path(folder, "cache"), db, SEED)) as cache:
        yield cache


def cells_of(data):
    starts = range(0, len(data), CELL_BYTES)
    return {divmod(n, BLOCK_CELLS): data[at : at + CELL_BYTES] for n, at in enumerate(starts)}


def write(cache, data, level):
    growth, cells = cache.begin(Content(1, ID, len(data)), level), cells_of(data)
    for block in range(block_count(len(data))):
        mask = cache.lacking(growth, block)
        cache.put(growth, [(block, mask, b"".join(cells[block, cell] for cell in bits(mask)))])
    return growth


def move(cache, data, level):
    if level > cache.level(ID):
        asyncio.run(cache.commit([write(cache, data, level)]))
    elif level < cache.level(ID):
        cache.lower({ID: level})


def assert_holds(cache, data, level):
    cells = cells_of(data)
    held = {(b, c): cell for (b, c), cell in cells.items() if block_ranks(SEED, ID, b)[c] < level}
    assert {place: cell for place in cells if (cell := cache.cell(ID, *place))} == held
    for block in range(block_count(len(data))):
        for step in (1, 3, 50):
            asked = range(0, BLOCK_CELLS, step)
            found = [cell for cell in asked if (block, cell) in held]
            assert cache.cells(ID, block, sum(1 << cell for cell in asked)) == (
                sum(1 << cell for cell in found),
                b"".join(held[block, cell] for cell in found),
            )
    assert (cache.level(ID), cache.bytes) == (level, sum(map(len, held.values())))


@settings(max_examples=20)
@given(
    st.sampled_from([1, 5000, SMALL_BYTES, SMALL_BYTES + 1, BLOCK_BYTES, len(LARGE)]),
    st.lists(st.integers(0, 256), min_size=2, max_size=5),
)
def test_a_cache_holds_exactly_its_level_through_any_moves_and_a_restart(size, levels):
    with tempfile.TemporaryDirectory() as folder:
        with opened(folder) as cache:
            for level in levels:
                move(cache, LARGE[:size], level)
                assert_holds(cache, LARGE[:size], level)
        with opened(folder) as cache:
            assert_holds(cache, LARGE[:size], levels[-1])


def test_cells_that_a_crash_left_uncommitted_are_removed(tmp_path):
    with opened(tmp_path) as cache:
        move(cache, LARGE, 10)
        write(cache, LARGE, 100)
    with opened(tmp_path) as cache:
        assert_holds(cache, LARGE, 10)
        length = (tmp_path / "cache" / ID.hex()).stat().st_size
        assert length == cache.holdings[ID].layout.disk_bytes(10)


def test_a_file_cut_short_keeps_the_levels_that_are_whole(tmp_path):
    with opened(tmp_path) as cache:
        move(cache, LARGE, 100)
        os.truncate(tmp_path / "cache" / ID.hex(), cache.holdings[ID].layout.disk_bytes(50) - 1)
    with opened(tmp_path) as cache:
        assert_holds(cache, LARGE, 49)


def test_a_batch_leaves_out_a_rotten_cell_and_lowers_the_level(tmp_path):
    with opened(tmp_path) as cache:
        move(cache, LARGE, 100)
        with open(tmp_path / "cache" / ID.hex(), "r+b") as file:
            os.pwrite(file.fileno(), b"rot", cache.holdings[ID].layout.offset(40, 0))
        mask, data = cache.cells(ID, 0, cache.held_cells(ID, 0))
        assert not mask >> block_ranks(SEED, ID, 0).index(40) & 1
        assert data == b"".join(cells_of(LARGE)[0, cell] for cell in bits(mask))
        assert_holds(cache, LARGE, 40)


def test_a_rotten_cell_lowers_the_level_and_voids_growth_above_it(tmp_path):
    with opened(tmp_path) as cache:
        damaged = []
        cache.damage_watchers.append(damaged.append)
        move(cache, LARGE, 100)
        growth = write(cache, LARGE, 200)
        with open(tmp_path / "cache" / ID.hex(), "r+b") as file:
            os.pwrite(file.fileno(), b"rot", growth.layout.offset(40, 0))
        assert cache.cell(ID, 0, block_ranks(SEED, ID, 0).index(40)) is None
        asyncio.run(cache.commit([growth]))
        assert damaged == [ID]
        assert_holds(cache, LARGE, 40)
        move(cache, LARGE, 256)
        assert_holds(cache, LARGE, 256)
