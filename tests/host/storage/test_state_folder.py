from pathlib import Path

import pytest

from cachedaemon.errors import UserError
from cachedaemon.host.storage.state_folder import claim, default_state, is_claimed


def test_two_daemons_cannot_share_a_folder_but_one_can_follow_another(tmp_path):
    with claim(tmp_path, "device"):
        assert is_claimed(tmp_path)
        with pytest.raises(UserError, match="already using"), claim(tmp_path, "device"):
            pass
    assert not is_claimed(tmp_path)
    with claim(tmp_path, "device"):
        pass


def test_a_folder_stays_with_its_role(tmp_path):
    with claim(tmp_path, "origin"):
        pass
    with pytest.raises(UserError, match="of the origin"), claim(tmp_path, "device"):
        pass


def test_a_new_folder_is_private_and_one_in_use_is_left_alone(tmp_path):
    for name in ("empty", "used"):
        (tmp_path / name).mkdir()
        (tmp_path / name).chmod(0o755)
    (tmp_path / "used" / "notes").touch()
    for name, mode in (("a/b", 0o700), ("empty", 0o700), ("used", 0o755)):
        with claim(tmp_path / name, "relay"):
            assert (tmp_path / name).stat().st_mode & 0o777 == mode


def test_a_file_is_refused_as_a_state_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UserError, match="not a folder"), claim(tmp_path / "file", "relay"):
        pass


def test_the_default_is_systemds_folder_or_else_one_for_each_role(monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    monkeypatch.setenv("XDG_STATE_HOME", "/xdg")
    monkeypatch.setenv("STATE_DIRECTORY", "/first:/second")
    assert default_state("device") == Path("/first")
    monkeypatch.delenv("STATE_DIRECTORY")
    assert default_state("origin") == Path("/xdg/cachedaemon/origin")
    monkeypatch.setenv("XDG_STATE_HOME", "")
    assert default_state("relay") == Path("/home/someone/.local/state/cachedaemon/relay")
