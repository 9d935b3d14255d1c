from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.device.store import packed_manifest
from cachedaemon.device.store.packed_manifest import PackedManifest
from cachedaemon.errors import PeerError
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.encoding import decode, encode
from cachedaemon.protocol.manifest import Change, Entry, Manifest

paths = st.sampled_from(["a", "b", "c/d", "é" * 100, "e", "f"])
contents = st.integers(0, 4).map(lambda n: Content(n, bytes([n]) * 32, n << 33))
changes = st.tuples(st.booleans(), st.dictionaries(paths, contents), st.lists(paths))


@patch.object(packed_manifest, "_PART_ENTRIES", 2)
@given(st.lists(changes, min_size=1, max_size=5))
def test_it_says_what_a_plain_manifest_says_after_any_changes(steps):
    plain, packed = Manifest(), PackedManifest()
    for is_whole, put, removed in steps:
        entries = [Entry(path, content, 7, True) for path, content in put.items()]
        change = Change(0 if is_whole else plain.version, plain.version + 1, entries, removed)
        old, before = plain, packed
        plain, packed = plain.apply(change), packed.apply_encoded(encode(change))
        assert {n: packed.contents.get(n) for n in range(5)} == {
            n: plain.contents.get(n) for n in range(5)
        }
        assert set(plain.entries.values()) - set(old.entries.values()) <= set(packed.since(before))
        assert set(packed.since(before)) <= set(plain.entries.values()) == set(packed.under(""))
        assert len(packed.entries) == len(plain.entries)
        assert old.contents.keys() <= plain.contents.keys() or not packed.has_all_of(before)
    assert (dict(packed.entries), dict(packed.contents)) == (plain.entries, plain.contents)
    assert packed.sizes.tolist() == [content.size for content in packed.contents.values()]
    assert packed.total_bytes == plain.total_bytes
    assert Manifest().apply(decode(b"".join(packed.encoded()), Change)).entries == plain.entries
    listed, after = [], -1 << 63
    while after is not None:
        page, after = packed.page(after, 2)
        listed += (entry.path for entry in page)
    assert sorted(listed) == sorted(plain.entries)


@pytest.mark.parametrize(("base", "version", "path"), [(0, 1, "../a"), (5, 6, "a"), (0, 0, "a")])
def test_it_refuses_what_a_plain_manifest_refuses(base, version, path):
    change = Change(base, version, [Entry(path, Content(1, bytes(32), 1), 0, False)], [])
    with pytest.raises(PeerError):
        PackedManifest().apply_encoded(encode(change))


@patch.object(packed_manifest, "_PART_ENTRIES", 2)
@pytest.mark.parametrize(("number", "renumbers"), [(3, True), (9, False)])
@pytest.mark.parametrize("base", [0, 1])
def test_it_notices_a_number_that_means_another_content(base, number, renumbers):
    entries = [Entry(f"{n}", Content(n, bytes([n]) * 32, 1), 0, False) for n in range(6)]
    before = PackedManifest().apply_encoded(encode(Change(0, 1, entries, [])))
    entries[3] = Entry("3", Content(number, b"x" * 32, 1), 0, False)
    after = before.apply_encoded(encode(Change(base, 2, entries[3:4] if base else entries, [])))
    assert after.renumbers(before) == renumbers


@given(st.sets(st.lists(st.sampled_from("abc"), min_size=1, max_size=4).map("/".join), max_size=30))
def test_folders_are_found_without_a_walk(paths):
    entries = [Entry(p, Content(n, bytes(32), n), 0, False) for n, p in enumerate(sorted(paths))]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packed_manifest, "_PART_ENTRIES", 4)
        manifest = PackedManifest().apply_encoded(encode(Change(0, 1, entries, [])))
    for folder in ("", "a", "b/c", "a/a/a", "ab"):
        prefix, sizes = folder and f"{folder}/", {}
        below = [entry for entry in entries if entry.path.startswith(prefix)]
        for entry in below:
            name = "".join(entry.path.removeprefix(prefix).partition("/")[:2])
            sizes[name] = sizes.get(name, 0) + entry.content.size
        assert list(manifest.under(folder)) == below
        assert manifest.children(folder) == sizes


def test_a_small_change_to_a_large_manifest_indexes_nothing_anew(monkeypatch):
    entries = [Entry(f"a/{n}", Content(n, bytes(32), 1), 0, False) for n in range(1001)]
    before = PackedManifest().apply_encoded(encode(Change(0, 1, entries[:-1], [])))
    monkeypatch.setattr(packed_manifest, "_Table", None)
    after = before.apply_encoded(encode(Change(1, 2, entries[-1:], [])))
    assert (after.entries["a/1000"], after.contents[1000]) == (entries[-1], entries[-1].content)
    assert list(after.since(before)) == entries[-1:]
    assert after.has_all_of(before)
    assert not after.children("b")
