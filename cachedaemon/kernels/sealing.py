"""AES-128-GCM for a batch of packets. These are the twins of `native/module_sealing.c`.

A packet is its header, its encrypted payload and a tag. The header is authenticated too, and its
first eight bytes, padded with zeros, are the nonce.
"""

import hashlib  # noqa: F401  (It loads the libcrypto that the C loop uses.)
from array import array
from collections.abc import Sequence
from typing import TYPE_CHECKING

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


seal, unseal = seal_twin, unseal_twin
if not TYPE_CHECKING and kernels.NATIVE and kernels.NATIVE.find_cipher():
    seal, unseal = kernels.NATIVE.seal, kernels.NATIVE.unseal
