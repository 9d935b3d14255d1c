"""The choices of how to deliver a round."""

from enum import StrEnum


class Policy(StrEnum):
    THRESHOLD = "threshold"
    CHEAPEST = "cheapest"
    XOR = "xor"
    LINEAR = "linear"
    UNCODED = "uncoded"
