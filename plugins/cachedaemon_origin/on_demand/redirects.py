"""What the redirects on the way to an answer mean for keeping it. No I/O.

The origin follows them, and keeps the file under the name that was asked for.
"""

import hashlib
import re
from urllib.parse import unquote, urlsplit

from cachedaemon.host.network.cache_control import seconds_of
from cachedaemon.protocol.media_types import type_headers
from cachedaemon_origin.on_demand.freshness import stated_lifetime
from cachedaemon_origin.on_demand.indexes import is_in_a_set, is_package
from cachedaemon_origin.remote.web_client import Answer

_PERMANENT = (301, 308)
_SIGNATURE = re.compile(
    r"(?i)(x-amz-.*|x-goog-.*|expires|signature|policy|key-pair-id|s[a-z]{1,4}|jwt|token|verify)="
)
_PAGES = ("text/html", "application/xhtml+xml")
_WITH_LINKS = re.compile(r"html|text/css|mpegurl|dash\+xml")


def source_of(url: str) -> str:
    """Validators hold only at the URL that gave them, though it may be signed anew each time."""
    place, _, query = url.partition("?")
    pairs = query.split("&")
    if re.search(r"(?i)(^|&|-)(sig|signature|token|jwt|verify)=", query):
        pairs = [pair for pair in pairs if not _SIGNATURE.match(pair)]
    return hashlib.sha256(repr((unquote(place), pairs)).encode()).hexdigest()[:16]


def longest_lifetime(path: str, answer: Answer, now: float) -> int | None:
    """For how long all the redirects hold. None if they set no bound."""
    # Which mirror a package comes from makes no difference.
    is_mirrored = is_package(path) and _name(answer.url) == _name(answer.asked)
    bounds = []
    for hop in answer.redirects:
        if (stated := stated_lifetime(hop.headers, now)) is not None:
            bounds.append(max(int(stated) - seconds_of(hop.headers.get("Age")), 0))
        elif hop.status not in _PERMANENT and not is_mirrored:
            bounds.append(0)
    return min(bounds, default=None)


def is_notice(path: str, answer: Answer) -> bool:
    """Whether a request for something else has ended at a web page, such as a portal's."""
    if _name(answer.url) == _name(answer.asked):
        return False
    guess = type_headers(path)["Content-Type"]
    is_no_page = guess not in (*_PAGES, "application/octet-stream", "text/plain", "text/markdown")
    is_page = any(each.startswith(_PAGES) for each in _types(answer))
    return is_page and (is_no_page or is_package(path) or is_in_a_set(path))


def moves_links(answer: Answer, known_type: str) -> bool:
    """Whether it may hold relative links, which would lead elsewhere from the name asked for.
    A 304 has no type, so `known_type` is the one that came with the body."""
    asked, found = (url.partition("?")[0].rpartition("/")[0] for url in (answer.asked, answer.url))
    return unquote(asked) != unquote(found) and any(
        map(_WITH_LINKS.search, (known_type.lower(), *_types(answer)))
    )


def _types(answer: Answer) -> tuple[str, str]:
    """Servers are careless with types, so the name counts too."""
    stated = answer.headers.get("Content-Type", "").lower()
    return stated, type_headers(_name(answer.url))["Content-Type"]


def _name(url: str) -> str:
    return unquote(urlsplit(url).path).rpartition("/")[2]
