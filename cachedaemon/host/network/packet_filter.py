"""A program with which the kernel drops other devices' packets, before they cost us a copy.

It is classic BPF, which needs no privilege. It only saves work: whatever it cannot judge passes.
"""

import struct
from collections.abc import Mapping

from cachedaemon.cells.geometry import CELL_BYTES, MAX_SEATS
from cachedaemon.cells.packet_kind import Kind
from cachedaemon.kernels.framing import FIXED, VERSION
from cachedaemon.protocol.packets import MAX_PACKET_BYTES

INSTRUCTION = struct.Struct("HBBI")
_LENGTH, _BYTE, _HALF, _RETURN = 0x80, 0x30, 0x28, 0x06
_EQUAL, _ABOVE, _ANY_BIT = 0x15, 0x25, 0x45
_PASS, _DROP = (_RETURN, 0, 0, 0xFFFFFFFF), (_RETURN, 0, 0, 0)
# The program sees the UDP header first.
_UDP = 8
_SHAPE, _ROUND, _LAST_OF_SEQUENCE, _MASK = _UDP + 1, _UDP + 2, _UDP + 7, _UDP + FIXED.size
# One in this many passes anyway, to show that the link is alive.
_SAMPLE = 32
_MOST_ROUNDS = 8


def program_for(seats: Mapping[int, int]) -> bytes:
    """`seats` are ours in each round. A jump's two numbers are its skips for yes and for no."""
    steps: list[tuple[int, int, int, int]] = []

    def pass_unless(load: int, at: int, test: int, value: int, outcome: bool) -> None:
        steps.extend([(load, 0, 0, at), (test, outcome, not outcome, value), _PASS])

    # The kernel may have joined several packets, and shows only the first one's header.
    pass_unless(_LENGTH, 0, _ABOVE, _UDP + MAX_PACKET_BYTES, False)
    pass_unless(_LENGTH, 0, _ABOVE, _UDP + CELL_BYTES, True)
    pass_unless(_BYTE, _UDP, _EQUAL, VERSION, True)
    pass_unless(_BYTE, _SHAPE, _ABOVE, Kind.LINEAR << 4 | 15, False)
    pass_unless(_BYTE, _LAST_OF_SEQUENCE, _ANY_BIT, _SAMPLE - 1, True)
    for number, mask in list(seats.items())[-_MOST_ROUNDS:]:
        own = [
            (at, bits) for at, bits in enumerate(mask.to_bytes(MAX_SEATS // 8, "little")) if bits
        ]
        steps += [(_HALF, 0, 0, _ROUND), (_EQUAL, 0, 3 * len(own) + 1, number)]
        for at, bits in own:
            pass_unless(_BYTE, _MASK + at, _ANY_BIT, bits, False)
        steps.append(_DROP)
    return b"".join(INSTRUCTION.pack(*step) for step in [*steps, _PASS])
