"""A body that the origin is still fetching, as far as this device has it.

Each slice lies at its own offset. So once the body is published, the same file becomes the
unfinished file of that content, and nothing is copied or fetched again.
"""

import asyncio
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from cachedaemon.device.contents.copies import Copy, block_matches
from cachedaemon.device.contents.want import Unavailable
from cachedaemon.host.storage.file_calls import write_at
from cachedaemon.protocol.arrivals import Slice
from cachedaemon.protocol.contents import Content


class SliceFile:
    def __init__(self, path: Path, label: str, replaces: Content | None) -> None:
        """`label` is the body's path in the catalog, and `replaces` what is listed there now."""
        self.path, self.label, self.replaces = path, label, replaces
        self.held: dict[bytes, Slice] = {}
        """By id."""
        self.became: Content | None = None
        self.settled = asyncio.Event()
        """Set once it is known what it becomes, if anything."""
        self._file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)

    def put(self, slice_: Slice, data: bytes) -> None:
        write_at(self._file, data, slice_.offset)
        self.held[slice_.content.id] = slice_

    def read(self, slice_: Slice) -> bytes:
        content = slice_.content
        data = os.pread(self._file, content.size, slice_.offset)
        # By now it may have been placed, and be the user's to edit.
        if self.became and not block_matches(content.id, content.size, None, 0, data):
            raise Unavailable
        return data

    def copies(self, id_: bytes, of_whole: Iterable[Copy]) -> list[Copy]:
        """Where a slice that it holds lies. `of_whole` are those of what it has become."""
        slice_ = self.held[id_]
        paths = [copy.path for copy in of_whole] if self.became else [str(self.path)]
        # No file has this stamp, so the bytes are always compared with their hash.
        return [Copy(path, slice_.content.size, "slice", b"\1", slice_.offset) for path in paths]

    def move(self, target: Path, size: int) -> None:
        if os.fstat(self._file).st_size > size:
            os.ftruncate(self._file, size)
        self.path.rename(target)

    def close(self) -> None:
        self.settled.set()
        with suppress(OSError):
            os.close(self._file)
        with suppress(OSError):
            self.path.unlink()
