import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.host.settings.patterns import Patterns
from cachedaemon_origin.selection import Selection

PATHS = {"a.pdf", "b.txt", "drafts/a.pdf", "drafts/old/c.txt", "x/drafts/d.pdf"}
FITS = {
    "*": PATHS,
    ".": PATHS,
    "*.pdf": {"a.pdf", "drafts/a.pdf", "x/drafts/d.pdf"},
    "drafts": PATHS - {"a.pdf", "b.txt"},
    "drafts/": PATHS - {"a.pdf", "b.txt"},
    "/drafts/": {"drafts/a.pdf", "drafts/old/c.txt"},
    "drafts/*": {"drafts/a.pdf", "drafts/old/c.txt"},
    "drafts/**": {"drafts/a.pdf", "drafts/old/c.txt"},
    "drafts/a.pdf": {"drafts/a.pdf"},
    "old/": {"drafts/old/c.txt"},
}


@given(st.lists(st.tuples(st.sampled_from(["", "!"]), st.sampled_from(list(FITS))), max_size=5))
def test_the_last_pattern_that_fits_decides(rules):
    expected = set()
    for sign, pattern in rules:
        expected = expected - FITS[pattern] if sign else expected | FITS[pattern]
    assert set(filter(Patterns(map("".join, rules)).matches, PATHS)) == expected


@pytest.mark.parametrize(
    "selection",
    [Selection(include=["*.pdf", "!drafts/"]), Selection(exclude=["*", "!*.pdf", "drafts/"])],
)
def test_drafts_that_are_ruled_out_last_are_not_published(selection):
    assert set(filter(selection.accepts, PATHS)) == {"a.pdf"}
