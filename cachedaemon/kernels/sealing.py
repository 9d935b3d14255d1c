"""AES-128-GCM for a batch of packets. These are the twins of `native/module_sealing.c`.

A packet is its header, its encrypted payload and a tag. The header is authenticated too, and its
first eight bytes, padded with zeros, are the nonce.
"""

import hashlib  # noqa: F401  (It loads the libcrypto that the C loop uses.)
from array import array
from collections.abc import Sequence
from types import ModuleType

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from cachedaemon import kernels

Bytes = bytes | bytearray | memoryview
_PADDING = bytes(4)


def seal_twin(key: bytes, headers: Sequence[bytes], payloads: Sequence[Bytes]) -> list[bytes]:
    encrypt = AESGCM(key).encrypt
    return [
        header + encrypt(header[:8] + _PADDING, payload, header)
        for header, payload in zip(headers, payloads, strict=True)
    ]


def unseal_twin(key: bytes, packets: Sequence[bytes], header_lengths: bytes) -> list[bytes | None]:
    """The payloads, or None for a packet that is not authentic. The lengths are int64."""
    decrypt = AESGCM(key).decrypt
    payloads: list[bytes | None] = []
    for packet, length in zip(packets, array("q", header_lengths), strict=True):
        try:
            payloads.append(decrypt(packet[:8] + _PADDING, packet[length:], packet[:length]))
        except InvalidTag:
            payloads.append(None)
    return payloads


def _agrees_with_twins(native: ModuleType) -> bool:
    """A libcrypto can have every function, and yet be built or configured to refuse the cipher."""
    key, header, payload = bytes(range(16)), b"a trial header", bytes(range(100))
    [packet] = seal_twin(key, [header], [payload])
    forged, lengths = b"A" + packet[1:], bytes(array("q", [len(header)] * 2))
    try:
        sealed = native.seal(key, [header], [payload])
        opened = native.unseal(key, [packet, forged], lengths)
    except RuntimeError:
        return False
    return (sealed, opened) == ([packet], [payload, None])


seal, unseal = seal_twin, unseal_twin
if kernels.NATIVE and kernels.NATIVE.find_cipher() and _agrees_with_twins(kernels.NATIVE):
    seal, unseal = kernels.NATIVE.seal, kernels.NATIVE.unseal
