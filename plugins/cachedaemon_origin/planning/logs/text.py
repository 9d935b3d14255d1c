"""The lines of a log, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from cachedaemon.errors import UserError
from cachedaemon.unpacking.frames import zstd

_LONGEST_LINE = 1 << 16
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
    b"\x50\x2a\x4d\x18": zstd.open,  # pzstd starts with a frame that is to be skipped.
}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError)


class Text:
    """Lines of bounded length, for as far as the file is sound."""

    def __init__(self, file: io.TextIOWrapper) -> None:
        self._file = file
        self.lines = 0
        self.broken = False

    def __iter__(self) -> Iterator[str]:
        try:
            while line := self._file.readline(_LONGEST_LINE):
                rest = line
                while len(rest) == _LONGEST_LINE and not rest.endswith("\n"):
                    rest = self._file.readline(_LONGEST_LINE)
                self.lines += 1
                yield line.lstrip("\ufeff\0")
        except _DAMAGE:
            if not self.lines:
                raise
            self.broken = True


@contextmanager
def opened(path: Path) -> Iterator[Text]:
    """The path `-` is standard input."""
    with ExitStack() as stack:
        try:
            file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            yield Text(_decoded(path, io.BufferedReader(file)))  # type: ignore[arg-type]
        except _DAMAGE as error:
            cause = getattr(error, "strerror", None) or error
            raise UserError(f"cannot read {path}: {cause}; check the file") from error


def _decoded(path: Path, file: io.BufferedReader) -> io.TextIOWrapper:
    head = file.peek(8)
    file = next((read(file) for mark, read in _UNPACKERS.items() if head.startswith(mark)), file)
    head = file.peek(8)
    if head.startswith(_ARCHIVES):
        raise UserError(f"{path} is a workbook or an archive; save it as CSV, or unpack it")
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif head[:2].count(0) == 1:
        encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
    else:
        # Names are only told apart, so a legacy code page need not be known.
        return io.TextIOWrapper(file, "utf-8-sig", "surrogateescape")
    return io.TextIOWrapper(file, encoding, "replace")
