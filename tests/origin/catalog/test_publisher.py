"""What the publisher makes of puts and removals, whatever their source."""

import random
from contextlib import closing
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.protocol.contents import block_hash, hash_blocks
from cachedaemon.protocol.manifest import Manifest, verify
from cachedaemon_origin.catalog.hashing import hash_parts
from cachedaemon_origin.catalog.ledger import Ledger
from cachedaemon_origin.catalog.log import replay
from cachedaemon_origin.catalog.publisher import Publisher
from cachedaemon_origin.catalog.served import Catalog, Edition
from cachedaemon_origin.catalog.snapshot import edited
from cachedaemon_origin.source import Item, SourceError
from tests.origin.catalog.folder import KEY
from tests.rig import noise

PUBLIC = KEY.public_key().public_bytes_raw()


@pytest.fixture
def publisher(tmp_path):
    with closing(Ledger(tmp_path / "catalog.db")) as ledger:
        yield Publisher(ledger, KEY, lambda: None)


def put(section, files):
    hashed = [(Item(path, len(d), 0, d.hex()), block_hash(d)) for path, d in files.items()]
    contents = section.publisher.ledger.record(hashed)
    for (item, _), content in zip(hashed, contents, strict=True):
        section.put(item, content)
    return contents


def test_what_is_carried_forward_is_what_the_signed_changes_give(publisher):
    section, files, dice = publisher.section(mock.Mock(), [""]), {}, random.Random(1)
    for _ in range(150):
        for path in map(str, dice.sample(range(40), dice.randint(1, 3))):
            if dice.random() < 0.3:
                files.pop(path, None)
                section.remove(path)
            else:
                files[path] = b"x" * dice.randint(1, 25)
                put(section, {path: files[path]})
        section.commit()
        kept, signed = publisher.edition, replay(publisher.ledger.log(), PUBLIC)
        assert {path: b"x" * e.content.size for path, e in signed.entries.items()} == files
        for name in ("version", "entries", "contents", "total_bytes"):
            assert getattr(kept.manifest, name) == getattr(signed, name)
        expected = Edition.of(signed, (), kept.items).places
        assert {n: set(items) for n, items in kept.places.items()} == {
            n: set(items) for n, items in expected.items()
        }
        for content in signed.contents.values():
            assert publisher.ledger.hashes(content) == block_hash(b"x" * content.size)


def test_each_source_has_the_paths_below_its_prefix_and_reads_them(publisher):
    holders = mock.Mock(), mock.Mock()
    top, inner = map(publisher.section, holders, ([""], ["debian/"]))
    contents = put(top, {"debian.txt": b"1"}) + put(inner, {"debian/a": b"2"})
    inner.commit()
    assert list(publisher.edition.manifest.entries) == ["debian/a"]
    top.commit()
    catalog = Catalog(publisher, publisher.ledger.hashes)
    catalog.edition = publisher.edition
    assert list(top.part_of(catalog.manifest.entries)) == ["debian.txt"]
    assert list(inner.part_of(catalog.manifest.entries)) == ["debian/a"]
    assert [catalog.open(c)[1] for c in contents] == [h.open.return_value for h in holders]


def test_hashes_are_kept_while_their_content_is_published_and_no_longer(publisher):
    slow, quick = (publisher.section(mock.Mock(), [prefix]) for prefix in ("a/", "b/"))
    old, gone = put(slow, {"a/file": b"old", "a/other": b"gone"})
    slow.commit()
    put(slow, {"a/file": b"new"})
    put(quick, {"b/file": b"b"})
    quick.commit()
    assert publisher.ledger.hashes(old) == block_hash(b"old")
    slow.remove("a/other")
    slow.commit()
    with pytest.raises(SourceError, match="no longer published"):
        publisher.ledger.hashes(gone)


def test_one_more_file_signs_only_itself_and_walks_no_others(publisher, monkeypatch):
    section = publisher.section(mock.Mock(), [""])
    put(section, {str(number): b"%d" % number for number in range(500)})
    section.commit()
    version = publisher.edition.manifest.version
    monkeypatch.setattr("cachedaemon_origin.catalog.snapshot.Snapshot.merged", None)
    put(section, {"new": b"new"})
    section.commit()
    (change,) = publisher.edition.since(version)
    assert [entry.path for entry in verify(change, PUBLIC).put] == ["new"]
    assert len(publisher.edition.manifest.contents) == 501


@given(st.lists(st.dictionaries(st.integers(0, 40), st.none() | st.integers(), max_size=3)))
def test_no_snapshot_is_changed_by_a_later_one(history):
    start = dict.fromkeys(range(30), 0)
    versions = [(start, start.copy())]
    for edits in history:
        snapshot, plain = versions[-1]
        plain = {key: value for key, value in (plain | edits).items() if value is not None}
        versions.append((edited(snapshot, edits), plain))
    for snapshot, plain in versions:
        assert [snapshot.get(key) for key in range(41)] == [plain.get(key) for key in range(41)]
        assert (len(snapshot), dict(snapshot.items())) == (len(plain), plain)


DATA = noise(3 * BLOCK_BYTES)
OFFSETS = st.integers(0, len(DATA)) | st.sampled_from(range(0, len(DATA) + 1, BLOCK_BYTES))


@given(st.lists(OFFSETS, min_size=1, max_size=5).map(sorted))
def test_block_hashes_do_not_depend_on_how_the_bytes_arrive(ends):
    data = DATA[: ends[-1]]
    parts = (data[start:end] for start, end in zip([0, *ends], ends, strict=False))
    blocks = (data[at : at + BLOCK_BYTES] for at in range(0, len(data), BLOCK_BYTES))
    assert hash_parts(parts) == hash_blocks(blocks)


def test_any_earlier_version_catches_up_by_one_change(publisher):
    section, dice, held = publisher.section(mock.Mock(), [""]), random.Random(2), []
    put(section, {f"old/{number}": b"%d" % number for number in range(5000)})
    section.commit()
    for step in range(700):
        held.append(publisher.edition.manifest)
        put(section, {str(dice.randrange(20)): b"x%d" % step})
        section.remove(str(dice.randrange(20)))
        section.put_folders({f"empty/{dice.randrange(3)}"})
        section.commit()
    newest = publisher.edition.manifest
    for old in held[:690:30]:
        (change,) = (verify(s, PUBLIC) for s in publisher.since(publisher.edition, old.version))
        assert len(change.put) <= 20
        after = old.apply(change)
        assert (after.entries, after.folders) == (newest.entries, newest.folders)
    for unknown in (0, held[0].version - 1):
        after = Manifest(unknown)
        for signed in publisher.since(publisher.edition, unknown):
            after = after.apply(verify(signed, PUBLIC))
        assert after.entries == newest.entries == replay(publisher.ledger.log(), PUBLIC).entries
