"""Following a body while the origin still fetches it.

The origin cuts what it has so far into slices. Each lies within one block of the body, and is a
content of its own that no manifest lists. So it travels like any other, by rounds, neighbours or
HTTPS, and its id is enough to check it. The publisher's key signs all that is said of it.
"""

from enum import IntEnum
from typing import Annotated, TypeVar

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Meta, Struct

from cachedaemon.errors import PeerError
from cachedaemon.protocol import limits
from cachedaemon.protocol.contents import Content, Digest
from cachedaemon.protocol.encoding import decode, encode

FIRST_SLICE = 3 << 30
"""Slices have the content numbers from here up."""
GRACE_SECONDS = 20.0
"""For this long after a body is whole, its readers stay with slices, and new ones join them. The
same bytes would otherwise cross the link under two names."""
MOST_SLICES = 1000
"""In one `News`."""
_SIGNING_CONTEXT = b"cachedaemon arrival 1\n"
_SIGNATURE_BYTES = 64

Offset = Annotated[int, Meta(ge=0, le=limits.MAX_FILE_BYTES)]
Token = Annotated[bytes, Meta(min_length=16, max_length=16)]


class Early(IntEnum):
    """What an asker can use of a body that is still arriving."""

    NOTHING = 0
    HEAD = 1
    BODY = 2


class Head(Struct, frozen=True, array_like=True, tag=1):
    token: Token
    """It names this one body. A download that starts again has another."""
    path: str
    """What it will be published as."""
    size: Offset | None
    mtime: Annotated[int, Meta(ge=0, le=(1 << 63) // 10**9)]
    headers: dict[str, str]
    has_digest: bool
    """The origin knows what the whole must hash to."""


class Slice(Struct, frozen=True, array_like=True, gc=False):
    offset: Offset
    content: Content

    @property
    def stop(self) -> int:
        return self.offset + self.content.size


class NewsRequest(Struct, frozen=True, array_like=True):
    token: Token
    known: Annotated[int, Meta(ge=0)]
    """How many slices the device has heard of."""
    wanted: tuple[Offset, Offset] | None = None
    """The start and stop of a range that a reader waits for."""


class News(Struct, frozen=True, array_like=True, tag=2):
    token: Token
    slices: list[Slice]
    """In the order in which they were cut."""
    whole: tuple[Digest, Offset] | None = None
    """The body's id and size, with its last slice. It has then passed every check."""
    failure: str = ""


Said = TypeVar("Said", Head, News)


def sign(said: Head | News, key: Ed25519PrivateKey) -> bytes:
    body = encode(said)
    return key.sign(_SIGNING_CONTEXT + body) + body


def verify(signed: bytes, kind: type[Said], publisher: bytes) -> Said:
    signature, body = signed[:_SIGNATURE_BYTES], signed[_SIGNATURE_BYTES:]
    try:
        Ed25519PublicKey.from_public_bytes(publisher).verify(signature, _SIGNING_CONTEXT + body)
    except (InvalidSignature, ValueError):
        raise PeerError("the news of a download is not signed by the publisher") from None
    return decode(body, kind)
