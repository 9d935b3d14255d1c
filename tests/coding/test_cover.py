import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.planner import textbook_packets, wanted_cells
from cachedaemon import kernels
from cachedaemon.cells.geometry import MAX_MEMBERS, bits
from cachedaemon.coding.cover import cover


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
        (8, 64, 16_384, 2.72),
        (20, 64, 1_024, 3.99),
        (20, 64, 4_096, 3.62),
        (20, 64, 16_384, 3.37),
        (20, 64, 65_536, 3.21),
        (20, 26, 16_384, 8.04),
        (20, 128, 16_384, 1.305),
        (63, 26, 16_384, 14.04),
        (64, 64, 1_024, 9.22),
    ],
)
def test_the_cover_reaches_its_reference_rate(devices, level, cells, rate):
    if devices * cells > 50_000 and not kernels.NAME.startswith("C"):
        pytest.skip("too slow without the extension")
    assert len(cover(*wanted_cells(devices, level, cells)).recipients) / cells <= rate * 1.002


def packets_of(*cells):
    """The cover of (seat, holders) pairs, as a set of tuples of their positions."""
    seats = np.array([seat for seat, _ in cells])
    found = cover(seats, np.array([sum(1 << each for each in by) for _, by in cells], np.uint64))
    ends = np.cumsum(np.bitwise_count(found.recipients), dtype=int)
    return {tuple(packet.tolist()) for packet in np.split(found.cells, ends[:-1])}


def test_a_gap_is_filled_by_the_cell_that_would_otherwise_go_alone():
    # Cells 1 and 2 could each join cell 0, but cell 1 has a perfect packet with cells 3 and 4.
    cells = (0, [1]), (1, [0, 2]), (1, [0, 3]), (0, [1, 2]), (2, [0, 1]), (3, [])
    assert packets_of(*cells) == {(0, 2), (3, 1, 4), (5,)}


def test_cells_with_the_same_holders_pair_up_from_the_front_of_unequal_portions():
    cells = [(0, [1])] * 5 + [(1, [0])] * 2
    assert packets_of(*cells) == {(0, 5), (1, 6), (2,), (3,), (4,)}


@pytest.mark.parametrize(("devices", "level", "front"), [(2, 128, 0.49), (8, 64, 0.42)])
def test_members_lie_near_each_other_in_their_portions(devices, level, front):
    # With all members at one place, a packet's earliest would be half way along on average.
    seats, holders = wanted_cells(devices, level, 4096)
    found, portion = cover(seats, holders), len(seats) // devices
    sizes = np.bitwise_count(found.recipients).astype(int)
    earliest = np.minimum.reduceat(found.cells % portion, np.cumsum(sizes) - sizes)
    assert earliest.mean() / portion > front


def test_the_papers_subset_loop_needs_three_times_the_packets_on_short_files():
    wanted = wanted_cells(20, 64, 1024)
    assert textbook_packets(*wanted) > 3 * len(cover(*wanted).recipients)


@pytest.mark.parametrize("seat", [-1, 64, 256])
def test_a_seat_out_of_range_is_refused(seat):
    with pytest.raises(ValueError, match="seat"):
        cover(np.array([seat]), np.zeros(1, np.uint64))
