import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachedaemon.coding import paper_loads

CACHED = [
    paper_loads.ordinary,
    paper_loads.linear,
    paper_loads.decentralized,
    paper_loads.centralized,
    paper_loads.lower_bound,
]


def test_twenty_devices_with_quarter_caches():
    assert paper_loads.no_cache(20) == 20
    assert [round(rate(20, 100, 25), 2) for rate in CACHED] == [15, 15, 2.99, 2.5, 1]


def test_the_papers_two_device_example():
    assert [rate(2, 2, 1) for rate in CACHED] == pytest.approx([1, 1, 0.75, 0.5, 0.5])


@pytest.mark.parametrize(("devices", "files"), [(0, 3), (1, 1), (3, 10), (10, 3)])
def test_empty_caches_cost_every_distinct_file_and_full_ones_nothing(devices, files):
    assert paper_loads.xor(devices, files, 0) == devices
    assert paper_loads.xor(devices, files, 1e-20) == pytest.approx(devices)
    assert paper_loads.xor(devices, files, files) == 0
    for rate in CACHED:
        assert rate(devices, files, 0) == pytest.approx(min(devices, files))
        assert rate(devices, files, files) == 0


def test_linear_wins_with_small_caches_and_more_devices_than_files():
    assert paper_loads.decentralized(12, 2, 0.8) == pytest.approx(1.2)
    assert paper_loads.xor(12, 2, 0.8) > 1.2


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.integers(1, 40), st.integers(1, 40), st.floats(0, 1))
def test_the_rates_keep_their_order(devices, files, fraction):
    order = [
        paper_loads.lower_bound,
        paper_loads.centralized,
        paper_loads.decentralized,
        paper_loads.ordinary,
    ]
    values = [round(rate(devices, files, fraction * files), 9) for rate in order]
    assert values == sorted(values)


@pytest.mark.parametrize("arguments", [(2, 2, 3), (2, 2, -1), (2, 0, 0), (-1, 2, 1)])
def test_impossible_sites_are_refused(arguments):
    for rate in [*CACHED, paper_loads.xor]:
        with pytest.raises(ValueError, match="expected"):
            rate(*arguments)
