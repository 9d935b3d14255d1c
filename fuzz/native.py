"""Each C entry point must refuse its arguments, or give what its Python twin gives.

Sizes mostly fit each other, so that calls get past the checks, and are now and then a little off.
"""

import os
import random
import socket
import struct
import tempfile
from array import array

from cachedaemon.kernels import _native, coding_twins, framing, sealing, system_calls

SETS = _native.instruction_sets()
FILE, _path = tempfile.mkstemp()
os.unlink(_path)
os.write(FILE, random.Random(0).randbytes(3000) + bytes(3000))


class Arguments:
    """Draws values from the fuzzer's bytes, and then zeros."""

    def __init__(self, data):
        self._data, self._at = data, 0

    def exactly(self, size):
        self._at += size
        return self._data[self._at - size : self._at].ljust(size, b"\0")

    def below(self, limit):
        return int.from_bytes(self.exactly((limit - 1).bit_length() + 7 >> 3)) % limit

    def near(self, value):
        return value + {254: -1, 255: 1}.get(self.below(256), 0)

    def about(self, size):
        return self.exactly(max(0, self.near(size)))

    def word(self):
        return self.near(self.below(1 << 64))

    def some(self, most, draw):
        return [draw() for _ in range(self.below(most + 1))]


def compare(kernel, twin, *arguments):
    try:
        result = kernel(*arguments)
    except (ValueError, OverflowError):
        return
    assert result == twin(*arguments)


def compare_named(name, *arguments):
    compare(getattr(_native, name), getattr(coding_twins, name), *arguments)


_DECK = _native.deck_table(5)


def placement(data):
    draw = Arguments(data)
    seats, rows = draw.below(66), draw.below(3)
    seed, table = draw.word(), b""
    if draw.below(2):
        seed, table = seed >> 16 << 16 | draw.near(5) % 256 << 8 | draw.below(6), _DECK
    block = seed, table, draw.about(32), draw.word()
    compare_named("block_ranks", *block)
    compare_named("held_cells", *block, draw.near(draw.below(257)))
    levels = array("H", [draw.near(1 + draw.below(256)) for _ in range(seats * rows)]).tobytes()
    compare_named(
        "holders",
        draw.about(8 * seats),
        [b""] * seats,
        levels,
        draw.about(32 * rows),
        draw.about(8 * rows),
    )


def linear(data):
    draw = Arguments(data)
    _native.use(SETS[draw.below(len(SETS))])
    width, cells, unknown = draw.below(200), draw.below(66), draw.word() & draw.word()
    size, tags = max(0, width * cells - draw.below(200)), draw.some(20, draw.word)
    generation = random.Random(draw.below(256)).randbytes(size)
    compare_named("coefficients", unknown)
    compare_named("encode", generation, width, tags)
    compare_named("undetermined", unknown, tags)
    compare_named("decode", generation, width, unknown, tags, [draw.about(width) for _ in tags])
    compare_named("xor", draw.some(4, lambda: draw.exactly(draw.below(256))))


def cover(data):
    draw = Arguments(data)
    _native.use(SETS[draw.below(len(SETS))])
    members, present = draw.near(draw.below(65)), 1 + draw.below(65)
    seats = bytes(draw.some(200, lambda: draw.below(present)))
    lateness = draw.about(len(seats) * draw.below(2))
    compare_named("cover", seats, draw.about(8 * len(seats)), members, lateness)


def headers(data):
    draw = Arguments(data)
    number, width, seats = draw.below(1 << 16), draw.below(10), draw.word()

    def packet():
        start = framing.FIXED.pack(draw.near(1), draw.below(5) << 4 | width, number, 7)
        return (start + draw.exactly(100))[: draw.below(109)]

    compare(_native.sift, framing.sift_twin, draw.some(5, packet), number, seats, width)
    kinds = bytes(draw.some(5, lambda: draw.below(4)))
    columns = kinds, draw.about(8 * len(kinds)), draw.exactly(2 * draw.below(200))
    compare(_native.frame, framing.frame_twin, number, draw.below(1 << 31), width, *columns)


def seals(data):
    draw = Arguments(data)
    key, packets = draw.about(16), draw.some(4, lambda: draw.exactly(draw.below(120)))
    lengths = array("q", [draw.below(100) for _ in packets]).tobytes()
    if _native.find_cipher():
        compare(_native.seal, sealing.seal_twin, key, packets, packets[: draw.near(len(packets))])
        compare(_native.unseal, sealing.unseal_twin, key, packets, lengths)


def reads(data):
    draw = Arguments(data)

    def read():
        file = (FILE, FILE, -1, 1 << 40)[draw.below(4)]
        check = draw.below(1 << 32) if draw.below(2) else system_calls.UNCHECKED
        return struct.pack("4q", file, draw.below(6100) - 1, draw.below(1400) - 1, check)

    cells, bases = draw.some(6, read), draw.some(3, lambda: bytes(draw.below(1400)))
    ends = array("q", [draw.near(draw.below(len(cells) + 1)) for _ in bases]).tobytes()
    compare(_native.gather, system_calls.gather_twin, bases, ends, b"".join(cells))

    sent = draw.some(8, lambda: draw.exactly(draw.below(2000)))
    scratch = memoryview(bytearray(draw.below(3) * 65536 + 65536))
    ours, theirs = socket.socketpair(type=socket.SOCK_DGRAM)
    with ours, theirs:
        for datagram in sent:
            theirs.send(datagram)
        assert _native.datagrams(ours.fileno(), scratch, 100) == list(filter(None, sent))


EXAMPLES = [random.Random(seed).randbytes(1000) for seed in range(20)]
TARGETS = {
    f"c-{target.__name__.replace('_', '-')}": (target, EXAMPLES)
    for target in (placement, linear, cover, headers, seals, reads)
}
