"""What a request's conditions and range ask of a file, by RFC 9110. No I/O.

Only the ETag is a validator. A date is not, since a file can change and keep its time.
"""

import re
from collections.abc import Mapping
from http import HTTPStatus
from typing import NamedTuple

_ONE_RANGE = re.compile(r"\s*bytes\s*=\s*([0-9]{0,30})\s*-\s*([0-9]{0,30})\s*", re.IGNORECASE)


class Answer(NamedTuple):
    status: HTTPStatus
    span: range = range(0)


def answer_for(headers: Mapping[str, str], etag: str, size: int) -> Answer:
    if "If-Match" in headers and not {"*", etag} & _tags(headers["If-Match"]):
        return Answer(HTTPStatus.PRECONDITION_FAILED)
    if {"*", etag, f"W/{etag}"} & _tags(headers.get("If-None-Match", "")):
        return Answer(HTTPStatus.NOT_MODIFIED)
    whole = Answer(HTTPStatus.OK, range(size))
    # A server may answer any range with the whole file, and we do so for a list of them.
    asked = _ONE_RANGE.fullmatch(headers.get("Range", ""))
    if not asked or not any(asked.groups()) or headers.get("If-Range", etag).strip() != etag:
        return whole
    first, last = asked.groups()
    if not first:
        span = range(max(size - int(last), 0), size)
    elif last and int(last) < int(first):
        return whole
    else:
        span = range(int(first), min(int(last) + 1, size) if last else size)
    if not span:
        return Answer(HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE)
    return Answer(HTTPStatus.PARTIAL_CONTENT, span)


def _tags(header: str) -> set[str]:
    return {tag.strip() for tag in header.split(",")}
