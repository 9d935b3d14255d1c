"""Sparing a remote catalog, when there is more to pack than its block cache holds.

The scan has fetched each file once already. One that does not compress is then only sampled, and
any other is fetched once more, however often the maker goes over it.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count, block_size
from cachedaemon_origin.packing.making import Subject

_MOST_SAMPLES, _BLOCKS_PER_SAMPLE = 8, 16


def samples_of(subject: Subject) -> Iterator[bytes]:
    """Whole blocks, since no less is fetched, and far apart, or the source would read ahead."""
    size = subject.content.size
    blocks = block_count(size)
    count = min(_MOST_SAMPLES, 1 + blocks // _BLOCKS_PER_SAMPLE)
    for place in range(count):
        block = (blocks - 1) * (2 * place + 1) // (2 * count)
        yield subject.read(block * BLOCK_BYTES, block_size(size, block))


@contextmanager
def spooled(subject: Subject, folder: Path) -> Iterator[Subject]:
    """The same file, whose blocks stay in `folder` once they have been read."""
    size, held = subject.content.size, set[int]()

    def read(offset: int, length: int) -> bytes:
        for block in range(offset // BLOCK_BYTES, block_count(offset + length)):
            if block not in held:
                spool.seek(block * BLOCK_BYTES)
                spool.write(subject.read(block * BLOCK_BYTES, block_size(size, block)))
                spool.flush()
                held.add(block)
        return os.pread(spool.fileno(), length, offset)

    with tempfile.TemporaryFile(dir=folder) as spool:
        yield replace(subject, read=read)
