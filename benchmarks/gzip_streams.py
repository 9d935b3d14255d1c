"""What patches of gzipped tarballs would cost if their streams were unpacked and rebuilt.

    python -m benchmarks.gzip_streams OLD NEW [OLD NEW]...

For each pair it prints our patch of the file as it is, our patch of the tar inside, and the
settings with which this machine's zlib makes the new file's stream again, bit for bit.
"""

import gzip
import sys
import zlib
from itertools import product
from pathlib import Path

from cachedaemon.unpacking import frames
from cachedaemon_origin.packing import encoding
from cachedaemon_origin.packing.chunks import Chunks, mean_for

_TRAILER_BYTES = 8


def patch_bytes(old: bytes, new: bytes) -> int:
    mean = mean_for(len(old))
    pieces = encoding.against_bytes(
        lambda at, length: new[at : at + length],
        Chunks.of([new], mean),
        lambda at, length: old[at : at + length],
        Chunks.of([old], mean),
        frames.compress,
    )
    return sum(len(packed) for _, packed in pieces)


def rebuilding(file: bytes, tar: bytes) -> str:
    for level, memory in product(range(9, 0, -1), (8, 9)):
        if file[:-_TRAILER_BYTES].endswith(_deflated(tar, level, memory)):
            return f"level {level}, memory {memory}"
    return "never"


def _deflated(data: bytes, level: int, memory: int) -> bytes:
    stream = zlib.compressobj(level, wbits=-15, memLevel=memory)
    return stream.compress(data) + stream.flush()


def main(paths: list[Path]) -> None:
    for earlier, later in zip(paths[::2], paths[1::2], strict=True):
        old, new = earlier.read_bytes(), later.read_bytes()
        tar = gzip.decompress(new)
        packed, unpacked = patch_bytes(old, new), patch_bytes(gzip.decompress(old), tar)
        print(
            f"{later.name}: {len(new):,} bytes; patch {packed / len(new):.1%} as it is, "
            f"{unpacked / len(new):.1%} unpacked; rebuilt {rebuilding(new, tar)}",
            flush=True,
        )


if __name__ == "__main__":
    main([Path(word) for word in sys.argv[1:]])
