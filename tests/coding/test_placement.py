import hashlib
from itertools import combinations

import numpy as np
import pytest

from cachedaemon.cells.geometry import bits
from cachedaemon.cells.seeds import scheme_of
from cachedaemon.coding import placement

CONTENT = bytes(range(32))


@pytest.mark.parametrize(
    ("seed", "content", "block", "first_ranks", "digest"),
    [
        (0, bytes(32), 0, [124, 180, 20, 156, 108, 148, 244, 4], "5aa195b9ed309e03"),
        (1, CONTENT, 2, [116, 32, 220, 212, 104, 216, 28, 12], "aad646e18a6f29fb"),
        (2**64 - 1, b"\xff" * 32, 2**32, [220, 100, 208, 248, 88, 28, 112, 84], "d369a42ecf0f9855"),
    ],
)
def test_the_shuffle_of_scheme_one_never_changes(seed, content, block, first_ranks, digest):
    ranks = placement.block_ranks(seed, content, block)
    assert scheme_of(seed) == 1
    assert list(ranks[:8]) == first_ranks
    assert hashlib.sha256(ranks).hexdigest().startswith(digest)


def test_each_rank_comes_once_and_in_its_own_quarter():
    ranks = placement.ranks(7, [CONTENT] * 50, range(50))
    assert (np.sort(ranks) == np.arange(256)).all()
    assert (ranks % 4 == np.arange(256) // 64).all()


def test_every_cell_is_as_likely_to_get_any_rank_of_its_quarter():
    turns = placement.ranks(0, [CONTENT] * 3200, range(3200)) // 4
    counts = np.bincount((turns + np.arange(256) * 64).ravel())
    chi_squared = ((counts - 50) ** 2 / 50).mean()
    assert chi_squared == pytest.approx(63 / 64, abs=0.05)


def one_bit_apart(bit):
    return (1 << bit).to_bytes(32, "little")


@pytest.mark.parametrize(
    "keys",
    [
        [(seed, CONTENT, 0) for seed in range(256)],
        [(0, CONTENT, block) for block in range(256)],
        [(0, one_bit_apart(bit), 0) for bit in range(256)],
        [(seed, bytes(32), block) for seed in range(16) for block in range(16)],
    ],
    ids=["seeds", "blocks", "contents", "seeds and blocks"],
)
def test_neighbouring_keys_overlap_as_independent_choices_would(keys):
    masks = [placement.held_mask(*key, 128) for key in keys]
    overlaps = np.array([(one & other).bit_count() for one, other in combinations(masks, 2)])
    assert overlaps.mean() == pytest.approx(64, abs=0.2)
    assert overlaps.std() == pytest.approx(4.03, abs=0.1)
    assert overlaps.max() < 90


def test_a_level_holds_the_cells_ranked_below_it():
    ranks = placement.block_ranks(3, CONTENT, 9)
    for level in range(257):
        held = list(bits(placement.held_mask(3, CONTENT, 9, level)))
        assert held == [cell for cell in range(256) if ranks[cell] < level]


def test_the_origin_and_each_device_agree_on_what_it_holds():
    rng = np.random.default_rng(0)
    seeds = [2**64 - 1 - seat for seat in range(64)]
    contents, blocks = [rng.bytes(32) for _ in range(3)], [0, 5, 2**40]
    levels = rng.choice([0, 1, 77, 255, 256], (3, 64)).T
    holders = placement.holders(seeds, levels, contents, blocks)
    for seat, seed in enumerate(seeds):
        held = placement.ranks(seed, contents, blocks) < levels[seat, :, None]
        assert (holders >> np.uint64(seat) & np.uint64(1) == held).all()


def test_no_blocks_give_no_rows():
    assert placement.ranks(1, [], []).shape == (0, 256)
    assert placement.holders([1], np.zeros((1, 0), int), [], []).shape == (0, 256)


@pytest.mark.parametrize("levels", [[[-1]], [[257]], [[65536]], [[1, 1]]])
def test_levels_out_of_range_or_of_the_wrong_shape_are_refused(levels):
    with pytest.raises(ValueError, match="level"):
        placement.holders([1], np.array(levels), [CONTENT], [0])
