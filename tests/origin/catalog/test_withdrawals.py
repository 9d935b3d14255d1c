"""Accidents that would empty the catalog, and the ordinary changes that look like them."""

import shutil

import pytest

from tests.cli.conftest import cli
from tests.origin.catalog.folder import ids
from tests.origin.catalog.test_swaps import point

__all__ = ["cli"]


def edition(name, count):
    return {f"{name}/{number}": f"{name} {number}".encode() for number in range(count)}


def test_most_of_a_catalog_leaves_only_when_that_is_confirmed(folder):
    lessons, rest = edition("lessons", 6), edition("rest", 4)
    folder.write(lessons | rest)
    folder.start()
    shutil.rmtree(folder.root / "lessons")
    assert folder.refresh() == folder.start() == ids(lessons | rest)
    assert "6 of the catalog's 10 files" in folder.withdrawals.held
    assert folder.refresh(withdraw=True) == ids(rest)
    assert folder.withdrawals.held is None


def test_a_hold_lets_other_changes_through_and_ends_when_the_files_are_back(folder):
    lessons = edition("lessons", 12)
    folder.write(lessons)
    folder.start()
    shutil.rmtree(folder.root / "lessons")
    folder.write({"note": b"!"})
    assert folder.refresh() == ids(lessons | {"note": b"!"})
    folder.write(lessons)
    folder.refresh()
    assert folder.withdrawals.held is None


def test_a_deletion_that_spans_several_scans_is_stopped_halfway(folder):
    folder.write(files := edition("lessons", 12))
    folder.start()
    for path in files:
        (folder.root / path).unlink()
        listed = folder.refresh()
    assert len(listed) == 6


@pytest.mark.parametrize("order", ["together", "new first", "old first"])
@pytest.mark.parametrize(("old", "new"), [(1, 1), (20, 20), (20, 6)])
def test_an_edition_replaces_another_unasked(folder, order, old, new):
    folder.write(edition("monday", old))
    folder.start()
    steps = [
        lambda: folder.write(edition("tuesday", new)),
        lambda: shutil.rmtree(folder.root / "monday"),
    ]
    for step in reversed(steps) if order == "old first" else steps:
        step()
        if order != "together":
            folder.refresh()
    assert folder.refresh() == ids(edition("tuesday", new))


def test_a_changed_setting_withdraws_nothing_however_small_the_catalog(folder, tmp_path):
    folder.write(files := edition("lessons", 2))
    folder.start()
    assert folder.start(include=("*.mp4",)) == ids(files)
    assert not folder.publisher.edition.items
    folder.root = tmp_path / "wrong"
    folder.write(wrong := edition("wrong", 2))
    assert folder.start() == folder.start() == ids(files | wrong)
    assert folder.refresh(withdraw=True) == folder.start() == ids(wrong)


def test_a_switched_link_gives_the_old_file_until_the_new_is_published(folder):
    def current():
        return {p: id_ for p, id_ in folder.refresh().items() if p.startswith("current/")}

    folder.write({"one/news": b"1", "one/extra": b"x"})
    point(folder.root / "current", "one")
    folder.start()
    old = current()
    point(folder.root / "current", "two")
    assert current() == old
    folder.busy = {"two/news"}
    folder.write({"two/news": b"2"})
    assert current() == old
    folder.busy = set()
    assert current() == ids({"current/news": b"2"})


async def test_the_origin_asks_in_stats_and_a_command_confirms(rig, cli):
    rig.publish(edition("lessons", 6) | {"rest": b"rest"})
    origin = await rig.origin()
    shutil.rmtree(rig.catalog / "lessons")
    assert (await cli("origin", "rescan", "--state", rig.origin_state)).status == 3
    assert "origin rescan --withdraw" in origin.stats().troubles[0]
    assert (await cli("origin", "rescan", "--withdraw", "--state", rig.origin_state)).status == 0
    assert (origin.stats().catalog_files, origin.stats().troubles) == (1, [])


async def test_publish_stores_nothing_until_it_is_confirmed(rig, cli):
    rig.publish(edition("lessons", 6) | {"rest": b"rest"})
    words = (
        "origin",
        "publish",
        "--catalog",
        rig.catalog,
        "--state",
        rig.origin_state,
        "--settle=0s",
    )
    await cli(*words)
    head = rig.catalog / ".cachedaemon/head"
    before = head.read_bytes()
    shutil.rmtree(rig.catalog / "lessons")
    assert "origin publish --withdraw" in (await cli(*words)).err
    assert head.read_bytes() == before
    assert "has 1 file" in (await cli(*words, "--withdraw")).err


async def test_an_origin_that_has_lost_its_ledger_and_its_files_waits(rig):
    rig.publish(files := edition("lessons", 3))
    origin = await rig.origin()
    await origin.stop()
    shutil.rmtree(rig.catalog / "lessons")
    (rig.origin_state / "catalog.db").unlink()
    for _ in range(2):
        await origin.stop()
        await origin.start(ready=False)
        await rig.until(lambda: "catalog.db is lost" in str(origin.stats().troubles))
        assert not origin.stats().ready
    rig.publish(files)
    await rig.until(lambda: origin.stats().ready and origin.stats().catalog_files == 3)
