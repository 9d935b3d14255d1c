"""Which format a log has and which column plays which role, and then its records."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from http import HTTPStatus
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from cachedaemon.errors import UserError
from cachedaemon_origin.planning.logs import tables
from cachedaemon_origin.planning.logs.formats import LINE_FORMATS, NAMES, LineFormat
from cachedaemon_origin.planning.logs.tables import Skip, Table
from cachedaemon_origin.planning.logs.values import parse_bytes, parse_moment

_OPENING_LINES = 500
_NEEDED = ("time", "client", "path", "size")
_ORDER = (*_NEEDED, "status", "method", "request", "date", "server", "query", "forwarded")
_STATUSES = {str(status.value) for status in HTTPStatus} | {"499", "-"}
_ADDRESSES = re.compile(r'"((?:\d{1,3}(?:\.\d{1,3}){3}|[0-9a-f]{0,4}:[0-9a-f:.]+)(?:,[^"]*)?)"')
_LIST = re.compile(r"\s*[0-9a-f]*[.:][0-9a-f.:]+\s*,")
_REQUEST_LINE = re.compile(r"\s*([A-Za-z]+)\s+(.*?)(?:\sHTTP/[\d.]+\s*)?")
_PORT = re.compile(r"(\d+\.\d+\.\d+\.\d+):\d+|\[(.+)\]:\d+")
_FRACTION = re.compile(r"\d+\.(?:\d{1,2}|\d{4,})|\d{4,}\.\d+")
_FITS: dict[str, Callable[[str], object]] = {
    "time": lambda text: parse_moment(text) or re.fullmatch(r"\d\d?:\d\d.*", text),
    "size": parse_bytes,
}


@dataclass(frozen=True)
class Layout:
    """What the operator says of a log. The rest is worked out."""

    format: str | None = None
    fields: Mapping[str, str] = field(default_factory=dict)
    """The column for a role."""
    forwarded_for: bool = False


class Record(NamedTuple):
    time: str
    client: str
    path: str
    size: str
    status: str
    method: str


class Records:
    """Of one file. Each comes with the number of its line."""

    def __init__(self, path: Path, lines: Iterator[str], layout: Layout) -> None:
        self._layout = layout
        opening = list(islice(lines, _OPENING_LINES))
        table = self._recognise(opening)
        if self._missing(table) and (inner := list(map(tables.unwrapped, opening))) != opening:
            opening, lines = inner, map(tables.unwrapped, lines)
            table = self._recognise(opening)
        self.format, self.fields = table.name, dict[str, str]()
        self._rows: tables.Rows = iter(())
        if "".join(opening).strip():
            self._check(path, table)
            samples = _samples(table, opening)
            self.fields = self._roles(table, samples)
            # Beside 1234.5, the point of 123.456 does not part thousands.
            self._fractions = any(map(_FRACTION.fullmatch, samples.get(self.fields["size"], ())))
            wanted = [self.fields.get(role, "") for role in _ORDER]
            self._rows = table.rows(chain(opening, lines), wanted)

    def __iter__(self) -> Iterator[tuple[int, Record | Skip]]:
        for number, row in self._rows:
            yield number, row if isinstance(row, Skip) else self._record(row)

    def _record(self, row: Sequence[str]) -> Record:
        time, client, path, size, status, method, request, date, server, query, forwarded = row
        if not method and len(words := request.split(maxsplit=1)) > 1:
            method = words[0]
        if "HTTP/" in path or path is request:
            line = _REQUEST_LINE.fullmatch(path)
            method, path = line.groups() if line else (method, path)
        if '"' in forwarded:
            forwarded = "".join(_ADDRESSES.findall(forwarded)[-1:])
        if forwarded.strip("- ") not in ("", "unknown"):
            client = forwarded
        if "," in client and _LIST.match(client):
            client = client.partition(",")[0]
        if ":" in client and (port := _PORT.fullmatch(client)):
            client = port[1] or port[2]
        if (path := path.strip()) and server:
            path = f"{server}/{path.removeprefix('/')}"
        if query.strip("-"):
            path = f"{path}?{query}"
        if self._fractions and size.count(".") == 1 and size[-1].isdigit():
            size += "0" if len(size.partition(".")[2]) == 3 else ""
        time = f"{date} {time}" if date else time
        return Record(time, client.strip(), path, size, status or "200", method or "GET")

    # The format.

    def _recognise(self, opening: list[str]) -> Table:
        """Of the tables that lack the fewest roles, the one that reads the most lines."""
        known = {format_.name: tables.of_template(format_) for format_ in LINE_FORMATS}
        if given := self._layout.format:
            if given in known:
                return known[given]
            if "$" not in given:
                raise UserError(
                    f"--log-format: {given!r} is unknown; give nginx's log_format string, or one "
                    f"of {', '.join(known)}. CSV, W3C and JSON need no option"
                )
            own = LineFormat("given", _template(given))
            candidates = [tables.of_template(own, anchored=True), tables.of_template(own)]
            return max(candidates, key=lambda table: _lines_read(table, opening))
        headers = sorted(tables.of_headers(opening), key=lambda table: len(self._missing(table)))
        named = filter(None, (tables.of_w3c(opening), tables.of_json(opening), *headers[:1]))
        counted = [(table, _lines_read(table, opening)) for table in known.values()]
        counted = [each for each in counted if each[1]]
        counted += [(table, _lines_read(table, opening)) for table in named]
        counted.append((Table("unknown", [], lambda *_: iter(())), 0))
        return min(counted, key=lambda each: (len(self._missing(each[0])), -each[1]))[0]

    def _missing(self, table: Table) -> list[str]:
        return [role for role in _NEEDED if not self._candidates(table, role)]

    def _check(self, path: Path, table: Table) -> None:
        columns = ", ".join(repr(column[:40]) for column in table.columns[:40])
        if len(missing := self._missing(table)) > 2 and not (self._layout.fields and columns):
            raise UserError(
                f"{path} is not an access log of a known format; describe its lines with "
                "--log-format, or give CSV with the header time,client,path,bytes"
            )
        for role, name in self._layout.fields.items():
            if not self._candidates(table, role):
                raise UserError(f"--{role}-field: {path} has no {name!r}; choose from {columns}")
        if missing:
            raise UserError(
                f"{path} has no field for the {' or the '.join(missing)}; log it, or choose one "
                f"with --{missing[0]}-field from {columns}"
            )
        if self._layout.forwarded_for and not self._candidates(table, "forwarded"):
            raise UserError(
                f"--forwarded-for: {path} has no such field; use --client-field with one of "
                f"{columns}"
            )

    # The roles.

    def _candidates(self, table: Table, role: str) -> list[str]:
        given = self._layout.fields.get(role, "").removeprefix("$")
        if given in table.columns and given:
            return [given]
        return _named(table.columns, [_plain(given)] if given else NAMES[role])

    def _roles(self, table: Table, samples: dict[str, list[str]]) -> dict[str, str]:
        """The best name wins, unless its column holds nothing of the kind."""
        roles = {}
        for role in NAMES.keys() - (() if self._layout.forwarded_for else ("forwarded",)):
            fits = _FITS.get(role, lambda text: text.strip("- "))
            names = self._candidates(table, role)
            names.sort(key=lambda name: not any(map(fits, samples[name])))
            if names:
                roles[role] = names[0]
        for role in ("request", "date"):
            if names := _named(table.columns, [role]):
                roles[role] = names[0]
        if any(map(parse_moment, samples[roles["time"]])) or roles.get("date") == roles["time"]:
            roles.pop("date", None)
        if "host" in table.columns and table.name != "CSV" and roles["client"] != "host":
            roles.setdefault("server", "host")
        for name, values in samples.items():
            if name not in roles.values() and _are_statuses(values):
                roles.setdefault("status", name)
        return {role: roles[role] for role in _ORDER if role in roles}


def _template(given: str) -> str:
    """Takes a whole `log_format` directive too, with its quoted parts."""
    text = re.sub(r"^\s*log_format\s+\S+\s+(escape=\w+\s+)?", "", given).strip()
    if re.fullmatch(r"(?:'[^']*'\s*)+;?", text):
        text = "".join(re.findall(r"'([^']*)'", text))
    return text.replace("\\t", "\t")


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]|\butc\b", "", name.lower())


def _named(columns: list[str], names: list[str]) -> list[str]:
    """A nested key goes by its whole name, or by its last part."""
    plain = [(column, _plain(column), _plain(column.rpartition(".")[2])) for column in columns]
    plain.sort(key=lambda each: each[0].count("."))
    return [column for name in names for column, *own in plain if name in own]


def _lines_read(table: Table, opening: list[str]) -> int:
    rows = table.rows(iter(opening), table.columns)
    return sum(row is tables.NO_DOWNLOAD or not isinstance(row, Skip) for _, row in rows)


def _samples(table: Table, opening: list[str]) -> dict[str, list[str]]:
    rows = [row for _, row in table.rows(iter(opening), table.columns) if not isinstance(row, Skip)]
    return {name: [row[at] for row in rows] for at, name in enumerate(table.columns)}


def _are_statuses(values: list[str]) -> bool:
    codes = [value for value in values if value]
    return bool({"200", "206"} & {*codes}) and sum(c in _STATUSES for c in codes) > 0.9 * len(codes)
