"""One datagram: a readable header that says who it is for, then a sealed cell or combination.

    version u8 | kind << 4 | mask length u8 | round u16 | sequence u32 | mask | indices u16...

The header is authenticated with the payload. Every round has a key of its own and a packet's
first eight bytes are unique in its round, so they serve as the nonce.
"""

from collections.abc import Sequence
from itertools import accumulate, chain, compress
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from cachedaemon.cells.geometry import CELL_BYTES, MAX_MEMBERS
from cachedaemon.cells.masks import Masks, Numbers
from cachedaemon.cells.packet_kind import Kind
from cachedaemon.kernels import framing, sealing
from cachedaemon.kernels.framing import FIXED, TAG_BYTES, VERSION
from cachedaemon.kernels.sealing import Bytes

KEY_BYTES = 16
TOKEN_BYTES = 8
ROUND_NUMBERS = 1 << 16
END_SEQUENCE = (1 << 32) - 1
MAX_PACKET_BYTES = FIXED.size + 8 + 2 * MAX_MEMBERS + CELL_BYTES + TAG_BYTES


class Opened(NamedTuple):
    """Authentic packets for one device. `framing` says what names are."""

    payloads: list[bytes]
    kinds: Numbers
    sequences: Numbers
    names: Numbers
    """Of the cell that each brings us, or of its generation's first."""
    ends: Numbers
    others: Numbers
    """The names of the cells to cancel. Those of packet p end at `ends[p]`."""

    @classmethod
    def joined(cls, batches: Sequence["Opened"]) -> "Opened":
        if len(batches) == 1:
            return batches[0]
        payloads, kinds, sequences, names, ends, others = zip(*batches, strict=True)
        starts = accumulate(map(len, others), initial=0)
        shifted = [column + start for column, start in zip(ends, starts, strict=False)]
        columns = map(np.concatenate, (kinds, sequences, names, shifted, others))
        return cls(list(chain(*payloads)), *columns)


class Header(NamedTuple):
    kind: int
    round: int
    sequence: int
    recipients: int


def read_header(packet: Bytes) -> Header | None:
    """What anyone may read. None for a datagram that is no packet of this version."""
    if len(packet) < FIXED.size + 1 + TAG_BYTES:
        return None
    version, shape, number, sequence = FIXED.unpack_from(packet)
    if version != VERSION or not 1 <= shape & 15 <= 8:
        return None
    mask = packet[FIXED.size : FIXED.size + (shape & 15)]
    return Header(shape >> 4, number, sequence, int.from_bytes(mask, "little"))


def combination_tag(round_number: int, sequence: int) -> int:
    """What the coefficients of a linear packet derive from."""
    return round_number << 32 | sequence


class Seal:
    """Seals and opens the packets of one round."""

    def __init__(self, key: bytes, number: int, seats: int) -> None:
        self._key, self._number = key, number
        self._mask_bytes = -(-seats // 8)

    def seal(
        self, kind: int, sequence: int, recipients: int, indices: Sequence[int], payload: Bytes
    ) -> bytes:
        header = framing.header(kind, self._number, sequence, self._mask_bytes, recipients, indices)
        return sealing.seal(self._key, [header], [payload])[0]

    def seal_all(
        self,
        first: int,
        kinds: NDArray[np.uint8],
        recipients: Masks,
        indices: NDArray[np.uint16],
        payloads: Sequence[Bytes],
    ) -> list[bytes]:
        """The packets from sequence number `first` on."""
        columns = kinds.tobytes(), recipients.tobytes(), indices.tobytes()
        headers = framing.frame(self._number, first, self._mask_bytes, *columns)
        return sealing.seal(self._key, headers, payloads)

    def open_all(self, datagrams: list[bytes], seats: int) -> tuple[Opened | None, list[bytes]]:
        """The cells and combinations for these seats, and what is no such packet of this round."""
        kept, strangers, notes, others = framing.sift(
            datagrams, self._number, seats, self._mask_bytes
        )
        if not kept:
            return None, strangers
        kinds, sequences, names, ends, lengths = np.frombuffer(notes, np.int64).reshape(-1, 5).T
        payloads = sealing.unseal(self._key, kept, lengths.tobytes())
        if not all(payloads) and None in payloads:
            authentic = [payload is not None for payload in payloads]
            strangers += compress(kept, (not each for each in authentic))
            return self.open_all(list(compress(kept, authentic)), seats)[0], strangers
        cancelled, opened = np.frombuffer(others, np.int64), cast(list[bytes], payloads)
        return Opened(opened, kinds, sequences, names, ends, cancelled), strangers

    def is_end(self, packet: bytes) -> bool:
        size, header = FIXED.size + self._mask_bytes, read_header(packet)
        if not header or header.kind != Kind.END or len(packet) < size + TAG_BYTES:
            return False
        return sealing.unseal(self._key, [packet], np.int64(size).tobytes())[0] is not None


def probe(token: bytes, full_size: bool) -> bytes:
    """A datagram that tells its hearer which origin it hears, and at what size."""
    start = FIXED.pack(VERSION, Kind.PROBE << 4 | 1, 0, 0) + b"\0" + token
    return start.ljust(MAX_PACKET_BYTES if full_size else 64, b"\0")


def probe_token(packet: Bytes) -> bytes:
    return bytes(packet[FIXED.size + 1 : FIXED.size + 1 + TOKEN_BYTES])
