"""An access log as arrays of requests. Of each line only a few numbers are kept, and no text."""

import math
import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from http import HTTPMethod
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from cachedaemon.cells.arrays import repeat
from cachedaemon.cells.masks import Numbers
from cachedaemon.errors import UserError
from cachedaemon_origin.planning.logs.records import Layout, Record, Records
from cachedaemon_origin.planning.logs.tables import Skip
from cachedaemon_origin.planning.logs.text import opened
from cachedaemon_origin.planning.logs.values import DAY, DateOrder, parse_bytes, parse_moment

Floats = NDArray[np.floating[Any]]

# The ranges that one client takes of one file follow each other, unless it pauses this long.
_SITTING_SECONDS = 1800
_METHODS = {*HTTPMethod, "PROPFIND", "PURGE", "NONE", "-"}
_STATUS = re.compile(r"([1-5][0-9][0-9])(?:[.,]0+| .*)?")


@dataclass
class Skipped:
    reason: str
    lines: int
    first: str
    """Where the first such line is."""
    unread: bool
    """Such a line may have been a download."""


@dataclass
class LogFile:
    """How one file was read."""

    file: str
    format: str
    fields: dict[str, str]
    """The field for each role."""
    sample: dict[str, str] | None = None
    """Its first download."""


@dataclass(frozen=True)
class Log:
    """Requests by time. Devices and files are numbered from 0 in order of appearance."""

    times: Floats
    """Seconds since a midnight before the first."""
    devices: Numbers
    files: Numbers
    offsets: Numbers
    lengths: Numbers
    sizes: Numbers
    """Of each file."""
    device_count: int
    skipped: list[Skipped]
    step: int
    """Times were rounded to this many seconds."""
    sources: list[LogFile] = field(default_factory=list)


def read_log(
    paths: Sequence[Path], order: DateOrder | None, keep_query: bool, layout: Layout
) -> Log:
    reader = _LogReader(keep_query)
    for path in paths:
        reader.read(path, order, layout)
    if not reader.times:
        worst = max(reader.skipped.values(), key=lambda each: each.lines, default=None)
        cause = f"{worst.first} is skipped because {worst.reason}" if worst else "it is empty"
        raise UserError(f"the log holds no download: {cause}; check the file")
    return reader.finish()


class _LogReader:
    def __init__(self, keep_query: bool) -> None:
        self._keep_query = keep_query
        self.times = array("d")
        self._clients, self._paths, self._lengths = array("q"), array("q"), array("q")
        self._partial = array("b")
        self._has_seconds = False
        self.skipped: dict[str, Skipped] = {}
        self._sources: list[LogFile] = []

    def read(self, path: Path, order: DateOrder | None, layout: Layout) -> None:
        dates = _Dates(path, order)
        with opened(path) as text:
            records = Records(path, iter(text), layout)
            self._sources.append(source := LogFile(str(path), records.format, records.fields))
            for number, record in records:
                if isinstance(record, Skip):
                    self._skip(record, path, number)
                elif skip := self._add(record, dates, number):
                    self._skip(skip, path, number)
                elif not source.sample:
                    source.sample = record._asdict()
        if text.broken:
            lost = Skip("the compressed file breaks off here, and the rest is lost")
            self._skip(lost, path, text.lines + 1)
        self.times.frombytes(dates.settle().tobytes())

    def _skip(self, skip: Skip, path: Path, number: int) -> None:
        if skip.reason not in self.skipped:
            first = f"line {number} of {path}"
            self.skipped[skip.reason] = Skipped(skip.reason, 0, first, skip.unread)
        self.skipped[skip.reason].lines += 1

    def _add(self, record: Record, dates: "_Dates", number: int) -> Skip | None:
        time, client, path, size, status, method = record
        if not (moment := parse_moment(time)):
            return Skip("its time is not a date with a time of day")
        if method.upper() == "CONNECT":
            return Skip("it is an HTTPS tunnel, whose files the proxy cannot see")
        if method.upper() != "GET":
            return Skip("its method is not GET", unread=method.upper() not in _METHODS)
        if status not in ("200", "206"):
            if status in ("-", "-1", "0", "000"):
                return Skip("it got no answer", unread=False)
            if not (code := _STATUS.fullmatch(status)):
                return Skip("its status is not a number from 100 to 599")
            if (status := code[1]) == "304":
                return Skip("the client had the file already (304)", unread=False)
            if status not in ("200", "206"):
                return Skip(f"its answer is no file ({status[0]}xx)", unread=False)
        if not path or client in ("", "-"):
            return Skip("it names no path or no client")
        length = int(size) if len(size) < 12 and size.isdecimal() else parse_bytes(size)
        if length is None:
            return Skip("its size is not a count of bytes up to 256 GiB")
        if not length:
            return Skip("its answer is empty", unread=False)
        dates.add(moment.day_first, moment.month_first, time, number)
        self._has_seconds |= moment.has_seconds
        self._clients.append(hash(client))
        self._paths.append(hash(unquote(path if self._keep_query else path.partition("?")[0])))
        self._lengths.append(length)
        self._partial.append(status == "206")
        return None

    def finish(self) -> Log:
        order = np.argsort(self.times, kind="stable")
        times = np.asarray(self.times)[order]
        usual = _usual_span(times)
        if strays := len(times) - len(times[usual]):
            when = datetime(1970, 1, 1) + timedelta(days=times[0 if usual.start else -1] // DAY)
            reason = "its time lies far from all the others"
            self.skipped[reason] = Skipped(reason, strays, f"the date {when:%Y-%m-%d}", True)
        order, times = order[usual], times[usual] - times[usual][0] // DAY * DAY
        step = _step(times) if self._has_seconds else 60
        times = _spread(times, step or 1)
        again = np.argsort(times, kind="stable")
        order, times = order[again], times[again]
        devices = _numbered(np.asarray(self._clients)[order])
        files = _numbered(np.asarray(self._paths)[order])
        lengths = np.asarray(self._lengths)[order]
        partial = np.flatnonzero(np.asarray(self._partial)[order])

        offsets = np.zeros_like(lengths)
        offsets[partial] = _taken_before(
            times[partial], devices[partial], files[partial], lengths[partial]
        )
        sizes, reached = np.zeros((2, files.max() + 1), np.int64)
        np.maximum.at(reached, files, offsets + lengths)
        np.maximum.at(sizes, np.delete(files, partial), np.delete(lengths, partial))
        sizes = np.where(sizes, sizes, reached)
        np.maximum.at(sizes, files, lengths)
        offsets = np.minimum(offsets % sizes[files], sizes[files] - lengths)
        skipped = sorted(self.skipped.values(), key=lambda each: -each.lines)
        count = int(devices.max()) + 1
        return Log(
            times, devices, files, offsets, lengths, sizes, count, skipped, step, self._sources
        )


class _Dates:
    """Keeps both readings of dates like 01/02/2026 until the file shows which it means."""

    def __init__(self, path: Path, order: DateOrder | None) -> None:
        self._path, self._order = path, order
        self._day_first, self._month_first = array("d"), array("d")
        self._doubtful = ""
        self._against: dict[DateOrder, str] = {}

    def add(self, day_first: float | None, month_first: float | None, text: str, line: int) -> None:
        if day_first != month_first:
            if day_first is None or month_first is None:
                wrong = DateOrder.DAY_FIRST if day_first is None else DateOrder.MONTH_FIRST
                self._against.setdefault(wrong, f"{text!r} on line {line}")
            elif not self._doubtful:
                self._doubtful = f"{text!r} on line {line}"
        self._day_first.append(math.nan if day_first is None else day_first)
        self._month_first.append(math.nan if month_first is None else month_first)

    def settle(self) -> Floats:
        day_first, month_first = np.asarray(self._day_first), np.asarray(self._month_first)
        if self._order in self._against:
            raise UserError(
                f"{self._path}: {self._against[self._order]} is not {self._order}; correct --dates"
            )
        if len(self._against) > 1:
            raise UserError(
                f"{self._path}: {' and '.join(self._against.values())} put day and month in "
                "different orders; write all dates like 2026-01-31"
            )
        if self._doubtful and not self._order and not self._against:
            raise UserError(
                f"{self._path}: {self._doubtful} could have the day or the month first; "
                "add --dates day-first or --dates month-first"
            )
        by_month = self._order is DateOrder.MONTH_FIRST or DateOrder.DAY_FIRST in self._against
        return month_first if by_month else day_first


def _numbered(labels: Numbers) -> Numbers:
    _, firsts, which = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[which]


def _usual_span(times: Floats) -> slice:
    """Leaves out a few at either end that lie days from the rest, as from a clock never set."""
    few = max(1, len(times) // 50)
    if len(times) < 5:
        return slice(0, None)
    gaps = np.flatnonzero(np.diff(times) > 2 * max(DAY, times[-few - 1] - times[few])) + 1
    start = gaps[gaps <= few].max(initial=0)
    return slice(start, gaps[gaps >= len(times) - few].min(initial=len(times)))


def _step(times: Floats) -> int:
    """By the values, since a writer may pad them with zeros. Bursts on the hour prove nothing."""
    if (times % 1).any():
        return 0
    return 60 if not (times % 60).any() and (np.diff(times) == 60).sum() >= 30 else 1


def _spread(times: Floats, step: int) -> Floats:
    """Requests of one rounded time did not all come at once: that would overstate overlap."""
    _, firsts, counts = np.unique(times, return_index=True, return_counts=True)
    turns = np.arange(len(times)) - repeat(firsts, counts)
    spread: Floats = times + np.where(times % 1 == 0, step, 0) * turns / repeat(counts, counts)
    return spread


def _taken_before(times: Floats, devices: Numbers, files: Numbers, lengths: Numbers) -> Numbers:
    """A log does not say where a range starts, so each is taken to continue the one before."""
    order = np.lexsort((files, devices))
    fresh = np.diff(times[order], prepend=-math.inf) > _SITTING_SECONDS
    fresh[1:] |= (np.diff(devices[order]) != 0) | (np.diff(files[order]) != 0)
    before = np.cumsum(lengths[order]) - lengths[order]
    taken = np.empty_like(lengths)
    taken[order] = before - np.maximum.accumulate(before * fresh)
    return taken
