import time

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.cells.geometry import BLOCK_BYTES, CELL_BYTES
from cachedaemon.device.contents.cache_layout import Layout
from cachedaemon.device.contents.footprint import Footprint
from cachedaemon.device.filling.nightly_budget import NightlyBudget, night_of
from cachedaemon.device.filling.size_fitting import choose_targets
from cachedaemon.device.stats import Counters
from cachedaemon.protocol.advice import Advice
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.manifest import Entry, Manifest

levels = st.integers(0, 256)
sizes = st.integers(1, 2 * BLOCK_BYTES) | st.sampled_from([1, CELL_BYTES, BLOCK_BYTES])
amounts = st.integers(0, 3 * BLOCK_BYTES)


@given(
    st.integers(0, (1 << 64) - 1),
    st.lists(st.tuples(sizes, levels, levels, st.integers(120, 130)), min_size=1, max_size=5),
    amounts,
    st.none() | amounts,
)
def test_no_advice_takes_a_cache_past_its_size_or_budget(seed, files, size, budget):
    lengths, current, advised, grades = np.array(files).T
    contents = [Content(n, bytes([n]) * 32, length) for n, length in enumerate(lengths.tolist())]
    manifest = Manifest(1, {str(c.number): Entry(str(c.number), c, 0, False) for c in contents})
    advice = Advice.of(manifest.numbers, advised, grades)
    targets = choose_targets(Footprint(manifest, seed), advice, current, size, budget)
    before, after = (
        np.array(
            [Layout(seed, c.id, c.size).content_bytes(n) for c, n in zip(contents, ns, strict=True)]
        )
        for ns in (current.tolist(), targets.levels.values())
    )
    assert min(targets.levels.values()) >= 0
    assert targets.bytes == after.sum() <= size
    assert targets.lacking == (after - before).clip(min=0).sum()
    assert budget is None or targets.lacking <= budget


@given(st.integers(0, (1 << 64) - 1), st.sampled_from([(0, 0, 0, 0), (135, 83, 83, 83)]))
def test_no_file_ends_under_the_lowest_advised_level(seed, current):
    """Three caches hold a file together from level 87, whatever each held and its seed takes."""
    contents = [Content(n, bytes([n]) * 32, 1 << 20) for n in range(4)]
    manifest = Manifest(1, {str(c.number): Entry(str(c.number), c, 0, False) for c in contents})
    advice = Advice.of(
        manifest.numbers, np.array([123, 87, 87, 87]), np.array([130, 120, 120, 120])
    )
    targets = choose_targets(Footprint(manifest, seed), advice, np.array(current), 3 << 19)
    assert min(targets.levels.values()) == 87


def test_a_night_runs_from_noon_to_noon():
    hours = (11, 13, 23, 25, 35, 37)
    nights = [night_of(time.mktime((2030, 1, 15, hour, 0, 0, 0, 0, -1)))[-2:] for hour in hours]
    assert nights == ["14", "15", "15", "15", "15", "16"]


def test_a_charge_outlives_a_crash_and_a_damaged_record_is_forgotten(tmp_path, monkeypatch):
    monkeypatch.setattr(NightlyBudget, "night", "tonight")
    NightlyBudget(tmp_path, 100, Counters()).charge(70, "tonight")
    assert NightlyBudget(tmp_path, 100, Counters()).left == 30
    (tmp_path / "fill-budget.json").write_bytes(b'{"format": 1, "night": "\xff')
    assert NightlyBudget(tmp_path, 100, Counters()).left == 100
