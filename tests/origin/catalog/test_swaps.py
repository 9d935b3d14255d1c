"""A catalog that is replaced whole, and disks that say little about their files."""

import os
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.host.settings.patterns import Patterns
from cachedaemon.host.storage.mounts import file_systems
from cachedaemon_origin.catalog import scanner
from cachedaemon_origin.catalog.folder_files import Disks
from cachedaemon_origin.source import Changed, SourceError
from tests.origin.catalog.folder import ids
from tests.rig import PATIENCE


def release(path, data):
    path.mkdir(parents=True)
    (path / "file").write_bytes(data)
    os.utime(path / "file", (1000, 1000))


def point(link, target):
    link.with_name("next").symlink_to(target)
    link.with_name("next").replace(link)


def disks_are(monkeypatch, kind):
    monkeypatch.setattr(Disks, "_kind", lambda *_: kind)


@pytest.mark.parametrize(
    ("way", "kind"),
    [("link", "exfat"), ("link above", "ext4"), ("rename", "exfat"), ("rename above", "ext4")],
)
def test_a_swap_is_heard_published_and_watched(folder, tmp_path, monkeypatch, way, kind):
    disks_are(monkeypatch, kind)
    monkeypatch.setattr("cachedaemon_origin.catalog.folder_watcher._SWAP_POLL_MS", 10)
    inner, current = "inner" if "above" in way else "", tmp_path / "current"
    release(tmp_path / "1" / inner, b"old")
    release(tmp_path / "2" / inner, b"new")
    swap = point if "link" in way else lambda name, target: target.rename(name)
    swap(current, tmp_path / "1")
    folder.root = current / inner
    folder.start()
    folder.watch()
    folder.heard.clear()
    if "rename" in way:
        current.rename(tmp_path / "retired")
    swap(current, tmp_path / "2")
    assert folder.heard.wait(PATIENCE)
    assert folder.refresh() == ids({"file": b"new"})
    folder.write({"file": b"edited"})
    folder.reaches({"file": b"edited"})


@pytest.mark.parametrize("target", ["catalog", "nowhere", "state"])
def test_a_link_to_no_catalog_deletes_nothing(folder, tmp_path, target):
    release(tmp_path / "1", b"old")
    folder.root = tmp_path / "current"
    point(folder.root, "1")
    folder.start()
    point(folder.root, target)
    with pytest.raises(SourceError, match=r"empty folder|cannot read|state folder"):
        folder.refresh()
    point(folder.root, "1")
    assert folder.refresh() == ids({"file": b"old"})


def test_a_swap_does_not_expose_the_state_folder(folder, tmp_path):
    release(tmp_path / "1", b"old")
    release(tmp_path / "2", b"new")
    folder.root, folder.state = tmp_path / "current", tmp_path / "2/state"
    point(folder.root, "1")
    folder.start()
    point(folder.root, "2")
    assert folder.refresh() == ids({"file": b"new"})


def test_an_edge_reads_from_where_the_link_leads_now(folder, tmp_path):
    release(tmp_path / "1", b"old")
    release(tmp_path / "2/.cachedaemon", b"head")
    folder.root = tmp_path / "current"
    point(folder.root, "1")
    folder.start()
    point(folder.root, "2")
    assert folder.source.read_side("file") == b"head"


def remount(folder):
    """Gives every file another inode and change time."""
    shutil.copytree(folder.root, folder.root.with_name("copy"))
    shutil.rmtree(folder.root)
    folder.root.with_name("copy").rename(folder.root)


@pytest.mark.parametrize("first", ["exfat", "ext4"], ids=["remount", "stamps of 0.1.0"])
def test_a_disk_without_inodes_is_hashed_once(folder, monkeypatch, first):
    folder.write({"same": b"same", "edited": b"old"})
    disks_are(monkeypatch, first)
    folder.start()
    disks_are(monkeypatch, "exfat")
    remount(folder)
    folder.write({"edited": b"longer"})
    folder.opened.clear()
    assert folder.start() == ids({"same": b"same", "edited": b"longer"})
    assert folder.opened == ["edited"]


def test_a_look_alike_that_is_moved_in_is_found_without_inodes(folder, tmp_path, monkeypatch):
    disks_are(monkeypatch, "vfat")
    release(folder.root / "d", b"old")
    release(tmp_path / "outside", b"new")
    folder.start()
    folder.watch()
    (tmp_path / "outside/file").replace(folder.root / "d/file")
    folder.reaches({"d/file": b"new"})


def test_without_inodes_a_link_to_a_look_alike_is_not_followed(folder, tmp_path, monkeypatch):
    disks_are(monkeypatch, "exfat")
    release(folder.root / "d", b"public")
    release(tmp_path / "outside", b"secret")
    folder.start()
    shutil.rmtree(folder.root / "d")
    (folder.root / "d").symlink_to(tmp_path / "outside")
    with pytest.raises(Changed):
        folder.source.open(folder.publisher.edition.items["d/file"])


def test_a_forced_scan_hashes_again_and_serves_meanwhile(folder, monkeypatch):
    disks_are(monkeypatch, "exfat")
    monkeypatch.setattr(scanner, "_SAVE_SECONDS", -1)
    folder.write({"a": b"a"})
    release(folder.root / "d", b"old")
    folder.start()
    shutil.rmtree(folder.root / "d")
    release(folder.root / "d", b"new")
    assert folder.start() == ids({"a": b"a", "d/file": b"old"})
    folder.editions.clear()
    folder.scanner.suspect_all()
    assert folder.refresh() == ids({"a": b"a", "d/file": b"new"})
    assert all(len(edition.items) == 2 for edition in folder.editions)
    folder.opened.clear()
    folder.refresh()
    assert folder.opened == []


def test_the_mount_table_gives_the_kind_of_a_disk():
    assert file_systems()[os.stat("/proc").st_dev] == "proc"


NAMES = st.lists(st.text("ab\n", min_size=1, max_size=3), min_size=1, max_size=3).map("/".join)
PARTS = st.sampled_from(["a", "*", "**", "*b", "?", "[!a]", "a\nb", "\na"])


@given(st.lists(PARTS, min_size=1, max_size=3).map("/".join), st.sampled_from(["", "/"]), NAMES)
def test_a_line_break_is_matched_as_any_other_character(pattern, end, path):
    plain = Patterns([pattern.replace("\n", "x") + end]).matches(path.replace("\n", "x"))
    assert Patterns([pattern + end]).matches(path) == plain
