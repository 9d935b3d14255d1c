"""The checkout is held to every release: its state folders, its peers and its public surface."""

import os
from pathlib import Path

import pytest

from benchmarks.testbed.programs import RELEASES, is_at_hand
from tests.namespaces import run_isolated

every_release = pytest.mark.parametrize("version", RELEASES)
since_sharing = pytest.mark.parametrize("version", [each for each in RELEASES if each != "0.1.0"])
either_origin = pytest.mark.parametrize("origin_is", ["released", "current"])


def require(version):
    if not is_at_hand(version):
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"release {version} needs commit {RELEASES[version]}; fetch the whole history")


@every_release
def test_released_state_opens_and_nobody_enrols_or_fills_again(version):
    run_isolated("tests.release.saved", version)


@since_sharing
def test_released_permits_places_fetched_files_downloads_and_backups_still_serve(version):
    run_isolated("tests.release.saved_pool", version)


@since_sharing
def test_a_change_over_and_a_download_go_on_from_where_a_release_left_them(version):
    run_isolated("tests.release.saved_midway", version)


@since_sharing
@either_origin
def test_released_and_current_neighbours_fetch_on_demand_fill_jointly_and_share(version, origin_is):
    require(version)
    run_isolated("tests.release.mixed_pool", version, origin_is)


@every_release
@either_origin
def test_released_and_current_programs_share_a_coded_round(version, origin_is):
    require(version)
    run_isolated("tests.release.mixed", version, origin_is)


@every_release
def test_released_and_current_edges_follow_both_kinds_of_publication(version):
    require(version)
    run_isolated("tests.release.mixed_edges", version)


def test_nothing_released_has_gone_or_needs_more(tmp_path):
    run_isolated("tests.release.surface", tmp_path / "surface.txt")
    now = set((tmp_path / "surface.txt").read_text().splitlines())
    faults = [f"{version}: {fault}" for version in RELEASES for fault in broken(version, now)]
    assert not faults, "\n".join(faults)


def broken(version, now):
    then = set((Path(__file__).parent / version / "surface.txt").read_text().splitlines())
    gone = [f"gone: {fact}" for fact in then - now if not fact.startswith("needs ")]
    demands = [
        fact
        for fact in now - then
        if fact.startswith("needs ") and fact.removeprefix("needs ").partition(":")[0] in then
    ]
    return sorted(gone + demands)
