"""Asking an origin for a path that it fetches from an upstream."""

from enum import StrEnum
from typing import Annotated

from msgspec import Meta, Struct

from cachedaemon.protocol.arrivals import Early
from cachedaemon.protocol.keys import INDEX as INDEX
from cachedaemon.protocol.keys import Key
from cachedaemon.protocol.limits import MAX_PATH_BYTES
from cachedaemon.protocol.messages import Count, Text

MAX_SPELLED_BYTES = 9000
HOLD_SECONDS = 4.0
"""The longest that an origin takes to answer, if only with `PENDING`."""
TINY_BYTES = 4096
"""The largest body that an answer carries."""


class Verdict(StrEnum):
    FRESH = "fresh"
    FETCHED = "fetched"
    CONFIRMED = "confirmed"
    """The upstream says that the origin's copy is current."""
    STALE = "stale"
    """The upstream fails, so the last good copy stands."""
    PENDING = "pending"
    """Ask again."""
    FOLDER = "folder"
    """Ask with a slash at the end."""
    MISSING = "missing"
    REFUSED = "refused"
    BUSY = "busy"
    """The device has too many fetches waiting."""
    FAILED = "failed"

    @property
    def is_published(self) -> bool:
        return self in (self.FRESH, self.FETCHED, self.CONFIRMED, self.STALE)


class FetchRequest(Struct, frozen=True, array_like=True):
    path: Annotated[str, Meta(max_length=MAX_PATH_BYTES)]
    """If it is empty or ends with a slash, it asks for a folder's page."""
    max_age: Count | None = None
    """The most seconds since the upstream last vouched for the copy."""
    spelling: Annotated[str, Meta(max_length=MAX_SPELLED_BYTES)] = ""
    query: Annotated[str, Meta(max_length=MAX_SPELLED_BYTES)] = ""
    variant: Text = ""
    no_cache: bool = False
    """The client has said so, and the upstream is told."""
    is_guess: bool = False
    """No client has asked yet, so a 404 may only mean that it is too early."""
    early: Early = Early.NOTHING
    takes_changes: bool = False
    """While this request is open, `CatalogChanged` may carry the changes themselves."""
    takes_body: bool = False

    @property
    def key(self) -> Key:
        return Key(self.path, self.spelling, self.query, self.variant)


class FetchAnswer(Struct, frozen=True, array_like=True):
    verdict: Verdict
    cause: Text = ""
    version: Count = 0
    """A manifest that shows the outcome."""
    fresh_for: Count = 0
    """For this many seconds there is no need to ask again."""
    headers: tuple[tuple[str, str], ...] = ()
    """For the client, if there is no file. `MISSING` with a `Location` is a redirect."""
    arrival: bytes = b""
    """With `PENDING`, for an asker that can use one: a signed `Head`."""
    body: Annotated[bytes, Meta(max_length=TINY_BYTES)] = b""
    """With `FETCHED`, for an asker that takes one: a tiny file that is new to the catalog."""


def published_as(asked: str) -> str:
    """`asked` is a key's text."""
    return Key.parse(asked).listed_as
