"""The checkout is held to every release: its state folders, its peers and its public surface."""

import os
from pathlib import Path

import pytest

from benchmarks.testbed.programs import RELEASES, is_at_hand
from tests.namespaces import run_isolated

pytestmark = pytest.mark.parametrize("version", RELEASES)


def test_released_state_opens_and_nobody_enrols_or_fills_again(version):
    run_isolated("tests.release.saved", version)


@pytest.mark.parametrize("origin_is", ["released", "current"])
def test_released_and_current_programs_share_a_coded_round(version, origin_is):
    if not is_at_hand(version):
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"release {version} needs commit {RELEASES[version]}; fetch the whole history")
    run_isolated("tests.release.mixed", version, origin_is)


def test_nothing_released_has_gone_or_needs_more(version, tmp_path):
    run_isolated("tests.release.surface", tmp_path / "surface.txt")
    now = set((tmp_path / "surface.txt").read_text().splitlines())
    then = set((Path(__file__).parent / version / "surface.txt").read_text().splitlines())
    gone = [f"gone: {fact}" for fact in then - now if not fact.startswith("needs ")]
    demands = [
        fact
        for fact in now - then
        if fact.startswith("needs ") and fact.removeprefix("needs ").partition(":")[0] in then
    ]
    assert not gone + demands, "\n".join(sorted(gone + demands))
