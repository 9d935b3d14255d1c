import os

from cachedaemon.cli import demo_catalog
from cachedaemon.cli.demo_catalog import choose_sample, copy_sample, deal


def test_a_large_folder_gives_a_bounded_sample_of_regular_files(tmp_path, monkeypatch):
    monkeypatch.setattr(demo_catalog, "LARGEST_FILE", 10)
    monkeypatch.setattr(demo_catalog, "MOST_BYTES", 22)
    folder, catalog = tmp_path / "mine", tmp_path / "catalog"
    folder.mkdir()
    for name, size in {"huge": 99, "large": 9, "medium": 8, "small": 3}.items():
        (folder / name).write_bytes(b"x" * size)
    (folder / "link").symlink_to("huge")
    os.mkfifo(folder / "pipe")
    sample = choose_sample(folder)
    copy_sample(sample, catalog)
    assert not sample.whole
    sizes = {path.name: path.stat().st_size for path in catalog.iterdir()}
    assert sizes == {"huge": 10, "large": 9, "small": 3}


def test_what_publishing_has_stored_is_not_sampled(tmp_path):
    for name in ("film", ".cachedaemon/head", "nested/.cachedaemon/head"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(b"x")
    assert choose_sample(tmp_path).paths == ["film", "nested/.cachedaemon/head"]


def test_devices_ask_for_different_files_in_equal_amounts():
    assert deal({"a": 6, "b": 3, "c": 3}, 2) == [["a"], ["b", "c"]]
    assert deal({"a": 6}, 2) == [["a"], ["a"]]
