"""Packet headers, a batch at a time. These are the twins of `native/module_framing.c`.

A cell's *name* is its seat << 32 | its index in that seat's portion.
"""

import struct
from array import array
from collections.abc import Sequence
from typing import TYPE_CHECKING

from cachedaemon import kernels
from cachedaemon.cells.geometry import MAX_MEMBERS, bits
from cachedaemon.cells.packet_kind import Kind

VERSION = 1
TAG_BYTES = 16
FIXED = struct.Struct(">BBHI")


def header(
    kind: int, number: int, sequence: int, mask_bytes: int, recipients: int, indices: Sequence[int]
) -> bytes:
    fixed = FIXED.pack(VERSION, kind << 4 | mask_bytes, number, sequence)
    mask = recipients.to_bytes(8, "little")[:mask_bytes]
    return fixed + mask + struct.pack(f">{len(indices)}H", *indices)


def frame_twin(
    number: int, first: int, mask_bytes: int, kinds: bytes, recipients: bytes, indices: bytes
) -> list[bytes]:
    """The headers of consecutive packets of a plan."""
    headers: list[bytes] = []
    all_indices, used = array("H", indices), 0
    for sequence, (kind, mask) in enumerate(zip(kinds, array("Q", recipients), strict=True), first):
        own = all_indices[used : (used := used + (mask.bit_count() if kind == Kind.XOR else 1))]
        headers.append(header(kind, number, sequence, mask_bytes, mask, own))
    return headers


def sift_twin(
    packets: Sequence[bytes], number: int, seats: int, mask_bytes: int
) -> tuple[list[bytes], list[bytes], bytes, bytes]:
    """Picks out one round's cells and combinations for these seats, and skips the round's others.

    Returns them; the strangers, which are all other datagrams; five int64 for each (kind,
    sequence, the name of our cell, where its other names end, and the header's length); and those
    other names.
    """
    kept, strangers, notes, others = [], [], array("q"), array("q")
    start = FIXED.size + mask_bytes
    for packet in packets:
        fixed = FIXED.unpack_from(packet) if len(packet) >= start + TAG_BYTES else (0, 0, 0, 0)
        version, (kind, width), sequence = fixed[0], divmod(fixed[1], 16), fixed[3]
        if (version, width, fixed[2]) != (VERSION, mask_bytes, number) or kind > Kind.LINEAR:
            strangers.append(packet)
            continue
        recipients = int.from_bytes(packet[FIXED.size : start], "little")
        if not recipients & seats:
            continue
        members = list(bits(recipients if kind == Kind.XOR else recipients & -recipients))
        end = start + 2 * len(members)
        if len(members) > MAX_MEMBERS or len(packet) < end + TAG_BYTES:
            strangers.append(packet)
            continue
        indices = struct.unpack_from(f">{len(members)}H", packet, start)
        names = {seat: seat << 32 | index for seat, index in zip(members, indices, strict=True)}
        own = names.pop(next(bits(recipients & seats if kind == Kind.XOR else recipients)))
        others.extend(names.values())
        notes.extend((kind, sequence, own, len(others), end))
        kept.append(packet)
    return kept, strangers, notes.tobytes(), others.tobytes()


frame, sift = frame_twin, sift_twin
if not TYPE_CHECKING and kernels.NATIVE:
    frame, sift = kernels.NATIVE.frame, kernels.NATIVE.sift
