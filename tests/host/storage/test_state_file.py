import msgspec
import pytest

from cachedaemon.errors import UserError
from cachedaemon.host.storage.state_file import StateFile


class Count(msgspec.Struct):
    count: int


def load(path, title, **more):
    file = StateFile(path, title=title, if_damaged="start again", **more)
    return file.load(int) if title else file.load_record(Count)


def test_both_layouts_have_the_bytes_that_releases_wrote(tmp_path):
    path = tmp_path / "file"
    assert load(path, None, vital=True) is None
    StateFile(path, if_damaged="").save_record(Count(7))
    assert (path.read_bytes(), load(path, None)) == (b'{"format":1,"count":7}', Count(7))
    StateFile(path, title="count", if_damaged="").save([b"4", b"2"])
    assert (path.read_bytes(), load(path, "count")) == (b"cachedaemon count 1\n42", 42)


@pytest.mark.parametrize(
    ("title", "data"), [(None, b'{"format":2,"count":[]}'), ("count", b"cachedaemon count 2\n?")]
)
def test_a_newer_format_is_refused_whatever_it_holds(tmp_path, title, data):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(UserError, match="file was written by a newer release"):
        load(tmp_path / "file", title)


@pytest.mark.parametrize("title", [None, "count"])
@pytest.mark.parametrize(
    "data", [b"", b"\xff", b'{"format":1}', b'{"a":' * 10_000, b"cachedaemon count 1\n?"], ids=len
)
def test_damage_is_logged_unless_the_file_is_vital(tmp_path, caplog, title, data):
    (tmp_path / "file").write_bytes(data)
    assert load(tmp_path / "file", title) is None
    assert "file is damaged; start again" in caplog.text
    with pytest.raises(UserError, match=r"file is damaged \(.*\); start again"):
        load(tmp_path / "file", title, vital=True)
