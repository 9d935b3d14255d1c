"""A plain web server, and the interface of every other kind: each overrides what differs.

A kind does no I/O of its own and is called from several threads. The origin makes every request, so
it alone decides which hosts are reached, and where the operator's login goes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from cachedaemon.protocol.keys import HERE as HERE

Headers = Mapping[str, str]


@dataclass(frozen=True)
class Asked:
    path: str
    """Below the upstream's folder, percent-encoded as the client spelled it."""
    query: str = ""
    variant: str = ""
    """The one of the kind's `variants` that the client prefers, if it accepts any."""


@dataclass(frozen=True)
class Lookup:
    """How to get what was asked for."""

    url: str
    headers: Headers = field(default_factory=dict)
    is_immutable: bool = False
    """It never changes, whatever the upstream's headers say."""
    is_document: bool = False
    """Its whole body goes through `rewrite`."""
    compared: str | None = None
    """A header by which a HEAD request shows that a stale copy is still current."""


@dataclass(frozen=True)
class Moved:
    """The client is sent to this path below the upstream's folder, with no request upstream."""

    path: str


@dataclass(frozen=True)
class Digest:
    algorithm: str
    """As `hashlib` names it."""
    hex: str


class Plain:
    variants: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """For the decoded paths in which a regular expression finds a match, the media types that are
    kept apart. A client that accepts all alike gets the first."""
    ignores_query: ClassVar[tuple[str, ...]] = ()
    """Names in a query that make no difference."""
    hosts: tuple[str, ...] = ()
    """Public hosts that links and redirects may lead to, written as for `--allow-host`."""

    def __init__(self, url: str) -> None:
        self.url = url
        """The upstream's folder. It ends with a slash, and has no login."""

    def locate(self, asked: Asked) -> Lookup | Moved | None:
        """None if there can be no such thing."""
        return Lookup(self.url + asked.path + (asked.query and f"?{asked.query}"))

    def sign_in(
        self, login: str | None, challenge: str | None, get: Callable[[str], bytes]
    ) -> tuple[str, float] | None:
        """An `Authorization` for the upstream's own host, and for how many seconds it holds.

        It is asked first with no challenge, and again with the `WWW-Authenticate` of each 401.
        `login` is the operator's `user:password`, and `get` fetches a URL with it. None leaves it
        at HTTP's basic scheme.
        """
        return None

    def digest(self, asked: Asked, hops: Sequence[Headers]) -> Digest | None:
        """What the body must hash to. `hops` are each redirect's headers, then the answer's."""
        return None

    def headers(self, asked: Asked, hops: Sequence[Headers]) -> Headers:
        """What clients get beside the upstream's `Content-Type`, or in place of it. It is also
        asked about a 404 and a refusal."""
        return {}

    def rewrite(self, asked: Asked, url: str, media_type: str, body: bytes) -> bytes:
        """Makes a document's links lead through us. `url` is where its redirects ended. Raises
        `ValueError` if it is malformed."""
        return body

    def family(self, path: str) -> str | None:
        """A name that this decoded path shares with the other versions of its file. With None, it
        is the path without its versions, dates and hashes."""
        return None
