import ctypes
import random
import socket
import struct

from cachedaemon.cells.packet_kind import Kind
from cachedaemon.host.network.packet_filter import INSTRUCTION, program_for
from cachedaemon.protocol.packets import Seal, probe


def test_the_kernel_drops_only_full_packets_of_known_rounds_for_other_seats():
    chance, seats = random.Random(1), {7: 1 << 9 | 1 << 63, 8: 1}
    program = ctypes.create_string_buffer(code := program_for(seats), len(code))
    request = struct.pack("HP", len(code) // INSTRUCTION.size, ctypes.addressof(program))
    with socket.socket(type=socket.SOCK_DGRAM) as ends:
        ends.bind(("127.0.0.1", 0))
        ends.setsockopt(socket.SOL_SOCKET, 26, request)
        ends.settimeout(60)
        outcomes = set()
        for sequence in range(400):
            number, kind = (
                chance.choice([7, 8, 9]),
                chance.choice([Kind.PLAIN, Kind.LINEAR, Kind.END]),
            )
            recipients, size = 1 << chance.choice([0, 1, 9, 10, 63]), chance.choice([9, 1344, 2700])
            packet = Seal(bytes(16), number, 64).seal(kind, sequence, recipients, [0], bytes(size))
            is_foreign = number in seats and not recipients & seats[number]
            dropped = is_foreign and kind != Kind.END and size == 1344 and sequence % 32 > 0
            for datagram in (packet, last := probe(bytes(8), True)):
                ends.sendto(datagram, ends.getsockname())
            assert list(iter(lambda: ends.recv(9999), last)) == [packet] * (not dropped)
            outcomes.add(dropped)
    assert outcomes == {True, False}
