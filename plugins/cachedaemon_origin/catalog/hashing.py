"""From the bytes of a file to its block hashes."""

from collections.abc import Iterable, Iterator

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.protocol.contents import block_hash
from cachedaemon_origin.source import Reader

READ_BYTES = 16 * BLOCK_BYTES


def parts_of(reader: Reader, size: int) -> Iterator[bytes]:
    for offset in range(0, size, READ_BYTES):
        yield reader.read(offset, min(READ_BYTES, size - offset))
    reader.check()


def hash_parts(parts: Iterable[bytes]) -> bytes:
    """The parts may have any size, as those of a download do."""
    hashes, rest = [], b""
    for part in parts:
        data = memoryview(rest + part)
        end = len(data) - len(data) % BLOCK_BYTES
        hashes += [block_hash(data[at : at + BLOCK_BYTES]) for at in range(0, end, BLOCK_BYTES)]
        rest = bytes(data[end:])
    return b"".join([*hashes, block_hash(rest)] if rest else hashes)
