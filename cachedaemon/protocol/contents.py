"""Contents: opaque bytes with an id, which is the hash of their size and their block hashes."""

import hashlib
from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct

from cachedaemon.protocol import limits

HASH_BYTES = 32

Number = Annotated[int, Meta(ge=0, lt=1 << 32)]
Digest = Annotated[bytes, Meta(min_length=HASH_BYTES, max_length=HASH_BYTES)]


class Content(Struct, frozen=True, array_like=True, gc=False):
    """The bytes of a file, a pack or a recipe. Messages call it by its short `number`."""

    number: Number
    id: Digest
    size: Annotated[int, Meta(ge=0, le=limits.MAX_FILE_BYTES)]


def block_hash(data: bytes | bytearray | memoryview) -> bytes:
    return hashlib.sha256(data).digest()


def hash_at(hashes: bytes, block: int) -> bytes:
    return hashes[block * HASH_BYTES : (block + 1) * HASH_BYTES]


def hash_blocks(blocks: Iterable[bytes]) -> bytes:
    return b"".join(map(block_hash, blocks))


def content_id(size: int, hashes: bytes) -> bytes:
    return hashlib.sha256(b"cachedaemon content 1\n" + size.to_bytes(8, "big") + hashes).digest()
