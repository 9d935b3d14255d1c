"""Choosing a source, and what an edge asks of a folder."""

import re
import sys
from pathlib import Path

import pytest

from cachedaemon.errors import UserError
from cachedaemon_origin.source import Changed, Item, SourceError, without_secrets
from tests.origin.remote.upstream import contents, read_whole


async def test_the_documented_plugin_serves_devices(rig, tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/internals/extending.md").read_text()
    page = page.partition("## Writing a source")[2]
    (tmp_path / "greetings.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    (info := tmp_path / "greetings-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: greetings\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[cachedaemon.sources]\nhello = greetings:open_hello\n")
    monkeypatch.syspath_prepend(tmp_path)
    await rig.origin(catalog="hello://ann,bo")
    device = await rig.device()
    await device.get("ann", "bo")
    assert device.files() == {"ann": b"Hello, ann", "bo": b"Hello, bo"}


@pytest.mark.parametrize(
    ("catalog", "words"),
    [
        ("ftp://ann:secret@127.0.0.1/", "no plugin reads ftp://.*s3://"),
        ("s3://", "names no bucket"),
        ("s3://key:secret@bucket", "names no bucket"),
        ("http://", "not a folder's URL"),
        ("http://ann:a/secret@127.0.0.1/", "not a folder's URL"),
        ("http://127.0.0.1:1/secret@127.0.0.1/", "not a folder's URL"),
        ("http://127.0.0.1/?token=secret", "not a folder's URL"),
    ],
)
def test_a_bad_location_gets_one_line_without_its_secrets(source_at, catalog, words):
    with pytest.raises(UserError, match=words) as failure:
        source_at(catalog)
    assert "secret" not in str(failure.value) + without_secrets(catalog)


def test_without_boto3_the_extra_is_named(source_at, monkeypatch):
    monkeypatch.delitem(sys.modules, "cachedaemon_origin.remote.bucket", raising=False)
    monkeypatch.setitem(sys.modules, "boto3", None)
    with pytest.raises(UserError, match=r"pip install 'cachedaemon\[s3\]'"):
        source_at("s3://bucket")


async def test_a_folder_keeps_side_files_unlisted(rig, source_at):
    rig.publish({"a": b"a"})
    source = source_at(rig.catalog)
    assert source.read_side("lists/head") is None
    source.write_side("lists/head", b"signed")
    assert source.read_side("lists/head") == b"signed"
    assert contents(source) == {"a": b"a"}
    source.remove_side("lists/head")
    assert source.read_side("lists/head") is None
    rig.catalog.rename(rig.folder / "away")
    with pytest.raises(SourceError):
        source.read_side("lists/head")


async def test_an_item_without_a_stamp_is_a_plain_file_of_that_size(rig, source_at):
    rig.publish({"real/a": b"abc"})
    (rig.catalog / "link").symlink_to("real")
    source = source_at(rig.catalog)
    assert read_whole(source, Item("real/a", 3, 0, "")) == b"abc"
    for item in (Item("real/a", 2, 0, ""), Item("link/a", 3, 0, "")):
        with pytest.raises(Changed):
            source.open(item)


async def test_an_origin_moves_between_kinds_of_source(rig, upstream):
    rig.publish({"a": b"a"})
    upstream.files = {"a": b"a"}
    origin = await rig.origin()
    before = origin.daemon.catalog.manifest.contents
    for catalog in (upstream.url, rig.catalog):
        await origin.restart(catalog=catalog)
        assert origin.daemon.catalog.manifest.contents == before
