from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.cells.geometry import CELL_BYTES, MAX_MEMBERS
from cachedaemon.cells.packet_kind import Kind
from cachedaemon.protocol import packets
from cachedaemon.protocol.packets import Header, Seal, read_header
from tests.mutations import garbage

KEY = bytes(range(16))
SEAL = Seal(KEY, 0x0102, 12)
PACKET = SEAL.seal(Kind.XOR, 0x03040506, 0x0801, [7, 0x0809], b"cell")


def opened(seal, packet):
    """The indices and the payload, for a device that has every seat."""
    if seal.is_end(packet):
        return (), b""
    found, _ = seal.open_all([packet], (1 << 64) - 1)
    return found and (
        tuple(name & 65535 for name in (*found.names, *found.others)),
        *found.payloads,
    )


def test_packets_have_fixed_bytes():
    assert PACKET[:14] == bytes.fromhex("01 12 0102 03040506 0108 0007 0809")
    assert PACKET[14:].hex() == "4bc0dd30b369dda67194f10d474dd5d59fc783ac"
    assert packets.probe(b"12345678", False) == b"\1\x41" + bytes(7) + b"12345678" + bytes(47)
    assert packets.combination_tag(2, 3) == 0x2_0000_0003


@given(st.data(), st.integers(1, 64), st.sampled_from(list(Kind)[:4]), st.binary(max_size=40))
def test_a_sealed_packet_opens_to_what_went_in(data, seats, kind, payload):
    members = data.draw(st.sets(st.integers(0, seats - 1), min_size=1, max_size=MAX_MEMBERS))
    recipients = sum(1 << seat for seat in members)
    count = {Kind.XOR: len(members), Kind.END: 0}.get(kind, 1)
    indices = data.draw(st.tuples(*[st.integers(0, 65535)] * count))
    number, sequence = data.draw(st.tuples(st.integers(0, 65535), st.integers(0, (1 << 32) - 1)))
    seal, payload = Seal(KEY, number, seats), b"" if kind == Kind.END else payload
    packet = seal.seal(kind, sequence, recipients, indices, payload)
    assert read_header(packet) == Header(kind, number, sequence, recipients)
    assert opened(seal, packet) == (indices, payload)


def test_changing_any_bit_or_cutting_anywhere_spoils_a_packet():
    value = int.from_bytes(PACKET)
    for bit in range(8 * len(PACKET)):
        assert opened(SEAL, (value ^ 1 << bit).to_bytes(len(PACKET))) is None
    for length in range(len(PACKET)):
        assert opened(SEAL, PACKET[:length]) is None


@given(garbage(PACKET, b"\1\x18" + b"\xff" * 200))
def test_a_datagram_made_without_the_key_never_opens(data):
    assert opened(SEAL, data) is None


def test_a_forged_packet_does_not_spoil_its_batch():
    forged = PACKET[:-1] + b"?"
    found, strangers = SEAL.open_all([PACKET, forged, PACKET], 1)
    assert (found.payloads, strangers) == ([b"cell"] * 2, [forged])


def test_a_packet_of_another_round_does_not_open():
    assert opened(Seal(bytes(16), 0x0102, 12), PACKET) is None


def test_the_largest_packet_and_the_probe_just_fill_a_pppoe_frame_over_ipv6():
    largest = Seal(KEY, 0, 64).seal(Kind.XOR, 0, (1 << 32) - 1, range(32), bytes(CELL_BYTES))
    probe = packets.probe(b"12345678", True)
    assert len(largest) == len(probe) == 1492 - 40 - 8 - 4
    assert packets.probe_token(probe) == b"12345678"
