"""How a device proves who it is, inside HTTPS and without a clock.

From its key a device derives a different secret for each origin, so no origin can pose as the
device to another. Enrolment binds the hash of that secret to the key; the origin stores no secret.
"""

import hashlib
import hmac
from typing import Annotated, Literal

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Meta, Struct

from cachedaemon.protocol.contents import Digest
from cachedaemon.protocol.invite import Edge, Invite
from cachedaemon.protocol.limits import MAX_DEVICE_NAME

Role = Literal["device", "relay"]
UNKNOWN = "it does not know this device"
"""How an origin's refusal starts when enrolling again would mend it."""
_SIGNING_CONTEXT = b"cachedaemon enrol 1\n"


class Enrolment(Struct, frozen=True, array_like=True):
    token: Annotated[bytes, Meta(max_length=64)]
    key: Digest
    secret_hash: Digest
    signature: bytes
    role: Role
    name: Annotated[str, Meta(min_length=1, max_length=MAX_DEVICE_NAME)]

    def is_signed(self) -> bool:
        try:
            Ed25519PublicKey.from_public_bytes(self.key).verify(
                self.signature, _SIGNING_CONTEXT + self.secret_hash + self.token
            )
        except (InvalidSignature, ValueError):
            return False
        return True


def secret_for(key: Ed25519PrivateKey, edge: Edge) -> str:
    audience = edge.url.encode() + b"\n" + (edge.pin or b"")
    return hmac.new(key.private_bytes_raw(), audience, "sha256").hexdigest()


def hash_secret(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="replace")).digest()


def enrolment(key: Ed25519PrivateKey, invite: Invite, role: Role, name: str) -> Enrolment:
    secret_hash = hash_secret(secret_for(key, invite.edge))
    signature = key.sign(_SIGNING_CONTEXT + secret_hash + invite.token)
    public = key.public_key().public_bytes_raw()
    return Enrolment(invite.token, public, secret_hash, signature, role, name)


def device_id(public_key: bytes) -> str:
    return hashlib.sha256(public_key).hexdigest()[:16]
