import hashlib
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.decks import BOUND, Site, draw_load
from cachedaemon import kernels
from cachedaemon.cells.seeds import DEALT, Slot, seed_from, word_of
from cachedaemon.coding import placement
from cachedaemon.coding.cover import cover
from cachedaemon.errors import PeerError

MARGIN = 4
decks, sizes = st.integers(0, 2**48 - 1), st.integers(1, 64)
contents, blocks = st.binary(min_size=32, max_size=32), st.integers(0, 2**32)


def deck_holders(deck, size, level, content, blocks):
    seeds = [Slot(deck, size, number).seed for number in range(size)]
    levels = np.full((size, len(blocks)), level)
    return placement.holders(seeds, levels, [content] * len(blocks), blocks)


@given(decks, sizes, contents, blocks)
def test_every_cell_has_a_holder_once_even_levels_add_up(deck, size, content, block):
    level = min(256, -(-(256 + MARGIN) // size))
    assert deck_holders(deck, size, level, content, range(block, block + 64)).all()


@given(decks, sizes, st.integers(0, 63), contents, blocks)
def test_a_level_is_an_exact_count_and_even_in_each_generation(deck, size, number, content, block):
    ranks = placement.block_ranks(Slot(deck, size, number % size).seed, content, block)
    assert sorted(ranks) == list(range(256))
    for first in range(0, 256, 64):
        assert sorted(rank // 4 for rank in ranks[first : first + 64]) == list(range(64))


def test_files_of_one_cell_are_spread_over_the_slots():
    ids = [hashlib.sha256(bytes([n % 256, n // 256])).digest() for n in range(800)]
    firsts = np.array([deck_holders(7, 8, 32, content, [0])[0, 0] for content in ids])
    masks, counts = np.unique(firsts, return_counts=True)
    assert masks.tolist() == [1 << slot for slot in range(8)]
    assert counts.min() > 70


@pytest.mark.parametrize(("size", "level", "most"), [(4, 64, 1.5), (8, 32, 3.5), (20, 64, 2.75)])
def test_a_full_deck_goes_below_the_limit_of_random_caches(size, level, most):
    seats, wanted = [], []
    for seat in range(size):
        held = deck_holders(1, size, level, bytes([seat]) * 32, range(64)).ravel()
        wanted.append(held[held >> np.uint64(seat) & np.uint64(1) == 0])
        seats.append(np.full(len(wanted[-1]), seat))
    packets = cover(np.concatenate(seats), np.concatenate(wanted)).recipients
    assert len(packets) / 16_384 <= most


@pytest.mark.skipif(not kernels.NAME.startswith("C"), reason="too slow without the extension")
@pytest.mark.parametrize(("site", "size"), [(Site(8, 192, 16_384), 24), (Site(40, 64, 256), 20)])
def test_part_of_a_deck_or_several_decks_do_as_well_as_random_caches(site, size):
    random = np.random.default_rng(0)
    dealt, undealt = (sum(draw_load(random, site, n) for _ in range(6)) for n in (size, None))
    assert dealt <= BOUND * undealt


def test_the_vectors_in_the_manual_hold():
    page = (Path(__file__).parents[2] / "docs/internals/coding.md").read_text()
    rows = re.findall(r"^\| (\d+), (\d+), (\d+) \| (\d+) \| ([\d ]+) \| `(\w+)` \|$", page, re.M)
    assert len(rows) == 4
    for *slot, block, first, digest in rows:
        ranks = placement.block_ranks(Slot(*map(int, slot)).seed, bytes(range(32)), int(block))
        assert (" ".join(map(str, ranks[:8])), hashlib.sha256(ranks).hexdigest()[:16]) == (
            first,
            digest,
        )


@given(st.integers(-1, 4), st.integers(0, 2**64 - 1))
def test_whatever_a_peer_calls_its_seed_is_refused_or_usable(scheme, word):
    try:
        seed = seed_from(scheme, word)
    except PeerError:
        assert scheme != 1
    else:
        assert word_of(seed) == word
        assert (Slot.of(seed) is not None) == (scheme == DEALT)
        assert sorted(placement.block_ranks(seed, bytes(32), 0)) == list(range(256))
