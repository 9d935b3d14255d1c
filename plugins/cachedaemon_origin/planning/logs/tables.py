"""The records of an access log, one at a time, whatever its compression, encoding and format."""

import codecs
import csv
import gzip
import io
import re
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from cachedaemon.errors import UserError

_LONGEST_LINE = 1 << 16
_OPENING_LINES = 200
_OTHER_PACKERS = (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Apache's vhost_combined puts the host and its port first.
_COMMON = re.compile(
    r"\s*(?:([\w.-]+:\d+)\s+(?=\S+\s+\S+\s+\S+\s+\[))?(\S+)\s[^\[]*\[([^\]]{1,40})\]\s+"
    r'"([^"\\]*(?:\\.[^"\\]*)*)"\s+(\d{3})\s+(\S+)'
)
# Colour codes, control characters and zero-width marks would make one client or file two.
_UNSEEN = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x1f\x7f\u200b-\u200f\ufeff]")
# The better names come first.
_NAMES = {
    "time": "timestamp datetime time timelocal timeiso8601 ts msec epoch when date",
    "client": "device deviceid client clientid clientip remoteaddr remotehost cip ip ipaddress "
    "address user userid host",
    "path": "path file filename url uri requesturi csuristem object request",
    "bytes": "bytes size bodybytessent bytessent scbytes sizebytes filesize responsesize "
    "contentlength length",
    "status": "status statuscode scstatus httpstatus code",
    "method": "method requestmethod csmethod httpmethod",
}
_NEEDED = ("time", "client", "path", "bytes")


class Record(NamedTuple):
    time: str
    client: str
    path: str
    size: str
    status: str
    method: str


Line = tuple[int, Record | str]
"""A line's number, and what it holds or why it holds nothing."""


def read_lines(path: Path) -> Iterator[Line]:
    """The path `-` is standard input."""
    with ExitStack() as stack:
        try:
            file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            text = _Text(_decoded(path, io.BufferedReader(file)))  # type: ignore[arg-type]
            yield from _records(path, iter(text))
        except (OSError, EOFError, zlib.error) as error:
            cause = getattr(error, "strerror", None) or error
            raise UserError(f"cannot read {path}: {cause}; check the file") from error
        if text.broken:
            yield text.lines + 1, "the compressed file breaks off here, and the rest is lost"


def _decoded(path: Path, file: io.BufferedReader | gzip.GzipFile) -> io.TextIOWrapper:
    if file.peek(2).startswith(b"\x1f\x8b"):
        file = gzip.GzipFile(fileobj=file)
    head = file.peek(8)
    if head.startswith(_OTHER_PACKERS):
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


class _Text:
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
        except (EOFError, zlib.error, gzip.BadGzipFile):
            if not self.lines:
                raise
            self.broken = True


def _records(path: Path, lines: Iterator[str]) -> Iterator[Line]:
    opening = list(islice(lines, _OPENING_LINES))
    nearest: dict[str, int] = {}
    for at, line in enumerate(opening):
        if _COMMON.match(line):
            return _server_records(chain(opening, lines))
        for delimiter in ",;\t|":
            columns = _columns(next(_rows([line], delimiter), []))
            if all(name in columns for name in _NEEDED):
                titles = ((n + 1, "it stands above the header") for n in range(at))
                rows = _csv_records(chain(opening[at:], lines), delimiter, columns, at)
                return chain((title for title in titles if opening[title[0] - 1].strip()), rows)
            nearest = max(nearest, columns, key=len)
    if len(nearest) > 1:
        missing = " or ".join(name for name in _NEEDED if name not in nearest)
        raise UserError(f"{path} has no column named {missing}; name it so in the header")
    if not "".join(opening).strip():
        return iter(())
    raise UserError(
        f"{path} is not an access log; give the combined format of nginx or Apache, "
        "or CSV with the header time,client,path,bytes"
    )


def _server_records(lines: Iterable[str]) -> Iterator[Line]:
    for number, line in enumerate(lines, 1):
        if found := _COMMON.match(line):
            host, client, time, request, status, size = found.groups("")
            method, target = _split_request(request)
            yield number, Record(time, client, target and host + target, size, status, method)
        elif line.strip():
            yield number, "it is not in the common or combined format"


def _split_request(request: str) -> tuple[str, str]:
    method, _, rest = request.strip().partition(" ")
    return method, (rest.rpartition(" HTTP/")[0] or rest).strip()


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _columns(header: list[str]) -> dict[str, int]:
    names = [re.sub(r"[^a-z0-9]|\butc\b", "", cell.lower()) for cell in header]
    columns = {}
    for field, known in _NAMES.items():
        if name := next((name for name in known.split() if name in names), None):
            columns[field] = names.index(name)
    if "date" in names and names[columns["time"]] == "time":
        columns["date"] = names.index("date")
    return columns


def _csv_records(
    lines: Iterator[str], delimiter: str, columns: dict[str, int], before: int
) -> Iterator[Line]:
    header = next(_rows(lines, delimiter))
    width = max(columns[name] for name in _NEEDED) + 1
    places = [columns.get(name, -1) for name in (*_NAMES, "date")]
    for number, row in _numbered_rows(lines, delimiter, before + 1):
        if not (text := "".join(row)).isprintable():
            row = [_UNSEEN.sub("", cell) for cell in row]
        if not text.strip():
            continue
        if row == header:
            yield number, "it repeats the header"
        elif len(row) < width or "".join(row[len(header) :]).strip():
            yield number, "its columns do not match the header"
        else:
            row += [""] * (len(header) + 1 - len(row))
            time, client, target, size, status, method, day = [row[at].strip() for at in places]
            if " HTTP/" in target:
                method, target = _split_request(target)
            time = f"{day} {time}" if day else time
            yield number, Record(time, client, target, size, status or "200", method or "GET")


def _numbered_rows(
    lines: Iterator[str], delimiter: str, number: int
) -> Iterator[tuple[int, list[str]]]:
    """A quoted cell may span a few lines, but a stray quote must not swallow the rest."""
    ahead: list[str] = []
    while (line := ahead.pop(0) if ahead else next(lines, None)) is not None:
        number += 1
        if '"' not in line:
            yield number, line.rstrip("\n").split(delimiter)
            continue
        taken = 0
        if line.count('"') % 2:
            ahead += islice(lines, 8 - len(ahead))
            closing = (n + 1 for n, later in enumerate(ahead) if later.count('"') % 2)
            taken = next(closing, 0)
        try:
            rows = list(_rows([line, *ahead[:taken]], delimiter))
        except csv.Error:
            rows = [[line]]
        yield number, rows[0]
        if len(rows) == 1:
            number += taken
            del ahead[:taken]
