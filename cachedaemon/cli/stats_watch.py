"""`cachedaemon stats --watch`. It sets no terminal mode, so there is none to restore."""

import json
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep

import click
from rich.cells import chop_cells

from cachedaemon.cli.report import count, say
from cachedaemon.cli.stats_summary import summary_lines
from cachedaemon.cli.stats_text import Record, stats_lines
from cachedaemon.host.admin.client import read_stats
from cachedaemon.host.printable import printable
from cachedaemon.host.units import format_rate

_SECONDS = 1.0
_HOME, _CLEAR_LINE, _CLEAR_BELOW = "\x1b[H", "\x1b[K", "\x1b[J"
_TRAFFIC = {
    "origin": ("sending", ("packet_bytes", "https_bytes", "fill_bytes")),
    "relay": ("passing on", ("bytes_out",)),
    "device": ("receiving", ("bytes_from_packets", "bytes_from_https", "bytes_filled")),
}


def watch_stats(state: Path, as_json: bool, in_full: bool = False) -> None:
    in_place = sys.stdout.isatty() and os.environ.get("TERM") != "dumb"
    before: Record = {}
    read_at = monotonic()
    with suppress(KeyboardInterrupt):
        while True:
            record, now = read_stats(state), monotonic()
            if as_json:
                click.echo(json.dumps(record))
            elif in_place:
                lines = _lines(record, before, now - read_at, in_full)
                rows = "\n".join(_CLEAR_LINE + row for row in _fitted(lines))
                click.echo(f"{_HOME}{rows}\n{_CLEAR_BELOW}", nl=False, color=True)
            else:
                say(*_lines(record, before, now - read_at, in_full), "")
            before, read_at = record, now
            sleep(_SECONDS)


def _lines(record: Record, before: Record, seconds: float, in_full: bool) -> list[str]:
    """Troubles come first, since a short window cuts off the end."""
    title, *rest = (stats_lines if in_full else summary_lines)({**record, "troubles": []})
    if record["ready"] and before.get("ready") and before["role"] == record["role"]:
        verb, keys = _TRAFFIC[record["role"]]
        with suppress(KeyError):  # The daemon is of another version.
            moved = sum(record["counters"][key] - before["counters"][key] for key in keys)
            title += f", {verb} {format_rate(max(moved, 0) / seconds)}"
    return [title, *(f"  Trouble: {text}" for text in record.get("troubles", [])), *rest]


def _fitted(lines: list[str]) -> list[str]:
    width, height = shutil.get_terminal_size()
    rows = [row for line in lines for row in chop_cells(printable(line), width) or [""]]
    if len(rows) < height:
        return rows
    kept = max(height - 2, 0)
    return [*rows[:kept], f"and {count(len(rows) - kept, 'line')} more"[:width]]
