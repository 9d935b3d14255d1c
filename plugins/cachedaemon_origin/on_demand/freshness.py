"""What an upstream's headers allow a shared cache to do, by RFC 9111. No I/O."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from cachedaemon.host.network.cache_control import directives_of, seconds_of
from cachedaemon.host.network.http_dates import parse_date
from cachedaemon_origin.on_demand.indexes import is_index, is_package

Headers = Mapping[str, str]

_KEPT = ("Cache-Control", "Expires", "ETag", "Last-Modified", "Date", "Age")
# What we know beyond the headers is kept among them, under names that no upstream can send.
SOURCE, COMPARED, LONGEST, IMMUTABLE, FOR_CLIENTS = _OURS = (
    ":source",
    ":compared",
    ":longest",
    ":immutable",
    ":for-clients",
)
_IMMUTABLE_SECONDS = 3650 * 86400
# Where the upstream states no lifetime, a guess is allowed (4.2.2). Indexes change under one name,
# and packages do not. For the rest it is a part of the time since the last change.
_PACKAGE_SECONDS = 30 * 86400
_PART_OF_AGE, _SHORTEST_GUESS, _LONGEST_GUESS = 0.1, 5, 86400


@dataclass(frozen=True, slots=True)
class Freshness:
    headers: Headers
    checked_at: float
    """When the request was sent that these headers answer."""
    lifetime: float

    @classmethod
    def of(cls, path: str, headers: Headers, checked_at: float) -> "Freshness":
        kept = {name: headers[name] for name in _KEPT + _OURS if name in headers}
        return cls(kept, checked_at, _lifetime(path, kept, checked_at))

    def renewed(self, path: str, headers: Headers, checked_at: float) -> "Freshness":
        """After a 304, whose headers replace those that it repeats (4.3.4)."""
        old = {name: value for name, value in self.headers.items() if name not in ("Date", "Age")}
        old.pop(LONGEST, None)
        return self.of(path, {**old, **self.of(path, headers, checked_at).headers}, checked_at)

    @property
    def for_clients(self) -> tuple[tuple[str, str], ...]:
        """The headers of its entry in the manifest."""
        return _pairs(self.headers.get(FOR_CLIENTS, "{}"))

    def left(self, now: float) -> float:
        """Seconds until it is stale. A clock that has been set back proves nothing."""
        age = seconds_of(self.headers.get("Age")) + now - self.checked_at
        return max(0.0, self.lifetime - age) if now >= self.checked_at else 0.0

    def satisfies(self, max_age: int | None, now: float) -> bool:
        max_age = None if IMMUTABLE in self.headers else max_age
        return self.left(now) > 0 and (max_age is None or now - self.checked_at < max_age)

    @property
    def may_be_stale(self) -> bool:
        directives = directives_of(self.headers.get("Cache-Control", ""))
        return directives.keys().isdisjoint(("must-revalidate", "proxy-revalidate"))

    @property
    def conditions(self) -> dict[str, str]:
        if "ETag" in self.headers:
            return {"If-None-Match": self.headers["ETag"]}
        modified, sent = (parse_date(self.headers.get(n, "")) for n in ("Last-Modified", "Date"))
        # A file may change again within the second in which it was sent.
        is_strong = modified is not None and modified < (sent or self.checked_at - 1)
        return {"If-Modified-Since": self.headers["Last-Modified"]} if is_strong else {}


@lru_cache(1024)  # Many entries then share one tuple.
def _pairs(stored: str) -> tuple[tuple[str, str], ...]:
    return tuple(json.loads(stored).items())


def why_private(headers: Headers) -> str | None:
    """Why this answer must not be given to others, if it must not."""
    directives = directives_of(headers.get("Cache-Control", ""))
    for word in ("private", "no-store"):
        if word in directives:
            return f"it is marked {word}"
    return "it differs for each client" if "*" in headers.get("Vary", "") else None


def stated_lifetime(headers: Headers, checked_at: float) -> float | None:
    directives = directives_of(headers.get("Cache-Control", ""))
    sent = parse_date(headers.get("Date", "")) or checked_at
    if not directives.keys().isdisjoint(("no-cache", "no-store", "private")):
        return 0
    for name in ("s-maxage", "max-age"):
        if name in directives:
            return seconds_of(directives[name])
    if "Expires" in headers:
        return max(0, (parse_date(headers["Expires"]) or 0) - sent)
    return None


def _lifetime(path: str, headers: Headers, checked_at: float) -> float:
    if IMMUTABLE in headers:
        return _IMMUTABLE_SECONDS
    stated = stated_lifetime(headers, checked_at)
    own = _guess(path, headers, checked_at) if stated is None else stated
    return min(own, seconds_of(headers[LONGEST])) if LONGEST in headers else own


def _guess(path: str, headers: Headers, checked_at: float) -> float:
    if is_package(path):
        return _PACKAGE_SECONDS
    if is_index(path):
        return 0
    sent = parse_date(headers.get("Date", "")) or checked_at
    age = sent - (parse_date(headers.get("Last-Modified", "")) or sent)
    return min(max(age * _PART_OF_AGE, _SHORTEST_GUESS), _LONGEST_GUESS)
