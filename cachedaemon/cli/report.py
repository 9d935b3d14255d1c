"""Plain text for people. Names from elsewhere pass through here, and come out as mere text."""

import time
from collections.abc import Iterable, Sequence

import click

from cachedaemon.host.printable import printable

_FULL_LEVEL = 256


def say(*lines: str) -> None:
    if lines:
        click.echo("\n".join(printable(line) for line in lines))


def finish(problems: Sequence[str], *, something_done: bool) -> None:
    """If there were problems, list them and exit as having failed, or as done in part."""
    if problems:
        click.echo("\n".join(f"cachedaemon: {printable(line)}" for line in problems), err=True)
        raise click.exceptions.Exit(3 if something_done else 1)


def table(rows: Iterable[Sequence[str]], align: str) -> list[str]:
    """Lines of columns. `align` holds a `<` or a `>` for each column."""
    texts = [[printable(text) for text in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    if widths and align[-1] == "<":
        widths[-1] = 0
    layout = "  ".join(
        f"{{:{side}{width or ''}}}" for side, width in zip(align, widths, strict=False)
    )
    return [layout.format(*row).rstrip() for row in texts]


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percent(part: float, whole: float) -> str:
    return f"{part / whole:.0%}" if whole else "-"


def level_percent(level: float) -> str:
    return percent(level, _FULL_LEVEL)


def local_time(moment: float, layout: str = "%Y-%m-%d %H:%M") -> str:
    try:
        return time.strftime(layout, time.localtime(moment))
    except (OverflowError, OSError, ValueError):
        return "?"
