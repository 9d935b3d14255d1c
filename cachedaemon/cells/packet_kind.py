"""What a packet carries."""

from enum import IntEnum


class Kind(IntEnum):
    """The values are part of the packet format."""

    PLAIN = 0
    XOR = 1
    LINEAR = 2
    END = 3
    PROBE = 4
