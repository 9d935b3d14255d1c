import errno
import os

import pytest

from cachedaemon.host.storage.durable import remove_unfinished, write_durably


def test_a_write_replaces_the_file_and_keeps_it_private(tmp_path):
    path = tmp_path / ("n" * 255)
    path.write_bytes(b"old")
    write_durably(path, b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch, step):
    def fail(*_):
        raise OSError(errno.ENOSPC, "full")

    (tmp_path / "key").write_bytes(b"old")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="full"):
        write_durably(tmp_path / "key", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_only_long_abandoned_writes_are_removed(tmp_path):
    for name in (".unfinished-old", ".unfinished-new", "key"):
        (tmp_path / name).touch()
    for name in (".unfinished-old", "key"):
        os.utime(tmp_path / name, (0, 0))
    remove_unfinished(tmp_path)
    assert sorted(os.listdir(tmp_path)) == [".unfinished-new", "key"]
