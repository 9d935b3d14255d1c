"""How much of a link HTTPS gets, and in what pieces. No I/O.

A packet may serve many devices and a byte of HTTPS serves one, so rounds keep most of the link
however many devices are on HTTPS. Those devices take turns, and the turns shrink as they grow in
number, so that none hears nothing for as long as its time-out.
"""

from cachedaemon.host.network.overhead import SEGMENT_BYTES, write_cost

SMALLEST_PIECE, LARGEST_PIECE = 64, 1 << 15
# Counting no more of a round's devices than this leaves HTTPS a thirteenth at least.
_MOST_ROUND_DEVICES = 12
# Rounds for this many devices or more keep three quarters at least.
_FULL_CLAIM = 3
# A packet waits behind one piece, which must be too short to pass for congestion.
_PIECE_SECONDS = 0.02
# A device spreads its turns over three requests, and each must hear something every minute.
_CYCLE_SECONDS = 7.0


def https_share(https_devices: int, round_devices: int) -> float:
    """The part of the rate for all HTTPS together: an even part for each device, within bounds."""
    if not round_devices:
        return 1.0
    even = https_devices / (https_devices + min(round_devices, _MOST_ROUND_DEVICES))
    return min(even, 1 / (1 + min(round_devices, _FULL_CLAIM)))


def piece_bytes(rate: float, https_devices: int) -> int:
    """What one turn carries. Short segments waste headers, so only a long queue gets them."""
    thrifty = min(max(rate * _PIECE_SECONDS, SEGMENT_BYTES), LARGEST_PIECE)
    timely = rate * _CYCLE_SECONDS / https_devices - write_cost(0)
    return int(max(SMALLEST_PIECE, min(thrifty, timely)))
