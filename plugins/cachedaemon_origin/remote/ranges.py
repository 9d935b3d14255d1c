"""Asking for a part of a file over HTTP, and finding out which part came."""

import re

from cachedaemon_origin.source import Changed, Item, SourceError

_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,19})-([0-9]{1,19})/([0-9]{1,19}|\*)")


def range_header(start: int, stop: int) -> str:
    return f"bytes={start}-{stop - 1}"


def span_of(
    item: Item, asked: tuple[int, int], content_range: str | None, length: int | None
) -> tuple[int, int]:
    """The start and stop of an answer's bytes: those that were asked for, or all."""
    if content_range is None:
        span, size = (0, item.size), length
    elif match := _CONTENT_RANGE.fullmatch(content_range.strip()):
        span, size = (int(match[1]), int(match[2]) + 1), None if match[3] == "*" else int(match[3])
    else:
        span, size = (0, 0), None
    if size not in (None, item.size):
        raise Changed(f"{item.path!r} has changed")
    if span not in (asked, (0, item.size)):
        raise SourceError(f"the upstream sent the wrong range of {item.path!r}; check its proxies")
    return span
