"""What a request's conditions and ranges ask of a file, by RFC 9110. No I/O."""

import re
from collections.abc import Mapping
from http import HTTPStatus
from typing import NamedTuple

from cachedaemon.host.network.http_dates import parse_date

_RANGE = re.compile(r"\s*([0-9]{0,30})\s*-\s*([0-9]{0,30})\s*")


class Version(NamedTuple):
    etag: str
    date: int | None
    """One under which no other version has been offered."""
    size: int


class Answer(NamedTuple):
    status: HTTPStatus
    spans: tuple[range, ...] = ()


def answer_for(headers: Mapping[str, str], version: Version) -> Answer:
    etag, date, size = version
    if not _is_expected(headers, version):
        return Answer(HTTPStatus.PRECONDITION_FAILED)
    if "If-None-Match" in headers:
        if {"*", etag, f"W/{etag}"} & _tags(headers["If-None-Match"]):
            return Answer(HTTPStatus.NOT_MODIFIED)
    # A later date is not enough: it may come from the client's clock.
    elif date is not None and parse_date(headers.get("If-Modified-Since", "")) == date:
        return Answer(HTTPStatus.NOT_MODIFIED)
    since = headers.get("If-Range", etag).strip()
    is_current = since == etag or (date is not None and parse_date(since) == date)
    spans = _spans(headers.get("Range", ""), size) if is_current and size else None
    # Ranges that overlap could make an answer many times as long as the file.
    if spans is None or sum(span.stop - span.start for span in spans) > size:
        return Answer(HTTPStatus.OK, (range(size),))
    if not spans:
        return Answer(HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE)
    return Answer(HTTPStatus.PARTIAL_CONTENT, spans)


def _is_expected(headers: Mapping[str, str], version: Version) -> bool:
    if "If-Match" in headers:
        return bool({"*", version.etag} & _tags(headers["If-Match"]))
    since = parse_date(headers.get("If-Unmodified-Since", ""))
    return since is None or (version.date is not None and version.date <= since)


def _spans(header: str, size: int) -> tuple[range, ...] | None:
    """The ranges that reach into the file. None if the header is to be ignored."""
    unit, _, listed = header.partition("=")
    asked = [_RANGE.fullmatch(text) for text in listed.split(",") if text.strip()]
    if unit.strip().lower() != "bytes" or not asked:
        return None
    spans = []
    for match in asked:
        first, last = match.groups() if match else ("", "")
        if not (first or last) or (first and last and int(last) < int(first)):
            return None
        stop = min(int(last) + 1, size) if first and last else size
        spans.append(range(int(first) if first else max(size - int(last), 0), stop))
    return tuple(filter(None, spans))


def _tags(header: str) -> set[str]:
    return {tag.strip() for tag in header.split(",")}
