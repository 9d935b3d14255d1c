"""The encodings that messages are made of. Whatever the bytes, decoding ends in a value or in
`PeerError`, within a stated amount of memory."""

import zlib
from typing import TypeVar

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from cachedaemon.errors import PeerError

T = TypeVar("T")

encode = msgspec.msgpack.Encoder().encode


def decode(data: bytes, kind: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise PeerError(f"malformed message: {error}") from None


class _Tagged(msgspec.Struct, array_like=True):
    tag: int


class Vocabulary:
    """Decodes tagged messages, and passes over tags that a later release added."""

    def __init__(self, *kinds: type[msgspec.Struct]) -> None:
        self._kinds = {kind.__struct_config__.tag: kind for kind in kinds}

    def decode(self, data: bytes) -> msgspec.Struct | None:
        kind = self._kinds.get(decode(data, _Tagged).tag)
        return None if kind is None else decode(data, kind)


def inflate(data: bytes, limit: int) -> bytes:
    inflater = zlib.decompressobj()
    try:
        plain = inflater.decompress(data, limit + 1)
    except zlib.error as error:
        raise PeerError(f"malformed compressed data: {error}") from None
    if len(plain) > limit:
        raise PeerError(f"compressed data grows past its limit of {limit} bytes")
    if not inflater.eof:
        raise PeerError("compressed data is cut short")
    return plain


def pack_columns(*columns: ArrayLike) -> bytes:
    """A table of 32-bit numbers. Regular columns, the usual kind, shrink to almost nothing."""
    table = np.array(columns, "<u4")
    return zlib.compress(np.diff(table, prepend=np.uint32(0)).astype("<u4").tobytes())


def unpack_columns(data: bytes, columns: int, max_rows: int) -> NDArray[np.uint32]:
    plain = inflate(data, 4 * columns * max_rows)
    if len(plain) % (4 * columns):
        raise PeerError("a table has columns of unequal length")
    steps = np.frombuffer(plain, "<u4").reshape(columns, len(plain) // (4 * columns))
    return steps.cumsum(axis=1, dtype=np.uint32)
