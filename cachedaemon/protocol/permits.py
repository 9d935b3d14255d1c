"""How a device proves its enrolment to a neighbour, with no origin at hand.

An origin signs a permit over the device's key. The device shows it, and proves that it has the key:
as a server by TLS, and as a client by signing the server's key and challenge.
"""

from typing import Annotated

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Meta, Struct

from cachedaemon.errors import PeerError
from cachedaemon.protocol.contents import Digest
from cachedaemon.protocol.credentials import device_id
from cachedaemon.protocol.encoding import decode, encode
from cachedaemon.protocol.limits import MAX_DEVICE_NAME
from cachedaemon.protocol.messages import Count

LIFETIME = 30 * 86400
"""How long a site shares without its origin, and so how long a revocation can go unheard."""

_PERMIT_CONTEXT = b"cachedaemon permit 1\n"
_KNOCK_CONTEXT = b"cachedaemon knock 1\n"


class Permit(Struct, frozen=True, array_like=True):
    key: Digest
    name: Annotated[str, Meta(max_length=MAX_DEVICE_NAME)]
    publisher: Digest
    issuer: Digest
    issued: Count
    expires: Count

    @property
    def device(self) -> str:
        return device_id(self.key)


def issue(issuer: Ed25519PrivateKey, key: bytes, name: str, publisher: bytes, now: float) -> bytes:
    public = issuer.public_key().public_bytes_raw()
    body = encode(Permit(key, name, publisher, public, int(now), int(now) + LIFETIME))
    return issuer.sign(_PERMIT_CONTEXT + body) + body


def read_permit(signed: bytes) -> Permit:
    """It is signed by the issuer that it names. Whether to trust that one is up to the caller."""
    permit = decode(signed[64:], Permit)
    _check(permit.issuer, signed[:64], _PERMIT_CONTEXT + signed[64:], "its permit")
    return permit


def knock(key: Ed25519PrivateKey, server: bytes, challenge: bytes) -> bytes:
    return key.sign(_KNOCK_CONTEXT + server + challenge)


def check_knock(permit: Permit, signature: bytes, server: bytes, challenge: bytes) -> None:
    _check(permit.key, signature, _KNOCK_CONTEXT + server + challenge, "its answer")


def _check(key: bytes, signature: bytes, text: bytes, what: str) -> None:
    try:
        Ed25519PublicKey.from_public_bytes(key).verify(signature, text)
    except (InvalidSignature, ValueError):
        raise PeerError(f"{what} has a false signature") from None
