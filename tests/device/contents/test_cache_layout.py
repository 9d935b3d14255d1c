import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.cells.geometry import BLOCK_BYTES, BLOCK_CELLS, CELL_BYTES, cell_count
from cachedaemon.coding.placement import block_ranks
from cachedaemon.device.contents.cache_layout import CHECK_BYTES, Layout, checksum
from cachedaemon.device.contents.footprint import Footprint
from cachedaemon.device.filling.size_fitting import choose_targets
from cachedaemon.protocol.advice import Advice
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.manifest import Entry, Manifest

ID = bytes(range(32))
seeds = st.integers(0, (1 << 64) - 1)
sizes = st.integers(1, 3 * BLOCK_BYTES) | st.sampled_from([CELL_BYTES, BLOCK_BYTES])


@given(seeds, sizes, st.integers(0, 256))
def test_the_cells_of_a_level_tile_the_start_of_the_file(seed, size, level):
    layout, slots = Layout(seed, ID, size), []
    for position in range(cell_count(size)):
        block, cell = divmod(position, BLOCK_CELLS)
        if (rank := block_ranks(seed, ID, block)[cell]) < level:
            slots.append(
                (layout.offset(rank, block), min(CELL_BYTES, size - position * CELL_BYTES))
            )
    end = 0
    for offset, length in sorted(slots):
        assert offset == end
        end += length + CHECK_BYTES
    assert (layout.cells(level), layout.disk_bytes(level)) == (len(slots), end)
    assert layout.content_bytes(level) == sum(length for _, length in slots)
    assert layout.level_within(end) >= level
    assert not end or layout.level_within(end - 1) < level


def test_a_cell_in_the_wrong_place_fails_its_checksum():
    places = [(ID, 0), (ID, 1), (ID[::-1], 0)]
    assert len({checksum(content, position, b"cell") for content, position in places}) == 3


@given(seeds, st.lists(sizes, min_size=1, max_size=4), st.integers(1, 6 * BLOCK_BYTES))
def test_every_file_gets_the_highest_level_that_fits(seed, sizes, budget):
    contents = [Content(n, bytes([n]) * 32, size) for n, size in enumerate(sizes)]
    manifest = Manifest(1, {str(c.number): Entry(str(c.number), c, 0, False) for c in contents})
    targets = choose_targets(Footprint(manifest, seed), Advice(), np.zeros(len(sizes), int), budget)
    (level,) = set(targets.levels.values())
    layouts = [Layout(seed, content.id, content.size) for content in contents]
    assert targets.bytes == sum(layout.content_bytes(level) for layout in layouts) <= budget
    assert level == 256 or sum(layout.content_bytes(level + 1) for layout in layouts) > budget
