"""What a folder publishes, one refresh at a time."""

import mmap
import os
import shutil
import socket
import time
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st
from watchdog.events import EventsLostEvent

from cachedaemon_origin.catalog import scanner
from cachedaemon_origin.catalog.folder_files import Disks
from cachedaemon_origin.catalog.folder_source import FolderSource
from cachedaemon_origin.catalog.folder_watcher import Watcher
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.source import SourceError
from tests.origin.catalog.folder import ids, wait_until
from tests.rig import PATIENCE


def test_a_file_is_published_only_after_it_has_been_still(folder, monkeypatch):
    folder.write({"film": b"half"})
    assert folder.start(settle=1000) == {}
    assert folder.scan.unsettled
    later = time.time() + 1001
    monkeypatch.setattr(time, "time", lambda: later)
    assert folder.refresh() == ids({"film": b"half"})


def test_a_file_dated_in_the_future_settles_all_the_same(folder, monkeypatch):
    folder.write({"film": b"film"})
    monkeypatch.setattr(time, "time", lambda: 1000.0)
    assert folder.start(settle=0.05) == {}
    folder.reaches({"film": b"film"})


@pytest.mark.parametrize("leases", [True, False])
def test_a_slow_copy_is_published_only_once_it_is_closed(folder, monkeypatch, leases):
    if not leases:
        monkeypatch.setattr(Disks, "has_writer", lambda *_: None)
    folder.start()
    folder.watch()
    with (folder.root / "film").open("wb", buffering=0) as file:
        file.write(b"first half, ")
        wait_until(lambda: folder.watcher.seems_open("film"))
        assert folder.refresh(thorough=True) == {}
        (folder.root / "film").rename(folder.root / "moved")
        wait_until(lambda: folder.watcher.seems_open("moved"))
        assert folder.refresh(thorough=True) == {}
        file.write(b"second half")
    wait_until(lambda: not folder.watcher.seems_open("moved"))
    folder.reaches({"moved": b"first half, second half"})
    assert folder.opened == ["moved"]


def test_a_write_through_a_memory_map_is_found_when_the_file_is_closed(folder):
    folder.write({"mapped": b"1"})
    with (folder.root / "mapped").open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:] = b"1"
        with mock.patch.object(Disks, "has_writer", return_value=None):
            assert folder.start() == ids({"mapped": b"1"})
        folder.watch()
        mapped[:] = b"2"  # The page is dirty already, so the file's times stay.
    folder.reaches({"mapped": b"2"})


def test_a_restart_hashes_only_what_has_changed(folder):
    folder.write({"a": b"a", "deep/b": b"b"})
    folder.start()
    version = folder.publisher.edition.manifest.version
    folder.opened.clear()
    folder.start()
    assert (folder.opened, folder.publisher.edition.manifest.version) == ([], version)
    folder.write({"a": b"new"})
    assert folder.start() == ids({"a": b"new", "deep/b": b"b"})
    assert folder.opened == ["a"]


def test_an_event_costs_no_look_at_other_files(folder, monkeypatch):
    files = {f"d/{n}": b"old" for n in range(5)}
    folder.write(files)
    folder.start()
    folder.watch()
    looked_at, add = set(), folder.source._add
    folder.source._add = lambda walk, path, *rest: looked_at.add(path) or add(walk, path, *rest)
    folder.write({"d/3": b"edited"})
    folder.reaches(files | {"d/3": b"edited"})
    assert looked_at == {"d/3"}


def test_a_folder_edited_outside_and_moved_back_is_looked_at_again(folder, tmp_path):
    folder.write({"d/e/file": b"old"})
    folder.start()
    folder.watch()
    (folder.root / "d").rename(tmp_path / "away")
    (tmp_path / "away/e/file").write_bytes(b"edited")
    (tmp_path / "away").rename(folder.root / "d")
    folder.reaches({"d/e/file": b"edited"})


@pytest.mark.parametrize("mend", ["overflow", "thorough"])
def test_an_unheard_edit_is_found(folder, tmp_path, mend):
    folder.write({"file": b"old"})
    os.link(folder.root / "file", tmp_path / "other name")
    folder.start()
    folder.watch()
    (tmp_path / "other name").write_bytes(b"edited")
    if mend == "overflow":
        folder.watcher.on_any_event(EventsLostEvent(str(folder.root)))
        assert folder.heard.is_set()
    assert folder.refresh(thorough=mend == "thorough") == ids({"file": b"edited"})


def test_without_watches_every_scan_is_thorough(folder, monkeypatch, caplog):
    def refuse(observer):
        raise OSError(28, "inotify watch limit reached")

    monkeypatch.setattr("cachedaemon_origin.catalog.folder_watcher.Observer.start", refuse)
    folder.write({"file": b"old"})
    folder.start()
    folder.watch()
    folder.write({"file": b"edited"})
    assert folder.refresh() == ids({"file": b"edited"})
    assert caplog.text.count("max_user_watches") == 1


def test_a_file_that_moves_behind_the_walk_is_not_taken_for_deleted(folder):
    folder.write({"a/film": b"a", "b/film": b"bb"})
    folder.start()
    walk, moved = folder.source._walk, {}

    def move_after_the_first_folder(state, descriptor, prefix, touched):
        walk(state, descriptor, prefix, touched)
        if not moved:
            ahead = folder.root / ("b" if prefix == "a/" else "a") / "film"
            moved[f"{prefix}moved"] = ahead.read_bytes()
            ahead.rename(folder.root / prefix / "moved")

    folder.source._walk = move_after_the_first_folder
    assert folder.refresh().items() > ids(moved).items()


def test_content_that_moves_aside_for_a_new_version_never_leaves_the_manifest(folder, monkeypatch):
    monkeypatch.setattr(scanner, "_SAVE_SECONDS", -1)
    folder.write({"current": b"first"})
    (first,) = folder.start().values()
    (folder.root / "current").rename(folder.root / "previous")
    folder.write({"current": b"the second"})
    assert folder.refresh() == ids({"current": b"the second", "previous": b"first"})
    for edition in folder.editions:
        assert first in {content.id for content in edition.manifest.contents.values()}


def test_a_restless_file_delays_the_deletion_of_its_like_only_so_long(folder, monkeypatch):
    folder.write({"deleted": b"1234", "restless": b"5678"})
    folder.start()
    folder.busy.add("restless")
    folder.write({"restless": b"8765"})
    folder.scanner.suspect(folder.publisher.edition.items["restless"])
    (folder.root / "deleted").unlink()
    assert "deleted" in folder.refresh()
    monkeypatch.setattr(scanner, "_RENAME_SECONDS", 0)
    monkeypatch.setattr(scanner, "_INDEX_SECONDS", 0)
    assert folder.refresh().keys() == {"restless"}


def test_no_name_is_ever_both_a_file_and_a_folder(folder):
    folder.write({"name": b"1234"})
    folder.start()
    folder.busy.add("same size")
    (folder.root / "name").unlink()
    folder.write({"name/deep/inner": b"5678", "same size": b"...."})
    assert folder.refresh().keys() == {"name/deep/inner"}
    shutil.rmtree(folder.root / "name")
    folder.write({"name": b"again"})
    assert folder.refresh().keys() == {"name"}


def test_links_and_special_files_are_named_and_not_published(folder, tmp_path, monkeypatch):
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside/secret").write_bytes(b"secret")
    folder.write({"plain": b"plain"})
    links = {"file": "../outside/secret", "folder": "../outside", "loop": "loop", "lost": "x"}
    for name, target in links.items():
        (folder.root / name).symlink_to(target)
    os.mkfifo(folder.root / "pipe")
    monkeypatch.chdir(folder.root)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    assert folder.start() == ids({"plain": b"plain"})
    assert {note.split("'")[1] for note in folder.scan.notes} == {*links, "pipe", "socket"}


@pytest.mark.parametrize("swap", ["file", "folder", "pipe"])
def test_what_is_swapped_in_after_a_scan_is_not_read(folder, tmp_path, swap):
    folder.write({"d/file": b"public"})
    shutil.copytree(folder.root / "d", tmp_path / "outside")
    folder.start()
    (folder.root / "d/file").rename(tmp_path / "kept")
    if swap == "pipe":
        os.mkfifo(folder.root / "d/file")
    elif swap == "file":
        (folder.root / "d/file").symlink_to(tmp_path / "outside/file")
    else:
        (folder.root / "d").rmdir()
        (folder.root / "d").symlink_to(tmp_path / "outside")
    with pytest.raises(SourceError, match=r"is gone|has changed"):
        folder.source.open(folder.publisher.edition.items["d/file"])


def test_a_state_folder_in_the_catalog_is_not_published(folder):
    folder.state = folder.root / "state"
    folder.write({"state/key": b"secret", "statement": b"public"})
    assert folder.start() == ids({"statement": b"public"})


def test_a_catalog_in_the_state_folder_is_watched(folder, tmp_path):
    folder.state = tmp_path
    folder.start()
    folder.watch()
    folder.write({"new": b"new"})
    assert folder.heard.wait(PATIENCE)


def test_the_name_of_the_catalog_itself_need_not_be_utf8(folder):
    folder.root /= os.fsdecode(b"caf\xe9")
    folder.write({"file": b"file"})
    assert folder.start() == folder.start() == ids({"file": b"file"})


def test_excluded_files_are_not_awaited_reported_walked_or_heard(folder, monkeypatch):
    folder.write({"a.part": b"x", "cache/deep/b": b"x", os.fsdecode(b"\xff.part"): b"x"})
    (folder.root / "link.part").symlink_to("nowhere")
    walked, walk = [], FolderSource._walk
    monkeypatch.setattr(FolderSource, "_walk", lambda *a: walked.append(a[3]) or walk(*a))
    assert folder.start(settle=1000, exclude=["*.part", "cache/"]) == {}
    assert (folder.scan.unsettled, folder.scan.notes, walked) == ({}, [], [""])

    watcher = Watcher(folder.root, folder.source._matters)
    with watcher.watching(folder.heard.set):
        watcher.take_touched()
        folder.write({"a.part": b"more", "cache/deep/b": b"more"})
        (folder.root / "a.part").rename(folder.root / "a")
        assert folder.heard.wait(PATIENCE)
        assert watcher.take_touched() == {"a"}


def test_an_exception_reaches_into_an_excluded_folder(folder):
    folder.write({"drafts/final": b"final", "drafts/rough": b"rough"})
    assert folder.start(exclude=["drafts/", "!drafts/final"]).keys() == {"drafts/final"}


NAMES = st.lists(st.sampled_from(["a", "b", "a.b"]), min_size=1, max_size=3).map("/".join)
PARTS = st.lists(st.sampled_from(["a", "b", "*", "**", "*.b", "?"]), min_size=1, max_size=3)
SHAPES = st.sampled_from(["{}", "/{}", "{}/", "!{}"])


@given(st.lists(st.builds(str.format, SHAPES, PARTS.map("/".join)), max_size=3), NAMES, NAMES)
def test_a_folder_is_skipped_only_if_all_in_it_is_excluded(exclude, parent, below):
    selection = Selection(exclude=exclude)
    assert not (selection.rules_out(parent) and selection.accepts(f"{parent}/{below}"))
