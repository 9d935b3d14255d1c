"""The choices of how to deliver a round, and the kinds of packet that result."""

from enum import IntEnum, StrEnum


class Policy(StrEnum):
    THRESHOLD = "threshold"
    CHEAPEST = "cheapest"
    XOR = "xor"
    LINEAR = "linear"
    UNCODED = "uncoded"


class Kind(IntEnum):
    """The values are part of the packet format."""

    PLAIN = 0
    XOR = 1
    LINEAR = 2
    END = 3
    PROBE = 4
