"""The origin's keys, each made on first use: for the manifest, for permits, and for TLS."""

import ssl
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachedaemon.errors import UserError
from cachedaemon.host.network.certificates import private_pem, self_signed
from cachedaemon.host.network.origin_client import key_pin
from cachedaemon.host.storage.durable import write_durably


def signing_key(state: Path, name: str = "publisher.pem") -> Ed25519PrivateKey:
    path = state / name
    if not path.exists():
        write_durably(path, private_pem(Ed25519PrivateKey.generate()))
    try:
        key = serialization.load_pem_private_key(path.read_bytes(), None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise UserError(f"{path} is not an Ed25519 key; restore it from a backup")
    return key


def own_certificate(state: Path) -> Path:
    """A file with the TLS key and a certificate for it. Devices trust the key by its pin."""
    path = state / "tls.pem"
    if not path.exists():
        state.mkdir(0o700, parents=True, exist_ok=True)
        write_durably(path, self_signed(ec.generate_private_key(ec.SECP256R1()), "origin"))
    return path


def pin_of(certificate: Path) -> bytes:
    try:
        return key_pin(x509.load_pem_x509_certificates(certificate.read_bytes())[0])
    except ValueError:
        raise UserError(f"{certificate} holds no certificate in PEM form") from None


def tls_context(state: Path) -> ssl.SSLContext:
    """For a server that devices reach directly, with the origin's own certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.num_tickets = 0  # Our clients never resume, so tickets would only load the link.
    try:
        context.load_cert_chain(path := own_certificate(state))
    except ssl.SSLError:
        raise UserError(f"{path} is not a TLS key and its certificate; restore it") from None
    return context
