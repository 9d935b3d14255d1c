"""Which requests to an upstream share an answer, and where the manifest lists that answer. No I/O.

Origin and devices work this out alike, so a device finds what it holds while the origin is away.
"""

import hashlib
import re
from fnmatch import fnmatchcase
from typing import NamedTuple
from urllib.parse import quote, unquote, unquote_plus

from msgspec import Struct

from cachedaemon.protocol.manifest import FIRST_EDGE_NUMBER, Entry

INDEX = "index.html"
HERE = "cachedaemon://upstream/"
"""In documents and headers, each gateway replaces this with its URL for the upstream's folder."""
HERE_COUNT = ":here"
"""Among an entry's headers: how often `HERE` is in its content."""

_NOTES = ".upstream-notes"
_MARK = re.compile(r"(?<![^/])\.for-[0-9a-f]{32}/")
_IN_A_PATH = "%/:@!$&'()*+,;=[]|^"
_IN_A_QUERY = _IN_A_PATH + "?{}"


class Key(NamedTuple):
    path: str
    """In the catalog, decoded. If it is empty or ends with a slash, it asks for a folder's page."""
    spelling: str = ""
    """The part below the upstream's folder as the client wrote it, unless `quote` gives that."""
    query: str = ""
    variant: str = ""

    @classmethod
    def parse(cls, text: str) -> "Key":
        return cls(*text.split("\0"))

    @property
    def text(self) -> str:
        """For a plain key, just its path."""
        return "\0".join(self).rstrip("\0")

    @property
    def plain_path(self) -> str:
        return self.path + INDEX if self.path[-1:] in ("", "/") else self.path

    @property
    def listed_as(self) -> str:
        """Any but a plain key has a folder of its own, so that its file keeps its name. A query
        may hold a token, so only its hash is listed."""
        if not any(self._particulars):
            return self.plain_path
        folder, slash, name = self.plain_path.rpartition("/")
        return f"{folder}{slash}.for-{_hash(*self._particulars)}/{name}"

    def note_in(self, folder: str) -> str:
        """Where an answer without a file is listed: a 404, or a redirect. It is apart from
        `listed_as`, since a device of an earlier release would take it for an empty file."""
        return f"{folder}{_NOTES}/{_hash(self.path, *self._particulars)}"

    @property
    def is_well_formed(self) -> bool:
        spelling, query = _escaped(self.spelling, _IN_A_PATH), _escaped(self.query, _IN_A_QUERY)
        return "\0" not in self.path + self.variant and (spelling, query) == self[1:3]

    @property
    def _particulars(self) -> tuple[str, str, str]:
        """Of all spellings, only an encoded slash makes another key."""
        names = [quote(unquote(name), "") for name in self.spelling.split("/")]
        return "/".join(names) if "%2f" in self.spelling.lower() else "", self.query, self.variant


class KeyRules(Struct, frozen=True, array_like=True):
    """What a device must know of an upstream."""

    prefix: str
    kind: str = ""
    """Empty for a plain web server."""
    variants: list[tuple[str, list[str]]] = []
    """Regular expressions for paths below the upstream, each with the media types kept apart."""
    ignored: list[str] = []
    """Patterns for the names in a query that make no difference."""

    @property
    def folder(self) -> str:
        return self.prefix and f"{self.prefix}/"

    def key_for(self, path: str, raw_path: str = "", query: str = "", accept: str = "") -> Key:
        """`raw_path` and `query` are as in the request line."""
        rest = path.removeprefix(self.folder)
        kept = (pair for pair in query.split("&") if not self._ignores(pair.partition("=")[0]))
        query = _escaped("&".join(kept), _IN_A_QUERY)
        return Key(path, _spelling(raw_path, rest), query, _preferred(self.offered(path), accept))

    def offered(self, path: str) -> list[str]:
        rest = path.removeprefix(self.folder)
        return next((types for pattern, types in self.variants if re.search(pattern, rest)), [])

    def _ignores(self, name: str) -> bool:
        return name == "CMCD" or any(fnmatchcase(unquote_plus(name), p) for p in self.ignored)


def without_mark(listed: str) -> str:
    """The plain path of the key that is listed there."""
    return _MARK.sub("", listed)


def is_note(listed: str) -> bool:
    return _NOTES in listed and _NOTES in listed.split("/")


def _hash(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="replace")).hexdigest()[:32]


def _escaped(text: str, safe: str) -> str:
    return quote(text, safe, errors="surrogateescape")


def _spelling(raw_path: str, rest: str) -> str:
    names = _escaped(raw_path, _IN_A_PATH).split("/")
    for count in range(1, rest.count("/") + 2):
        if unquote(ending := "/".join(names[-count:])) == rest:
            return "" if ending == quote(rest) else ending
    return ""


def _preferred(offered: list[str], accept: str) -> str:
    """By weight, then by how exactly it is named, then by the order of `offered`."""
    weights = {}
    for member in (accept or "*/*").lower().split(","):
        weight = re.search(r";\s*q\s*=\s*([01](\.[0-9]*)?)", member)
        weights[member.partition(";")[0].strip()] = float(weight[1]) if weight else 1.0

    def rank(media_type: str) -> tuple[float, int]:
        names = media_type.lower(), f"{media_type.partition('/')[0]}/*", "*/*"
        return next(((weights[n], -at) for at, n in enumerate(names) if n in weights), (0, 0))

    return max((each for each in offered if rank(each)[0]), key=rank, default="")


def is_only_by_name(entry: Entry) -> bool:
    """Whether sync and the `get` of a folder leave it out: a note, or an edge's own file."""
    return is_note(entry.path) or entry.content.number >= FIRST_EDGE_NUMBER
