"""A log's lines as rows with named columns: by a template, or as W3C, JSON or CSV."""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from cachedaemon.errors import UserError
from cachedaemon_origin.planning.logs.formats import (
    JSON_MAKERS,
    JSON_WRAPPERS,
    PATTERNS,
    LineFormat,
)

# Colour codes, control characters and zero-width marks would make one client or file two.
_UNSEEN = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x1f\x7f\u200b-\u200f\ufeff]")
_DECODER = json.JSONDecoder(strict=False, parse_float=str, parse_int=str)
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_VARIABLE = re.compile(r"\$\{?(\w+)\}?")
# As long as it can be, so that no word of it is taken for a field. No client can write before the
# first quote.
_PREFIX = r'(?:[^"]{0,400}\s)?'
_QUOTED = r'[^"\\]*(?:\\.[^"\\]*)*'


class Skip(NamedTuple):
    reason: str
    unread: bool = True
    """It may have been a download."""


NO_DOWNLOAD = Skip("it records something other than a download", unread=False)
_MISMATCH = Skip("its columns do not match the header")

Rows = Iterator[tuple[int, Sequence[str] | Skip]]
"""Each has the number of its line."""


class Table(NamedTuple):
    name: str
    columns: list[str]
    rows: Callable[[Iterator[str], list[str]], Rows]
    """From all the lines, these columns. One that a line lacks is empty."""


def of_template(format_: LineFormat, anchored: bool = False) -> Table:
    pieces = _VARIABLE.split(format_.template.strip())
    columns, pattern = [], ""
    for before, name, after in zip(pieces[::2], pieces[1::2], pieces[2::2], strict=False):
        if not after and name != pieces[-2] and not {name, pieces[-2]} & PATTERNS.keys():
            after = "?"  # As in $uri$is_args$args.
        stop = re.escape(after[:1].strip()) + (r"\n" if after[:1].strip() else r"\s")
        usual = _QUOTED if after.startswith('"') else f"[^{stop}]*+"
        if after.startswith("\t"):
            usual = r"[^\t]*+"
        if name not in columns:
            columns.append(name)
            pattern += f"{_literal(before)}(?P<_{name}>{PATTERNS.get(name, usual)})"
        else:
            pattern += f"{_literal(before)}(?:{usual})"
    if not columns:
        raise UserError("--log-format has no $variable; give a format's name or nginx's string")
    expression = re.compile(("" if anchored else _PREFIX) + pattern + _literal(pieces[-1]))
    misfit = Skip(f"it is not in the {format_.name} format")
    variable, ending = format_.only

    def rows(lines: Iterator[str], wanted: list[str]) -> Rows:
        for number, line in enumerate(lines, 1):
            if not (line := line.strip()):
                continue
            if not (found := expression.match(_COLOUR.sub("", line) if "\x1b" in line else line)):
                yield number, misfit
            elif variable and not found[f"_{variable}"].endswith(ending):
                yield number, NO_DOWNLOAD
            else:
                yield number, [name and found[f"_{name}"] for name in wanted]

    return Table(format_.name, columns, rows)


def _literal(text: str) -> str:
    return r"\s++".join(map(re.escape, re.split(r" +", text)))


def of_w3c(opening: list[str]) -> Table | None:
    header = next((line for line in opening if line.startswith("#Fields:")), None)
    return Table("W3C", header.split()[1:], _w3c_rows) if header else None


def _w3c_rows(lines: Iterator[str], wanted: list[str]) -> Rows:
    """A server writes the header again when it restarts, perhaps with other fields."""
    header: list[str] = []
    for number, line in enumerate(lines, 1):
        if line.startswith("#Fields:"):
            header = line.split()[1:]
            places = [header.index(name) if name in header else -1 for name in wanted]
        elif (line := line.strip()) and not line.startswith("#"):
            row = line.split("\t" if "\t" in line else None)
            if len(row) != len(header):
                row = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
            row.append("")
            yield number, [row[at] for at in places] if len(row) == len(header) + 1 else _MISMATCH


def of_json(opening: list[str]) -> Table | None:
    paths = {".".join(p): p for line in opening for p in _leaves(_object(line) or {}, ())}
    if not paths:
        return None

    def rows(lines: Iterator[str], wanted: list[str]) -> Rows:
        routes = [paths.get(name, ()) for name in wanted]
        for number, line in enumerate(lines, 1):
            if (found := _object(line)) is not None:
                row = [_leaf(found, route) for route in routes]
                # A server's other messages have a time, and little else.
                yield number, row if sum(map(bool, row)) > 1 else NO_DOWNLOAD
            elif line.strip():
                yield number, Skip("it is not a JSON object")

    maker = next((f"{maker} " for key, maker in JSON_MAKERS.items() if key in paths), "")
    return Table(f"{maker}JSON", list(paths), rows)


def unwrapped(line: str) -> str:
    found = _object(line) or {}
    return next((found[key] for key in JSON_WRAPPERS if isinstance(found.get(key), str)), line)


def _object(line: str) -> dict[str, Any] | None:
    prefix, brace, rest = line.partition("{")
    if brace and '"' not in prefix:
        # Without escape=json, nginx writes \x22.
        for text in (rest, rest.replace("\\x", "\\u00")):
            with suppress(ValueError, RecursionError):
                return dict(_DECODER.raw_decode(brace + text)[0])
    return None


def _leaves(node: dict[str, Any], above: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    for key, value in node.items():
        if not isinstance(value, dict):
            yield (*above, key)
        elif len(above) < 4:
            yield from _leaves(value, (*above, key))


def _leaf(node: Any, route: tuple[str, ...]) -> str:
    for key in route:
        node = node.get(key) if isinstance(node, dict) else None
    node = node[0] if isinstance(node, list) and node else node
    return node if isinstance(node, str) else ""


def of_headers(opening: list[str]) -> Iterator[Table]:
    """Each line that could be a header of CSV."""
    for at, line in enumerate(opening):
        for delimiter in ",;\t|":
            with suppress(csv.Error):
                header = [cell.strip() for cell in next(_cells([line], delimiter), [])]
                if len(header) > 1:
                    yield Table("CSV", header, partial(_csv_rows, header, delimiter, at))


def _cells(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _csv_rows(
    header: list[str], delimiter: str, before: int, lines: Iterator[str], wanted: list[str]
) -> Rows:
    for number, line in enumerate(islice(lines, before + 1), 1):
        if number <= before and line.strip():
            yield number, Skip("it stands above the header", unread=False)
    places = [header.index(name) if name else -1 for name in wanted]
    for number, row in _numbered_rows(lines, delimiter, before + 1):
        if not (text := "".join(row)).isprintable():
            row = [_UNSEEN.sub("", cell) for cell in row]
        if not text.strip():
            continue
        if row == header:
            yield number, Skip("it repeats the header", unread=False)
        elif len(row) < min(len(header), 4) or "".join(row[len(header) :]).strip():
            yield number, _MISMATCH
        else:
            row += [""] * (len(header) + 1 - len(row))
            yield number, [row[at].strip() for at in places]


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
            rows = list(_cells([line, *ahead[:taken]], delimiter))
        except csv.Error:
            rows = [[line]]
        yield number, rows[0]
        if len(rows) == 1:
            number += taken
            del ahead[:taken]
