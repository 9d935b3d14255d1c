from contextlib import suppress

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachedaemon.errors import PeerError
from cachedaemon.protocol import messages as m
from cachedaemon.protocol import relay_stream as s
from cachedaemon.protocol.credentials import Enrolment
from cachedaemon.protocol.encoding import decode, encode
from tests.mutations import garbage, values

# These bytes are the wire format. Deployed peers break if one of them changes.
VECTORS = [
    (m.Hello(1, b"seedseed", 1 << 20, b"lv"), "970101c4087365656473656564ce00100000c4026c76c2c2"),
    (m.SetLevels(7, b"lv"), "930207c4026c76"),
    (m.AskProbe(), "9103"),
    (m.Listen(m.Link.RELAY, "why"), "9304a572656c6179a3776879"),
    (m.Want([m.Span(1, 2, 3, 64)], True, [1], False), "9605919501020340c400c39101c290"),
    (m.Cancel([m.Span(1, 2, 3, 0, b"mk")]), "9206919501020300c4026d6b"),
    (m.Progress(1, 300, 200), "940701cd012cccc8"),
    (m.Report(1, b"mk"), "930801c4026d6b"),
    (
        m.Welcome(5, ("ff02::1", 9), b"p", b"t"),
        "9c200592a7666630323a3a3109c40170c4017401c290c290c40090",
    ),
    (m.Registered(7), "922107"),
    (m.CatalogChanged(6), "9422060090"),
    (
        m.Round(1, b"k" * 16, m.to_word(5), b"sh", 9),
        "972301c4106b6b6b6b6b6b6b6b6b6b6b6b6b6b6b6bc4080500000000000000c402736809c2",
    ),
    (m.End(65535), "9224cdffff"),
    (m.Direct([1, 2]), "9325920102c2"),
    (m.Filling(True), "9209c3"),
    (m.WantFill([m.Span(1, 2, 3, 0, b"mk")]), "920a919501020300c4026d6b"),
    (m.Company(True), "9327c3c2"),
    (m.Demote("slow", 30), "9326a4736c6f771e"),
    (m.Share(7, ["a/8"], ["n"]), "940b0791a3612f3891a16e"),
    (
        m.Introduction(b"p", [("0" * 16, "h", 7)]),
        "9328c401709193b030303030303030303030303030303030a16807",
    ),
    (m.Delivered({"link": 5}), "920c81a46c696e6b05"),
    (m.Troubled(["t"]), "920d91a174"),
    (m.Heed(), "910e"),
    (m.Revoked(["f" * 16]), "922991b066666666666666666666666666666666"),
    (s.Attach(b"t" * 16), "9240c41074747474747474747474747474747474"),
    (s.Detach(b"handle00"), "9241c40868616e646c653030"),
    (s.Admit(b"handle00"), "9250c40868616e646c653030"),
    (
        s.Route(1, [(b"handle00", m.to_word(5))]),
        "9351019192c40868616e646c653030c4080500000000000000",
    ),
    (s.Packets([b"a", b"bc"]), "925292c40161c4026263"),
    (s.Dismiss(b"handle00"), "9253c40868616e646c653030"),
    (s.Ticket(b"t" * 16), "924fc41074747474747474747474747474747474"),
]
MESSAGES = [message for message, _ in VECTORS]
VOCABULARIES = [m.FROM_DEVICE, m.FROM_ORIGIN, s.FROM_CHILD, s.FROM_PARENT, s.ON_PRESENCE]


def readings(data):
    return [found for words in VOCABULARIES if (found := words.decode(data)) is not None]


@pytest.mark.parametrize(("message", "wire"), VECTORS, ids=[type(x).__name__ for x in MESSAGES])
def test_a_message_has_fixed_bytes_and_only_one_direction_reads_it(message, wire):
    assert encode(message).hex() == wire
    assert readings(bytes.fromhex(wire)) == [message]


@pytest.mark.parametrize(
    ("wire", "place"),
    [
        ("9505919501020340c400c39101c2", 4),
        ("95200592a7666630323a3a3109c40170c40174", 8),
        ("950101c4087365656473656564ce00100000c4026c76", 0),
        ("98200592a7666630323a3a3109c40170c4017401c290", 8),
    ],
)
def test_a_message_without_its_later_fields_is_still_read(wire, place):
    assert readings(bytes.fromhex(wire)) == [MESSAGES[place]]


def test_addresses_reach_devices_and_relays_alike():
    wire = "922a91a968747470733a2f2f68"
    assert encode(m.Addresses(["https://h"])).hex() == wire
    assert readings(bytes.fromhex(wire)) == [m.Addresses(["https://h"])] * 3


def test_requests_have_fixed_bytes():
    request = m.CellRequest([m.Piece(1, 2, m.join_masks([0x0201]))], True)
    assert encode(request).hex() == "9291930102c4200102" + "00" * 30 + "c3"
    assert encode(m.HashRequest([1, 300])).hex() == "919201cd012c"
    assert (
        encode(m.SlotRequest(1, b"seedseed", True, False)).hex() == "9401c4087365656473656564c3c2"
    )
    assert encode(m.Seed(1, b"seedseed")).hex() == "9201c4087365656473656564"


@given(st.sampled_from(MESSAGES), st.lists(values, min_size=1, max_size=3))
def test_fields_from_a_later_release_are_passed_over(message, extra):
    assert readings(encode(msgspec.msgpack.decode(encode(message)) + extra)) == [message]


@given(st.integers(1000, 1 << 40), st.lists(values, max_size=3))
def test_tags_from_a_later_release_are_passed_over(tag, fields):
    assert readings(encode([tag, *fields])) == []


@settings(max_examples=400)
@given(garbage(*map(encode, MESSAGES)))
def test_any_bytes_give_a_message_or_a_peer_error(data):
    for vocabulary in VOCABULARIES:
        with suppress(PeerError):
            assert isinstance(vocabulary.decode(data), m.Message | None)
    for kind in (m.CellRequest, m.HashRequest, m.SlotRequest, m.Seed, Enrolment):
        with suppress(PeerError):
            assert isinstance(decode(data, kind), kind)


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\x92\x03" + b"\x91" * 100_000 + b"\0",
        b"\x92\x25\xdd\x00\xff\xff\xff",
        b"\x93\x26\xa1\xff\x01",
        encode(m.End(1)) + b"\0",
        encode(m.End(1 << 16)),
        encode(m.Cancel([m.Span(1, 0, 0)])),
        encode(m.Cancel([m.Span(1, 0, 1, 257)])),
        encode(m.Round(1, b"short key", m.to_word(1), b"", 0)),
    ],
    ids=lambda data: data[:8].hex(),
)
def test_a_message_out_of_bounds_is_the_peers_fault(data):
    with pytest.raises(PeerError):
        readings(data)


@given(st.lists(st.integers(0, (1 << 256) - 1), max_size=5))
def test_missing_cells_round_trip_for_the_right_number_of_blocks_only(masks):
    packed = m.pack_missing(masks)
    assert m.unpack_missing(packed, len(masks)) == masks
    for count in (len(masks) - 1, len(masks) + 1) if any(masks) else ():
        with pytest.raises(PeerError):
            m.unpack_missing(packed, count)
