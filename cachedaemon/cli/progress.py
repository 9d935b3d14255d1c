"""A daemon's progress reports on standard error: a bar on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from cachedaemon.cli.report import percent
from cachedaemon.host.printable import printable
from cachedaemon.host.units import format_size

Show = Callable[[dict[str, Any]], None]

# Work that is over sooner shows nothing, and spares the time that importing rich takes.
BAR_DELAY = 0.15
LINE_INTERVAL = 2.0


@contextmanager
def progress_display(action: str) -> Iterator[Show]:
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    due = time.monotonic() + (BAR_DELAY if on_terminal else LINE_INTERVAL)
    bar: Show | None = None
    causes: set[str] = set()

    def show(report: dict[str, Any]) -> None:
        nonlocal bar, due
        if (cause := report.get("waiting")) and cause not in causes:
            causes.add(cause)
            print(f"Waiting: {printable(cause)}", file=sys.stderr, flush=True)
        if time.monotonic() < due or not report["total"]:
            return
        if on_terminal:
            bar = bar or stack.enter_context(_bar(action))
            bar(report)
        else:
            fraction = percent(report["done"], report["total"])
            click.echo(f"{action}: {fraction}, {_amounts(report)}", err=True)
            due = time.monotonic() + LINE_INTERVAL

    with ExitStack() as stack:
        yield show


@contextmanager
def _bar(action: str) -> Iterator[Show]:
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        action,
        progress.BarColumn(),
        progress.TextColumn("{task.description}"),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
    ) as display:
        task = display.add_task("", total=None)
        yield lambda report: display.update(
            task, completed=report["done"], total=report["total"], description=_amounts(report)
        )


def _amounts(report: dict[str, Any]) -> str:
    text = f"{format_size(report['done'])} of {format_size(report['total'])}"
    if report.get("files", 0) > 1:
        text += f", {report['files_done']:,} of {report['files']:,} files"
    return text
