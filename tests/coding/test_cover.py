import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.planner import textbook_packets, wanted_cells
from cachedaemon.coding import kernels
from cachedaemon.coding.cover import cover
from cachedaemon.coding.geometry import MAX_MEMBERS, bits


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 64), st.integers(0, 500), st.floats(0, 1), st.integers(0, 2**32))
def test_each_cell_is_in_one_packet_whose_other_members_hold_it(devices, count, fraction, seed):
    rng = np.random.default_rng(seed)
    seats = rng.choice(rng.choice(64, devices, replace=False), count)
    holders = np.packbits(rng.random((count, 64)) < fraction).view(np.uint64)
    found = cover(seats, holders)
    assert sorted(found.cells) == list(range(count))
    cells = iter(found.cells)
    for members in found.recipients.tolist():
        assert 1 <= members.bit_count() <= MAX_MEMBERS
        for seat, cell in zip(bits(members), cells, strict=False):
            assert seats[cell] == seat
            assert members & ~int(holders[cell]) & ~(1 << seat) == 0
    assert next(cells, None) is None


def test_idle_seats_and_a_cells_own_seat_change_nothing():
    seats, holders = wanted_cells(6, 64, 512)
    noise = np.random.default_rng(0).integers(0, 2**58, len(seats), np.uint64) << np.uint64(6)
    noisy = cover(seats, holders | noise | np.uint64(1) << seats.astype(np.uint64))
    assert (noisy.cells == cover(seats, holders).cells).all()


@pytest.mark.parametrize(
    ("devices", "level", "cells", "rate"),
    [
        (2, 128, 16_384, 0.75),
        (8, 64, 16_384, 2.73),
        (20, 64, 1_024, 4.14),
        (20, 64, 4_096, 3.72),
        (20, 64, 16_384, 3.45),
        (20, 64, 65_536, 3.27),
        (20, 26, 16_384, 8.06),
        (20, 128, 16_384, 1.32),
        (63, 26, 16_384, 14.69),
    ],
)
def test_the_cover_reaches_its_reference_rate(devices, level, cells, rate):
    if devices * cells > 50_000 and not kernels.NAME.startswith("C"):
        pytest.skip("too slow without the extension")
    assert len(cover(*wanted_cells(devices, level, cells)).recipients) / cells <= rate * 1.01


def test_the_papers_subset_loop_needs_three_times_the_packets_on_short_files():
    wanted = wanted_cells(20, 64, 1024)
    assert textbook_packets(*wanted) > 3 * len(cover(*wanted).recipients)


@pytest.mark.parametrize("seat", [-1, 64, 256])
def test_a_seat_out_of_range_is_refused(seat):
    with pytest.raises(ValueError, match="seat"):
        cover(np.array([seat]), np.zeros(1, np.uint64))
