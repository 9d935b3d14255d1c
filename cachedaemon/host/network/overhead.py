"""What the network adds to our bytes, down to Ethernet, so that counters agree with interfaces."""

from collections.abc import Sequence

# Ethernet, IP and TCP headers on full segments, and TLS records.
TCP_OVERHEAD = 1514 / 1448 * (1 + 22 / 16384)
# A TLS record and an HTTP chunk around each write.
_FRAMING_BYTES = 22 + 7
SEGMENT_BYTES = 1448 - _FRAMING_BYTES
"""The longest write to an HTTPS answer that fits one TCP segment."""


def write_cost(size: int) -> int:
    """One write to an HTTPS answer. It ends in a short segment, which matters if it is small."""
    framed = size + _FRAMING_BYTES + size // 16384 * 22
    return framed + -(-framed // 1448) * (1514 - 1448)


def datagram_cost(packets: Sequence[bytes], ipv4: bool) -> int:
    return sum(map(len, packets)) + len(packets) * (14 + 8 + (20 if ipv4 else 40))


def stream_cost(packets: Sequence[bytes]) -> int:
    # MessagePack adds 3 bytes to a packet. A burst ends in a short TCP segment.
    return round((sum(map(len, packets)) + 3 * len(packets)) * TCP_OVERHEAD) + 60
