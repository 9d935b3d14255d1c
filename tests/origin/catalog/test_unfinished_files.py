"""Files that are still being written, and the temporary files of other programs."""

import fcntl
import os
import subprocess
import sys

import pytest

from cachedaemon_origin.catalog import folder_watcher, rescans
from cachedaemon_origin.catalog.folder_files import Disks
from cachedaemon_origin.selection import Selection
from tests.origin.catalog.folder import ids, wait_until


@pytest.mark.parametrize("begun", [b"", b"half"])
def test_a_file_that_was_opened_unheard_waits_for_its_close(folder, begun):
    (folder.root / "new/deep").mkdir(parents=True)
    with (folder.root / "new/deep/film").open("wb", buffering=0) as file:
        file.write(begun)
        assert folder.start() == {}
        assert folder.scan.unsettled == {"new/deep/film": len(begun)}
        file.write(b"rest")
    assert folder.refresh() == ids({"new/deep/film": begun + b"rest"})


def test_a_file_waits_for_the_last_of_its_writers_and_for_no_reader(folder):
    folder.start()
    folder.watch()
    with (folder.root / "film").open("wb"):
        folder.write({"film": b"film"})
        assert folder.refresh(thorough=True) == {}
    with (folder.root / "film").open("rb"):
        assert folder.refresh() == ids({"film": b"film"})


def test_a_published_file_is_served_while_a_writer_leaves_it_alone(folder):
    folder.write({"database": b"rows"})
    folder.start()
    with (folder.root / "database").open("r+b"):
        folder.start()
        assert folder.publisher.edition.items.keys() == {"database"}


def test_a_change_that_brings_no_close_is_not_waited_for(folder):
    folder.write({"film": b"too long"})
    folder.start()
    folder.watch()
    os.truncate(folder.root / "film", 3)
    wait_until(lambda: folder.watcher.seems_open("film"))
    assert folder.refresh() == ids({"film": b"too"})


def test_without_leases_events_tell_of_an_empty_open_file(folder, monkeypatch):
    monkeypatch.setattr(Disks, "has_writer", lambda *_: None)
    folder.start()
    folder.watch()
    with (folder.root / "dump").open("wb"):
        wait_until(lambda: folder.watcher.seems_open("dump"))
        assert folder.refresh() == {}
    wait_until(lambda: "dump" in folder.refresh())


def test_without_leases_a_write_is_waited_for_longer_than_a_new_time(folder, monkeypatch):
    monkeypatch.setattr(folder_watcher, "_DOUBTFUL_WRITER", 0)
    folder.start()
    folder.watch()
    with (folder.root / "dump").open("wb", buffering=0) as file:
        file.write(b"half")
        wait_until(lambda: folder.watcher.seems_open("dump"))
        os.utime(folder.root / "dump", (1, 1))
        assert not folder.watcher.seems_open("dump")


def test_a_writer_that_comes_during_the_look_does_no_harm(tmp_path, monkeypatch):
    (path := tmp_path / "film").touch()
    real, writers = fcntl.fcntl, []

    def meet_a_writer(file, command, argument):
        real(file, command, argument)
        if command == fcntl.F_SETLEASE:
            program = [sys.executable, "-c", "import sys; open(sys.argv[1], 'w')", path]
            writers.append(subprocess.Popen(program))
            wait_until(lambda: real(file, fcntl.F_GETLEASE) == fcntl.F_UNLCK)

    monkeypatch.setattr(fcntl, "fcntl", meet_a_writer)
    assert Disks().has_writer(path) is False
    assert writers[0].wait() == 0


def test_the_placeholder_of_a_download_waits_for_it(folder):
    folder.write({"film": b"", "film.part": b"film"})
    assert folder.start() == {}
    (folder.root / "film.part").rename(folder.root / "film")
    assert folder.refresh() == ids({"film": b"film"})


async def test_a_file_that_is_held_back_is_named_until_it_is_published(rig, monkeypatch):
    monkeypatch.setattr(rescans, "_HELD_SECONDS", 0)
    origin = await rig.origin()
    with (rig.catalog / "app.log").open("wb"):
        await rig.until(lambda: any("'app.log'" in text for text in origin.stats().troubles))
        assert origin.stats().catalog_files == 0
    await rig.until(lambda: origin.stats().catalog_files and not origin.stats().troubles)


TEMPORARY = {
    "pool/.~tmp~/a.deb": ".~tmp~/",
    ".rsync-partial/a.deb": ".rsync-partial/",
    "pool/.a.deb.x7Qp2Z": ".*.??????",
    "pool/.a\nb.a1b2c3": ".*.??????",
    "pool/a.deb.part": "*.part",
    "pool/Unconfirmed 1.crdownload": "*.crdownload",
    "pool/a.deb.download/a.deb": "*.download/",
    "pool/.com.google.Chrome.abcdef": ".com.google.*",
}


@pytest.mark.parametrize(("path", "pattern"), TEMPORARY.items())
def test_a_temporary_file_is_published_only_if_asked_for(path, pattern):
    assert not Selection().accepts(path)
    assert not Selection(include=["*", "pool/", "*.deb", "a*"]).accepts(path)
    assert not Selection(exclude=["*", "!pool/"]).accepts(path)
    assert Selection(include=[pattern]).accepts(path)
    assert Selection(exclude=[f"!{pattern}"]).accepts(path)


@pytest.mark.parametrize(
    "path", [".env.sample", ".a.sha256", ".a.202401", "a.Ab12Cd", "a.part/b", "a.part1", "a.part\n"]
)
def test_a_name_that_only_looks_temporary_is_published(path):
    assert Selection().accepts(path)
