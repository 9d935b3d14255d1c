import zlib
from contextlib import suppress

import msgspec
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import given, settings
from hypothesis import strategies as st

from cachedaemon.cells.geometry import block_count
from cachedaemon.errors import PeerError
from cachedaemon.protocol import limits, permits
from cachedaemon.protocol import messages as m
from cachedaemon.protocol import sharing as s
from cachedaemon.protocol.encoding import encode
from tests.mutations import garbage, mutated, values

ID, MASK = b"i" * 32, m.join_masks([5])
ISSUER, DEVICE = (Ed25519PrivateKey.from_private_bytes(bytes([n]) * 32) for n in (1, 2))
# These bytes are the wire format. Deployed peers break if one of them changes.
VECTORS = [
    (s.Knock(b"p", b"sg", 7), "9460c40170c402736707"),
    (
        s.AskCells(1, [s.Part(ID, 2, MASK)]),
        "9361019193c420696969696969696969696969696969696969696969696969696969696969696902c420"
        "0500000000000000000000000000000000000000000000000000000000000000",
    ),
    (s.AskHashes(ID), "9262c4206969696969696969696969696969696969696969696969696969696969696969"),
    (s.Challenge(b"n" * 16), "9270c4106e6e6e6e6e6e6e6e6e6e6e6e6e6e6e6e"),
    (s.Greeting(b"p"), "9371c4017090"),
    (s.Holdings(1, b"seedseed", b"lv"), "947201c4087365656473656564c4026c76"),
    (s.Receiving([s.Progress(1, 300, b"st")]), "9273919301cd012cc4027374"),
    (
        s.Cells(1, [(MASK, b"ab")]),
        "9374019192c4200500000000000000000000000000000000000000000000000000000000000000c4026162",
    ),
    (
        s.Hashes(ID, b"h"),
        "9375c4206969696969696969696969696969696969696969696969696969696969696969c40168",
    ),
]
PERMIT = bytes.fromhex(
    "a419929cd14c532e773eb8aaa641862c4daf1038ff0932df8c003a77fe2cd0722630308a0e2b26124822"
    "3ddec83a8bc6bb0380dc68655cd4d50dd74288f38e0196c4208139770ea87d175f56a35466c34c7ecccb"
    "8d8a91b4ee37a25df60f5b8fc9b394a5636162696ec42069696969696969696969696969696969696969"
    "69696969696969696969696969c4208a88e3dd7409f195fd52db2d3cba5d72ca6709bf1d94121bf37488"
    "01b40f6f5ccd03e8ce002790e8"
)
KNOCK = bytes.fromhex(
    "19cc0338159b1cc53c8c10cb6ef8302cf8690c166e830a6b5094a6fed5919508cee8b0ca1c6e6ef0dcd7"
    "a7e8b150f6c54e36c6526595e3be4775bfeff6cc3101"
)
MESSAGES = [message for message, _ in VECTORS]


def readings(data):
    return [found for words in (s.FROM_CLIENT, s.FROM_SERVER) if (found := words.decode(data))]


def test_a_greeting_of_an_earlier_release_names_no_hosts():
    assert readings(bytes.fromhex("9271c40170")) == [s.Greeting(b"p")]


@pytest.mark.parametrize(("message", "wire"), VECTORS, ids=[type(x).__name__ for x in MESSAGES])
def test_a_message_has_fixed_bytes_and_only_one_direction_reads_it(message, wire):
    assert encode(message).hex() == wire
    assert readings(bytes.fromhex(wire)) == [message]


@given(st.sampled_from(MESSAGES), st.lists(values, min_size=1, max_size=3))
def test_fields_from_a_later_release_are_passed_over(message, extra):
    assert readings(encode(msgspec.msgpack.decode(encode(message)) + extra)) == [message]


@settings(max_examples=300)
@given(garbage(*map(encode, MESSAGES), s.pack_stages(b"\1\2\3")))
def test_any_bytes_give_a_value_or_a_peer_error(data):
    with suppress(PeerError):
        assert all(readings(encode(message)) == [message] for message in readings(data))
    with suppress(PeerError):
        assert s.unpack_stages(data) == (data and zlib.decompressobj().decompress(data))


@given(st.binary(max_size=50))
def test_stages_round_trip(stages):
    assert s.unpack_stages(s.pack_stages(stages)) == stages


def test_stages_for_more_than_the_largest_file_are_refused():
    with pytest.raises(PeerError, match="limit"):
        s.unpack_stages(s.pack_stages(bytes(block_count(limits.MAX_FILE_BYTES) + 1)))


def test_a_permit_and_a_knock_have_fixed_bytes():
    assert (
        permits.issue(ISSUER, DEVICE.public_key().public_bytes_raw(), "cabin", ID, 1000) == PERMIT
    )
    assert permits.knock(DEVICE, ID, b"n" * 16) == KNOCK
    permit = permits.read_permit(PERMIT)
    assert (permit.name, permit.publisher, permit.expires) == ("cabin", ID, 1000 + 30 * 86400)
    permits.check_knock(permit, KNOCK, ID, b"n" * 16)


@given(mutated(PERMIT))
def test_a_changed_permit_is_refused(signed):
    with pytest.raises(PeerError):
        permits.read_permit(signed)


@given(st.integers(0, 2), mutated(KNOCK), mutated(ID), mutated(b"n" * 16))
def test_a_knock_opens_one_server_for_one_challenge(changed, signature, server, challenge):
    shown = [KNOCK, ID, b"n" * 16]
    shown[changed] = (signature, server, challenge)[changed]
    with pytest.raises(PeerError):
        permits.check_knock(permits.read_permit(PERMIT), *shown)
