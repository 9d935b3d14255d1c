"""The C that handles packets and system calls in batches, against its twins."""

import random
import socket
import struct
import tempfile
import zlib
from array import array
from itertools import accumulate

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachedaemon.kernels import coding_twins, framing, sealing, system_calls

native = pytest.importorskip("cachedaemon.kernels._native")

seeded = settings(max_examples=100, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32)


@seeded
@given(seeds, st.integers(1, 8))
def test_framing_and_sifting_equal_their_twins_on_sound_and_damaged_packets(seed, mask_bytes):
    chance = random.Random(seed)
    kinds = bytes(chance.choices(range(3), k=chance.randrange(30)))
    masks = array(
        "Q", (chance.getrandbits(8 * mask_bytes) & 0x5A5A5A5A5A5A5A5B or 1 for _ in kinds)
    )
    masks = array("Q", (mask & mask - 1 if mask.bit_count() > 32 else mask for mask in masks))
    plan = (7, chance.getrandbits(31), mask_bytes, kinds, bytes(masks), chance.randbytes(2000))
    assert native.frame(*plan) == framing.frame_twin(*plan)

    packets = [bytearray(h + chance.randbytes(chance.randrange(50))) for h in native.frame(*plan)]
    for packet in packets[::3]:
        packet[chance.randrange(len(packet))] = chance.choice([0, 255, chance.randrange(256)])
    packets += [b"", b"\1" + bytes([16 + mask_bytes]) + b"\0\7" + b"\xff" * 200]
    batch = (list(map(bytes, packets)), 7, chance.getrandbits(64), mask_bytes)
    assert native.sift(*batch) == framing.sift_twin(*batch)


@seeded
@given(seeds)
def test_scattering_equals_its_twin_whatever_the_lengths(seed):
    chance = random.Random(seed)
    mask, cells = (
        chance.randbytes(chance.randrange(40)),
        chance.randbytes(chance.randrange(200_000)),
    )
    ours, theirs = (bytearray(size) for size in [chance.randrange(350_000)] * 2)
    native.scatter(ours, mask, cells)
    coding_twins.scatter(theirs, mask, cells)
    assert ours == theirs


needs_cipher = pytest.mark.skipif(not native.find_cipher(), reason="Python has no shared libcrypto")


@needs_cipher
@seeded
@given(seeds)
def test_sealing_equals_its_twin_and_any_changed_bit_is_refused(seed):
    chance = random.Random(seed)
    key, count = chance.randbytes(16), chance.choice([0, 3, 40])
    headers = [chance.randbytes(chance.randint(8, 80)) for _ in range(count)]
    payloads = [chance.randbytes(chance.choice([0, 1, 16, 700, 1344])) for _ in headers]
    packets = native.seal(key, headers, payloads)
    assert packets == sealing.seal_twin(key, headers, payloads)
    for at in range(0, count, 2):
        damaged = bytearray(packets[at])
        damaged[chance.randrange(len(damaged))] ^= 1 << chance.randrange(8)
        packets[at], payloads[at] = bytes(damaged), None
    batch = (key, packets, bytes(array("q", map(len, headers))))
    assert native.unseal(*batch) == sealing.unseal_twin(*batch) == payloads


@seeded
@given(seeds)
def test_gathering_equals_its_twin_on_sound_and_failing_reads(seed):
    chance = random.Random(seed)
    with tempfile.TemporaryFile(buffering=0) as file:
        reads = []
        for _ in range(20):
            cell, check = chance.randbytes(chance.randint(1, 1344)), chance.getrandbits(32)
            read = [file.fileno(), file.tell(), len(cell), chance.choice([check, -1])]
            file.write(cell + zlib.crc32(cell, check).to_bytes(4, "little"))
            if chance.random() < 0.2:
                read[chance.randrange(4)] = chance.choice([-1, 1345, 1 << 31, 1 << 40])
            reads.append(struct.pack("4q", *read))
        bases = [chance.randbytes(chance.choice([0, 5, 1344, 1345])) for _ in range(6)]
        ends = array("q", accumulate(chance.randrange(4) for _ in bases))
        batch = (bases, bytes(ends), b"".join(reads))
        assert native.gather(*batch) == system_calls.gather_twin(*batch)


@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize("read", [native.datagrams, system_calls.datagrams_twin])
def test_datagrams_come_one_by_one_however_they_were_sent(read, joined):
    sent = [bytes([n]) * 100 for n in range(40)] + [b"short"]
    scratch = memoryview(bytearray(system_calls.SCRATCH_BYTES))
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.setsockopt(socket.IPPROTO_UDP, 104, joined)  # UDP_GRO
        segment = [(socket.IPPROTO_UDP, 103, struct.pack("H", 100))]
        udp.sendmsg([b"".join(sent)], segment, 0, udp.getsockname())
        received = []
        while len(received) < len(sent):
            received += read(udp.fileno(), scratch, 1000)
        assert received == sent
        assert read(udp.fileno(), scratch, 1000) == []


def test_batches_that_do_not_add_up_are_refused():
    one = array("Q", [3]).tobytes()
    for kernel, arguments in [
        (native.frame, (0, 0, 9, b"\0", one, bytes(2))),
        (native.frame, (0, 0, 1, b"\0\0", one, bytes(4))),
        (native.frame, (0, 0, 1, b"\1", one, bytes(2))),
        (native.sift, ([], 0, 1, 0)),
        (native.seal, (b"short", [], [])),
        (native.seal, (bytes(16), [bytes(7)], [b""])),
        (native.seal, (bytes(16), [bytes(8)], [])),
        (native.unseal, (bytes(16), [bytes(99)], one)),
        (native.unseal, (bytes(16), [bytes(24)], array("q", [9]).tobytes())),
        (native.gather, ([b""], one, bytes(64))),
        (native.gather, ([b"", b""], one, bytes(96))),
        (native.datagrams, (0, bytearray(10), 1)),
    ]:
        with pytest.raises(ValueError, match=r"expected|mask"):
            kernel(*arguments)
