"""The checkout is held to every release: its state folders, its peers and its public surface."""

import pytest

from tests.namespaces import run_isolated
from tests.release.programs import HERE, RELEASES, require_commit

pytestmark = pytest.mark.parametrize("version", RELEASES)


def test_released_state_opens_and_nobody_enrols_or_fills_again(version):
    run_isolated("tests.release.saved", version)


@pytest.mark.parametrize("origin_is", ["released", "current"])
def test_released_and_current_programs_share_a_coded_round(version, origin_is):
    require_commit(version)
    run_isolated("tests.release.mixed", version, origin_is)


def test_nothing_released_has_gone_or_needs_more(version, tmp_path):
    run_isolated("tests.release.surface", tmp_path / "surface.txt")
    now = set((tmp_path / "surface.txt").read_text().splitlines())
    then = set((HERE / version / "surface.txt").read_text().splitlines())
    gone = [f"gone: {fact}" for fact in then - now if not fact.startswith("needs ")]
    demands = [
        fact
        for fact in now - then
        if fact.startswith("needs ") and fact.removeprefix("needs ").partition(":")[0] in then
    ]
    assert not gone + demands, "\n".join(sorted(gone + demands))
