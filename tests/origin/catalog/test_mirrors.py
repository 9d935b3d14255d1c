"""A folder that is kept as mirrors are: with links, and an index that is renamed into place."""

import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon_origin.catalog.links import linked_paths
from tests.origin.catalog.folder import ids, wait_until


def link(folder, **targets):
    for name, target in targets.items():
        (folder.root / name).unlink(missing_ok=True)
        (folder.root / name).symlink_to(target)


def rename_in(folder, path, data):
    before = folder.watcher.renamed()
    (spare := folder.root.parent / "next").write_bytes(data)
    spare.rename(folder.root / path)
    wait_until(lambda: folder.watcher.renamed() - before)


@pytest.fixture
def skip_ahead(monkeypatch):
    now = time.time
    return lambda seconds: monkeypatch.setattr(time, "time", lambda: now() + seconds)


def test_a_link_follows_its_target_and_costs_no_hashing(folder):
    files = {"one/a": b"1", "two/a": b"2", "two/b": b"3"}
    folder.write(files)
    link(folder, stable="one", latest=folder.root / "stable/a")
    assert folder.start() == ids(files | {"stable/a": b"1", "latest": b"1"})
    link(folder, stable="two")
    assert folder.refresh() == ids(files | {"stable/a": b"2", "stable/b": b"3", "latest": b"2"})
    assert folder.start() == folder.refresh()
    (folder.root / "stable").unlink()
    assert folder.refresh() == ids(files)
    assert sorted(folder.opened) == sorted(files)


def test_a_link_exposes_nothing_that_is_not_published(folder):
    folder.state = folder.root / "state"
    folder.write({"a": b"a", "drafts/b": b"b", "state/key": b"k", "c.part": b"c"})
    link(folder, b="drafts/b", d="drafts", s="state", k="state/key", c="c.part", up="..", top=".")
    assert folder.start(exclude=["/drafts/"]).keys() == {"a", "top/a"}
    assert {note.split("'")[1] for note in folder.scan.notes} == {"b", "d", "s", "k", "c", "up"}


@given(
    st.dictionaries(
        st.sampled_from(["l", "m", "d/l", "d/m"]), st.sampled_from(["", "d", "d/f", "x"])
    )
)
def test_any_links_end_and_name_only_published_files(links):
    found, _ = linked_paths(links, ["f", "d/f"], lambda path: True)
    for path, file in found.items():
        place = ""
        for name in path.split("/"):
            place = f"{place}/{name}".lstrip("/")
            place = links.get(place, place)
        assert place == file in ("f", "d/f")


def test_many_links_to_the_top_are_cut_off_and_reported():
    found, notes = linked_paths({f"l{n}": "" for n in range(30)}, ["f"], lambda path: True)
    assert "l29/f" in found
    assert len(found) < 10_010
    assert "too many" in notes[0]


@pytest.mark.parametrize("renamed", [True, False])
def test_an_index_and_its_packages_change_together(folder, skip_ahead, renamed):
    old, new = {"pool/1": b"1", "index": b"first"}, {"pool/2": b"22", "index": b"second"}
    folder.write(old)
    skip_ahead(2000)
    folder.start(settle=1000)
    folder.watch()
    skip_ahead(0)
    folder.write({"pool/2": b"22"})
    rename_in(folder, "index", b"second") if renamed else folder.write(new)
    (folder.root / "pool/1").unlink()
    assert folder.refresh(thorough=True) == ids(old)
    skip_ahead(2000)
    assert folder.refresh() == ids(new)
    assert len({edition.manifest.version for edition in folder.editions}) == 2


def test_a_playlist_renamed_into_place_brings_its_segments_at_once(folder):
    folder.start(settle=1000)
    folder.watch()
    with (folder.root / "next.ts").open("wb"):
        for number in range(3):
            files = {f"{number}.ts": b"segment", "live.m3u8": b"#EXTM3U\n%d.ts\n" % number}
            folder.write({f"{number}.ts": b"segment"})
            rename_in(folder, "live.m3u8", files["live.m3u8"])
            assert folder.refresh().items() >= ids(files).items()


def test_a_file_that_is_written_after_its_rename_must_settle(folder):
    folder.start(settle=1000)
    folder.watch()
    rename_in(folder, "f", b"half")
    folder.write({"f": b"half again"})
    wait_until(lambda: not folder.watcher.renamed())
    assert folder.refresh() == {}
