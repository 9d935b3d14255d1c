"""Certificates for servers that are trusted by their key, and so never expire."""

import datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

Key = Ed25519PrivateKey | EllipticCurvePrivateKey


def self_signed(key: Key, role: str) -> bytes:
    """The key and its certificate, as PEM."""
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"cachedaemon {role}")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime.datetime(2000, 1, 1),
        not_valid_after=datetime.datetime(9999, 12, 31),
    ).sign(key, None if isinstance(key, Ed25519PrivateKey) else hashes.SHA256())
    return private_pem(key) + certificate.public_bytes(serialization.Encoding.PEM)


def private_pem(key: Key) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
