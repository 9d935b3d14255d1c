"""Each parser must end in a value or in its own kind of error.

A fuzzer cannot guess a signature, a checksum or a zlib stream, so each target tries its input both
as it is and wrapped in those.
"""

import base64
import hashlib
import zlib
from contextlib import suppress

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachedaemon.cells.packet_kind import Kind
from cachedaemon.errors import PeerError, UserError
from cachedaemon.protocol import manifest, packets, relay_stream
from cachedaemon.protocol import messages as m
from cachedaemon.protocol.credentials import Enrolment, enrolment
from cachedaemon.protocol.encoding import decode, encode
from cachedaemon.protocol.invite import Edge, Invite, format_invite, parse_invite
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.on_demand import FetchAnswer, FetchRequest, Verdict
from cachedaemon.protocol.portions import Portions
from cachedaemon_relay.switchboard import Switchboard

KEY = Ed25519PrivateKey.from_private_bytes(bytes(32))
PUBLISHER = KEY.public_key().public_bytes_raw()
INVITE = Invite(Edge("https://origin.invalid:1", bytes(32), PUBLISHER), bytes(16))
SEAL = packets.Seal(bytes(16), 1, 8)
PACKETS = [
    SEAL.seal(Kind.PLAIN, 0, 1, [0], b"cell"),
    SEAL.seal(Kind.XOR, 1, 7, [1, 2, 3], b"cells"),
    SEAL.seal(Kind.LINEAR, 2, 3, [0], b"combination"),
    SEAL.seal(Kind.END, packets.END_SEQUENCE, 255, [], b""),
    packets.probe(bytes(8), False),
]
TICKET = bytes(relay_stream.TICKET_BYTES)
HANDLE = relay_stream.handle_of(TICKET)
LEVELS = Levels.of({1: 64, 5: 256}).pack()
PORTIONS = Portions([(0, 1, 0, 256), (0, 1, 1, 3), (2, 5, 0, 9)]).pack()
ENTRY = manifest.Entry("a/b", manifest.Content(1, bytes(32), 10), 5, False)
CHANGE = manifest.Change(0, 2, [ENTRY], ["c"])


def packet(data):
    packets.read_header(data)
    packets.probe_token(data)
    opened, _ = SEAL.open_all([data, PACKETS[0]], 1)
    assert set(opened.payloads) <= {b"cell", b"cells", b"combination"}
    assert len(opened.payloads) == 1 + (data in PACKETS[:3])
    assert SEAL.is_end(data) == (data == PACKETS[3])


def signed_change(data):
    body = zlib.compress(data)
    signed = encode([manifest.FORMAT, body, KEY.sign(b"cachedaemon manifest 1\n" + body)])
    for envelope in (data, signed):
        with suppress(PeerError):
            result = manifest.Manifest().apply(manifest.verify(envelope, PUBLISHER))
            assert len(result.numbers) == len(result.sizes) <= len(result.entries)
            for path in result.entries:
                assert not {"", ".", ".."} & set(path.split("/"))


def control(data):
    for vocabulary in (m.FROM_DEVICE, m.FROM_ORIGIN):
        with suppress(PeerError):
            if message := vocabulary.decode(data):
                assert vocabulary.decode(encode(message)) == message
    for kind in (m.CellRequest, m.HashRequest, m.SlotRequest, m.Seed, FetchRequest, FetchAnswer):
        with suppress(PeerError):
            decode(data, kind)
    with suppress(PeerError):
        decode(data, Enrolment).is_signed()


def table(data):
    for packed in (data, zlib.compress(data)):
        with suppress(PeerError):
            known = np.arange(9, dtype=np.uint32)
            assert Levels().updated(Levels.unpack(packed), known).at(known).max() <= 256
        with suppress(PeerError):
            portions = Portions.unpack(packed)
            assert portions.places((1 << 64) - 1) == list(range(len(portions.slots)))
            portions.stretches()
            portions.locate(np.array([0, 300, 2 << 32, 63 << 32 | 65535]))
        with suppress(PeerError):
            assert len(m.unpack_missing(packed, 2)) == 2


def stream(data):
    board = Switchboard()
    board.from_child("child", relay_stream.Attach(TICKET))
    board.from_parent(relay_stream.Route(1, [(HANDLE, m.to_word(1))]))
    with suppress(PeerError):
        relay_stream.ON_PRESENCE.decode(data)
    with suppress(PeerError):
        board.from_child("stranger", relay_stream.FROM_CHILD.decode(data))
    with suppress(PeerError):
        board.from_parent(relay_stream.FROM_PARENT.decode(data))
    board.remove("child")
    board.remove("stranger")
    assert board.devices == 0


def invite(data):
    checked = base64.b32encode(data + hashlib.sha256(data).digest()[:3]).decode()
    for text in (data.decode(errors="surrogateescape"), f"cachedaemon1-{checked}"):
        with suppress(UserError):
            parsed = parse_invite(text)
            assert parse_invite(format_invite(parsed)) == parsed


CONTROL = [
    m.Hello(1, bytes(8), 1000, LEVELS),
    m.Listen(m.Link.RELAY, "trouble"),
    m.Want([m.Span(1, 0, 1, 64, bytes(32))], True, [1]),
    m.Progress(1, 2, 3),
    m.Report(1, m.pack_missing([1])),
    m.Welcome(1, ("group", 1), bytes(8), TICKET),
    m.Round(1, bytes(16), bytes(8), PORTIONS, 25),
    m.Demote("reason", 30),
    m.CellRequest([m.Piece(1, 0, bytes(32))], True),
    m.Delivered({"link": 1}),
    m.Troubled(["trouble"]),
    m.Share(1, ["192.0.2.1/24"], ["2001:db8::/32"]),
    m.Introduction(b"permit", [("0" * 16, "192.0.2.2", 1)]),
    m.Revoked(["0" * 16]),
    m.SlotRequest(1, bytes(8), True, False),
    FetchRequest("a/b/", 0),
    FetchAnswer(Verdict.STALE, "cause", 1, 2),
    enrolment(KEY, INVITE, "device", "name"),
]
STREAM = [
    relay_stream.Attach(TICKET),
    relay_stream.Detach(HANDLE),
    relay_stream.Ticket(TICKET),
    relay_stream.Admit(HANDLE),
    relay_stream.Dismiss(HANDLE),
    relay_stream.Route(1, [(HANDLE, bytes(8))]),
    relay_stream.Packets(PACKETS),
]
# Each target, and the well-formed inputs that it starts from.
TARGETS = {
    "packet": (packet, PACKETS),
    "manifest": (signed_change, [encode(CHANGE), manifest.sign(CHANGE, KEY)]),
    "control": (control, list(map(encode, CONTROL))),
    "table": (table, [LEVELS, PORTIONS, zlib.decompress(LEVELS), zlib.decompress(PORTIONS)]),
    "stream": (stream, list(map(encode, STREAM))),
    "invite": (invite, [encode(INVITE), format_invite(INVITE).encode()]),
}
