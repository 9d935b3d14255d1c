"""The one line that lets a device find an origin, trust it and enrol with it."""

import base64
import binascii
import hashlib
import re
from typing import Annotated

from msgspec import Meta, Struct

from cachedaemon.errors import PeerError, UserError
from cachedaemon.protocol.contents import Digest
from cachedaemon.protocol.encoding import decode, encode

FORMAT = 1
_CHECK_BYTES = 3
# Mail and chat programs add spaces, line breaks, quotes and invisible marks.
_CLUTTER = re.compile(r"[^A-Za-z0-9-]")
_SHAPE = re.compile(r"cachedaemon(\d{1,4})-(.+)")


class Edge(Struct, frozen=True, array_like=True):
    """Where an origin is, and how to know it."""

    url: Annotated[str, Meta(pattern=r"^https://[^\s/]+")]
    pin: Digest | None
    """The SHA-256 of its TLS public key. Without one, the system's authorities vouch for it."""
    publisher: Digest
    """The key that signs its manifest."""


class Invite(Struct, frozen=True, array_like=True):
    edge: Edge
    token: bytes

    def __repr__(self) -> str:
        return f"<invite to {self.edge.url}>"


def format_invite(invite: Invite) -> str:
    body = encode(invite)
    text = base64.b32encode(body + _check(body)).decode().rstrip("=").lower()
    return f"cachedaemon{FORMAT}-{text}"


def parse_invite(text: str) -> Invite:
    shape = _SHAPE.fullmatch(_CLUTTER.sub("", text).lower())
    if shape is None:
        raise UserError("that is not an invite; make one with `cachedaemon origin invite`")
    if int(shape[1]) != FORMAT:
        raise UserError("the invite comes from a newer release; upgrade cachedaemon here")
    letters = shape[2].replace("-", "")
    try:
        data = base64.b32decode(letters + "=" * (-len(letters) % 8), casefold=True)
        body, check = data[:-_CHECK_BYTES], data[-_CHECK_BYTES:]
        if check == _check(body):
            return decode(body, Invite)
    except (binascii.Error, PeerError):
        pass
    raise UserError("the invite is damaged or cut short; copy the whole line again")


def _check(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:_CHECK_BYTES]
