"""One datagram: a readable header that says who it is for, then a sealed cell or combination.

    version u8 | kind << 4 | mask length u8 | round u16 | sequence u32 | mask | indices u16...

The header is authenticated with the payload. Every round has a key of its own and a packet's
first eight bytes are unique in its round, so they serve as the nonce.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from cachedaemon.coding.geometry import CELL_BYTES, MAX_MEMBERS
from cachedaemon.coding.policy import Kind

Bytes = bytes | bytearray | memoryview

VERSION = 1
KEY_BYTES = 16
TAG_BYTES = 16
TOKEN_BYTES = 8
ROUND_NUMBERS = 1 << 16
END_SEQUENCE = (1 << 32) - 1

_FIXED = struct.Struct(">BBHI")
_INDICES = [struct.Struct(f">{count}H") for count in range(MAX_MEMBERS + 1)]
_NONCE_PADDING = bytes(4)
MAX_PACKET_BYTES = _FIXED.size + 8 + 2 * MAX_MEMBERS + CELL_BYTES + TAG_BYTES


class Header(NamedTuple):
    kind: int
    round: int
    sequence: int
    recipients: int


def read_header(packet: Bytes) -> Header | None:
    """What anyone may read. None for a datagram that is no packet of this version."""
    if len(packet) < _FIXED.size + 1 + TAG_BYTES:
        return None
    version, shape, number, sequence = _FIXED.unpack_from(packet)
    if version != VERSION or not 1 <= shape & 15 <= 8:
        return None
    mask = packet[_FIXED.size : _FIXED.size + (shape & 15)]
    return Header(shape >> 4, number, sequence, int.from_bytes(mask, "little"))


def combination_tag(round_number: int, sequence: int) -> int:
    """What the coefficients of a linear packet derive from."""
    return round_number << 32 | sequence


class Seal:
    """Seals and opens the packets of one round."""

    def __init__(self, key: bytes, number: int, seats: int) -> None:
        self._aead = AESGCM(key)
        self._number = number
        self._mask_bytes = -(-seats // 8)

    def seal(
        self, kind: int, sequence: int, recipients: int, indices: Sequence[int], payload: Bytes
    ) -> bytes:
        fixed = _FIXED.pack(VERSION, kind << 4 | self._mask_bytes, self._number, sequence)
        mask = recipients.to_bytes(self._mask_bytes, "little")
        header = fixed + mask + _INDICES[len(indices)].pack(*indices)
        return header + self._aead.encrypt(fixed + _NONCE_PADDING, payload, header)

    def open(self, packet: Bytes, header: Header) -> tuple[tuple[int, ...], bytes] | None:
        """The indices and the payload, or None if the packet is not of this round's making."""
        if header.kind == Kind.XOR:
            count = header.recipients.bit_count()
        else:
            count = 0 if header.kind == Kind.END else 1
        start = _FIXED.size + self._mask_bytes
        end = start + 2 * count
        if count > MAX_MEMBERS or len(packet) < end + TAG_BYTES:
            return None
        nonce = bytes(packet[: _FIXED.size]) + _NONCE_PADDING
        try:
            payload = self._aead.decrypt(nonce, packet[end:], packet[:end])
        except InvalidTag:
            return None
        return _INDICES[count].unpack_from(packet, start), payload


def probe(token: bytes, full_size: bool) -> bytes:
    """A datagram that tells its hearer which origin it hears, and at what size."""
    start = _FIXED.pack(VERSION, Kind.PROBE << 4 | 1, 0, 0) + b"\0" + token
    return start.ljust(MAX_PACKET_BYTES if full_size else 64, b"\0")


def probe_token(packet: Bytes) -> bytes:
    return bytes(packet[_FIXED.size + 1 : _FIXED.size + 1 + TOKEN_BYTES])
