"""What delivery puts on the link, with every header down to Ethernet, over IPv4."""

import numpy as np

from cachedaemon.cells.arrays import reduceat
from cachedaemon.cells.geometry import BLOCK_BYTES, CELL_BYTES, FULL_LEVEL
from cachedaemon.cells.masks import Numbers, set_bits
from cachedaemon.cells.packet_kind import Kind
from cachedaemon.kernels.framing import FIXED, TAG_BYTES
from cachedaemon_origin.delivery.rounds import Round
from cachedaemon_origin.planning.logs.log import Floats

_FRAME_BYTES = 14 + 20 + 8 + FIXED.size + TAG_BYTES
_INDEX_BYTES = 2
# A round's key and numbers, in WebSocket, TLS and TCP, and the answer to the device's report.
_ANNOUNCEMENT_BYTES = 200
_END_PACKETS = 3


def packet_bytes(round_: Round) -> Numbers:
    """For each planned packet. It is as long as its longest cell."""
    plan, portions = round_.plan, round_.portions
    masks = plan.recipients
    _, seats = set_bits(np.where(plan.kinds == Kind.XOR.value, masks, masks & -masks))
    places, cells = portions.locate(seats << 32 | plan.indices)
    sizes = np.array([round_.contents[number].size for number in portions.numbers.tolist()])
    left = (sizes - portions.blocks * BLOCK_BYTES)[places] - cells * CELL_BYTES
    payloads = reduceat(np.maximum, np.minimum(left, CELL_BYTES), plan.offsets[:-1])
    headers = _FRAME_BYTES + -(-portions.seats // 8) + _INDEX_BYTES * np.diff(plan.offsets)
    total: Numbers = payloads + headers
    return total


def round_bytes(devices: int, table_bytes: int) -> int:
    """What a round costs besides its cells: each device is told every portion, and the end."""
    return devices * (_ANNOUNCEMENT_BYTES + table_bytes) + _END_PACKETS * (_FRAME_BYTES + 1)


def alone_bytes(lengths: Numbers, levels: Numbers) -> Floats:
    """The mean cost of a request that has the link to itself: its uncached cells, sent plain."""
    cells, part = -(-lengths // CELL_BYTES), levels / FULL_LEVEL
    packets = (1 - part) * (lengths + cells * (_FRAME_BYTES + 1 + _INDEX_BYTES))
    total: Floats = packets + (1 - part**cells) * round_bytes(1, 20)
    return total
