"""From the target of a request to a plain path, as a web server reads it. No I/O."""

import re
from typing import NamedTuple
from urllib.parse import quote, unquote

_TARGET = re.compile(r"(?is)(?:https?://([^/?#]*))?([^?#]*)(\?[^#]*)?.*")


class Target(NamedTuple):
    host: str | None
    """Only a client that takes us for a proxy names one."""
    path: str
    """Decoded, and with no dot segments or doubled slashes. A folder's ends with a slash."""
    as_folder: str
    """A relative link to the same with a slash at its end."""
    raw_path: str
    query: str


def parse_target(text: str) -> Target | None:
    """None if it climbs above the top, or holds a NUL."""
    match = _TARGET.fullmatch(text)
    assert match
    host, raw, query = match.groups()
    given = _decode(raw).split("/")
    names: list[str] = []
    for name in given:
        if "\0" in name or (name == ".." and not names):
            return None
        if name == "..":
            names.pop()
        elif name not in ("", "."):
            names.append(name)
    path = "/".join(["", *names, *[""] * (given[-1] in ("", ".", ".."))])
    last = quote(_decode(raw.rpartition("/")[2]), "", errors="surrogateescape")
    rest = quote(query or "", "%?&=+;,/:@", errors="surrogateescape")
    return Target(host, path, f"{last}/{rest}", raw, (query or "")[1:])


def _decode(text: str) -> str:
    return unquote(text, errors="surrogateescape")
