import pytest

from cachedaemon_origin.demand.history import Overlap
from cachedaemon_origin.demand.suggestion import would_pay
from cachedaemon_origin.stats import RoundStats


def pays(site=8, together=8, level=32, scheme="xor", files_each=2):
    cells = site * files_each * 1024
    recent = RoundStats(0, "link", together, together * 1024, 4000, scheme, "", None, None)
    return would_pay([level] * site, Overlap(cells, cells * together), [recent], 1024)


@pytest.mark.parametrize("site", [{}, {"site": 20, "together": 18, "level": 64}])
def test_a_small_site_that_asks_together_is_told_to_coordinate(site):
    assert pays(**site)


@pytest.mark.parametrize(
    "site",
    [
        {"files_each": 0},
        {"files_each": 0.5},
        {"together": 4},
        {"site": 1, "together": 1},
        {"level": 0},
        {"level": 256},
        {"scheme": "linear"},
        {"site": 40, "together": 40, "level": 64},
        {"site": 60, "together": 60, "level": 26},
        {"site": 100, "together": 64, "level": 16},
    ],
)
def test_no_suggestion_without_evidence_or_gain(site):
    assert not pays(**site)
