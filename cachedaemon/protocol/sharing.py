"""What neighbours say to each other. On each connection the client asks, and the server gives.

Contents go by id, since numbers belong to one origin. Where a mistake costs only a request that
comes back empty, they go by *label*: the first four bytes of the id.
"""

import zlib
from enum import IntEnum
from typing import Annotated

from msgspec import Meta, Struct, field

from cachedaemon.cells.geometry import block_count
from cachedaemon.protocol import limits
from cachedaemon.protocol.contents import Digest, Number
from cachedaemon.protocol.encoding import Vocabulary, inflate
from cachedaemon.protocol.messages import Count, Mask, Message, Port, SignedPermit, Texts, Word

ROUTE = "/v1/neighbour"
CHALLENGE_BYTES = 16


class Stage(IntEnum):
    """How far one block of a transfer is."""

    UNWANTED = 0
    WANTED = 1
    """The device will ask the origin for it, unless a neighbour is doing so."""
    COMING = 2
    VERIFIED = 3


class Part(Struct, frozen=True, array_like=True, gc=False):
    content: Digest
    block: Number
    mask: Mask


class Progress(Struct, frozen=True, array_like=True, gc=False):
    label: Number
    arrived: Count
    stages: bytes
    """zlib over a `Stage` for each block. Empty once the transfer has ended."""


# From the client.


class Knock(Message, frozen=True, tag=96):
    permit: SignedPermit
    signature: Annotated[bytes, Meta(max_length=64)]
    port: Port
    """Where the client serves, so that the server can become its client too."""


class AskCells(Message, frozen=True, tag=97):
    serial: Count
    parts: Annotated[list[Part], Meta(max_length=limits.MAX_NEIGHBOUR_CELLS)]


class AskHashes(Message, frozen=True, tag=98):
    content: Digest


# From the server.


class Challenge(Message, frozen=True, tag=112):
    nonce: Annotated[bytes, Meta(min_length=CHALLENGE_BYTES, max_length=CHALLENGE_BYTES)]


class Greeting(Message, frozen=True, tag=113):
    permit: SignedPermit
    hosts: Texts = field(default_factory=list)
    """Every address at which it serves, for when this one dies."""


class Holdings(Message, frozen=True, tag=114):
    """Levels by label, which add to or replace those sent before. A whole file is at level 256."""

    scheme: int
    seed: Word
    levels: bytes


class Receiving(Message, frozen=True, tag=115):
    """The transfers that have changed. With none, it says that the server is still there."""

    transfers: Annotated[list[Progress], Meta(max_length=2 * limits.MAX_SHOWN_TRANSFERS)]


class Cells(Message, frozen=True, tag=116):
    """For each part asked, the mask of the cells that it has, and those cells end to end."""

    serial: Count
    parts: Annotated[list[tuple[Mask, bytes]], Meta(max_length=limits.MAX_NEIGHBOUR_CELLS)]


class Hashes(Message, frozen=True, tag=117):
    """A long list comes in several. An empty one ends it."""

    content: Digest
    hashes: bytes


FROM_CLIENT = Vocabulary(Knock, AskCells, AskHashes)
FROM_SERVER = Vocabulary(Challenge, Greeting, Holdings, Receiving, Cells, Hashes)


def label_of(content: bytes) -> int:
    return int.from_bytes(content[:4], "little")


def pack_stages(stages: bytes | bytearray) -> bytes:
    return zlib.compress(stages, 1)


def unpack_stages(packed: bytes) -> bytes:
    return inflate(packed, block_count(limits.MAX_FILE_BYTES)) if packed else b""
