import hashlib
import posixpath
import zlib
from contextlib import suppress

import msgspec
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.errors import PeerError
from cachedaemon.protocol.contents import Content, content_id, hash_blocks
from cachedaemon.protocol.encoding import encode
from cachedaemon.protocol.manifest import Change, Entry, Manifest, path_fault, sign, verify
from tests.mutations import garbage

KEY = Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
PUBLISHER = KEY.public_key().public_bytes_raw()


def entry(path, number=1):
    return Entry(path, Content(number, bytes([number]) * 32, 300), 5, False)


def signed_by_hand(plain, format=1):
    body = zlib.compress(plain)
    return encode([format, body, KEY.sign(b"cachedaemon manifest 1\n" + body)])


CHANGE = Change(1, 2, [entry("a/b")], ["c"])
SIGNED = sign(CHANGE, KEY)


def test_a_signed_change_has_a_fixed_form():
    one = "a3612f62 93 01 c420" + "01" * 32 + "cd012c 05 c2"
    released = bytes.fromhex(f"94 01 02 91 94 {one} 91 a163")
    wire = bytes.fromhex(f"99 01 02 91 95 {one} 90 91 a163" + "90" * 5)
    assert zlib.decompress(msgspec.msgpack.decode(SIGNED)[1]) == wire
    assert verify(signed_by_hand(released), PUBLISHER) == verify(SIGNED, PUBLISHER) == CHANGE


def test_a_content_id_is_the_hash_of_its_size_and_block_hashes():
    spelled = b"cachedaemon content 1\n\0\0\0\0\0\0\0\3" + hashlib.sha256(b"abc").digest()
    assert content_id(3, hash_blocks([b"abc"])) == hashlib.sha256(spelled).digest()


@given(garbage(SIGNED))
def test_tampering_never_gives_another_change(data):
    with suppress(PeerError):
        assert verify(data, PUBLISHER) == CHANGE


@given(garbage(encode(CHANGE)))
def test_signed_nonsense_gives_a_manifest_or_a_peer_error(plain):
    with suppress(PeerError):
        manifest = Manifest(1).apply(verify(signed_by_hand(plain), PUBLISHER))
        assert len(manifest.numbers) == len(manifest.sizes)


def test_a_foreign_manifest_is_refused():
    with pytest.raises(PeerError, match="not signed"):
        verify(sign(CHANGE, Ed25519PrivateKey.from_private_bytes(bytes(32))), PUBLISHER)


def test_a_later_format_asks_for_an_upgrade():
    with pytest.raises(PeerError, match="upgrade"):
        verify(signed_by_hand(encode(CHANGE), format=2), PUBLISHER)


@pytest.mark.parametrize(("base", "version"), [(0, 4), (0, 5), (5, 5), (4, 6), (6, 7)])
def test_a_manifest_never_goes_back_or_skips_a_change(base, version):
    with pytest.raises(PeerError):
        Manifest(5).apply(Change(base, version, [], []))


def test_a_change_edits_and_a_whole_manifest_replaces():
    first = Manifest().apply(Change(0, 1, [entry("a/b", 2), entry("ab"), entry("c")], []))
    second = first.apply(CHANGE)
    assert second.entries == {"a/b": entry("a/b"), "ab": entry("ab")}
    assert list(second.under("a")) == [entry("a/b")]
    assert first.apply(second.whole()).entries == second.entries
    assert "c" in first.entries


@pytest.mark.parametrize(
    "path",
    ["", ".", "..", "../a", "a/../../b", "/a", "a/", "a//b", "a\0", "é" * 128, "a/" * 100 + "a"],
    ids=lambda path: ascii(path[:12]),
)
def test_a_path_that_is_no_file_below_the_folder_is_refused(path):
    with pytest.raises(PeerError, match="holds the path"):
        Manifest().apply(Change(0, 1, [entry("fine"), entry(path)], []))


@given(st.text("./a\\\0\udc80 ", max_size=8))
def test_an_accepted_path_stays_below_the_folder(path):
    if path_fault(path) is None:
        assert posixpath.normpath(posixpath.join("/out", path)) == f"/out/{path}"
