"""zstd frames, each with its own dictionary. No I/O."""

import sys

from cachedaemon.errors import PeerError
from cachedaemon.protocol.recipes import DICTIONARY_BYTES, FRAME_BYTES

if sys.version_info >= (3, 14):
    from compression import zstd as zstd
else:
    from backports import zstd as zstd

# Higher levels gain a tenth more, and take twenty times as long.
LEVEL = 9
_WINDOW_LOG = (FRAME_BYTES + DICTIONARY_BYTES).bit_length()
_SHORTEST_DICTIONARY = 8


def compress(data: bytes, dictionary: bytes = b"", level: int = LEVEL) -> bytes:
    options: dict[int, int] = {
        zstd.CompressionParameter.compression_level: level,
        zstd.CompressionParameter.window_log: _WINDOW_LOG,
    }
    if dictionary:
        options[zstd.CompressionParameter.enable_long_distance_matching] = 1
    return zstd.compress(data, options=options, zstd_dict=_prefix(dictionary))


def expand(frame: bytes, length: int, dictionary: bytes = b"") -> bytes:
    """Raises `PeerError` unless it yields exactly `length` bytes, and never makes room for more."""
    options: dict[int, int] = {zstd.DecompressionParameter.window_log_max: _WINDOW_LOG}
    expander = zstd.ZstdDecompressor(zstd_dict=_prefix(dictionary), options=options)
    try:
        data = expander.decompress(frame, length + 1)
    except zstd.ZstdError as error:
        raise PeerError(f"a frame is malformed: {error}") from None
    if len(data) != length or not expander.eof:
        raise PeerError(f"a frame does not expand to its stated {length} bytes")
    return data


def _prefix(dictionary: bytes) -> tuple[zstd.ZstdDict, int] | None:
    if len(dictionary) < _SHORTEST_DICTIONARY:
        return None
    return zstd.ZstdDict(dictionary, is_raw=True).as_prefix
