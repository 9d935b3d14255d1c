"""What `stats` shows of a relay."""

from msgspec import Struct


class Counters(Struct):
    """Totals since the relay first started. Bytes are those of packets, with every header."""

    bytes_in: int = 0
    bytes_out: int = 0
    bytes_dropped: int = 0
    """Meant for a child that could not keep up."""
    refusals: int = 0


class RelayStats(Struct, frozen=True, kw_only=True):
    role: str = "relay"
    running: bool = True
    ready: bool
    parent: str
    children: int
    devices: int
    counters: Counters
    troubles: list[str]
