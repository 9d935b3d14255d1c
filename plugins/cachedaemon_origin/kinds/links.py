"""Links to files that an index names, written as paths that say all that a later request needs.

Nothing is remembered, so a link in a lock file works for as long as the upstream has the file. A
path begins with its place. On the upstream's own host, that is how many folders above the
upstream's it starts, which keeps any secret in the upstream's URL out of it:

    up1/packages/a.whl              https://index.example/simple/ + ../packages/a.whl
    https-cdn.example/a/b.whl       https://cdn.example/a/b.whl
"""

import hashlib
import re
from itertools import takewhile
from urllib.parse import quote, unquote, urlsplit

from cachedaemon_origin.kinds.plain import Digest

_PLACE = re.compile(r"up(\d{1,2})|(https?)-((?:[a-z0-9_.-]+|\[[0-9a-f:.]+\])(?::\d{1,5})?)")
_HEX_LENGTHS = {
    name: 2 * hashlib.new(name, usedforsecurity=False).digest_size
    for name in ("sha256", "sha512", "sha384", "sha224", "sha1", "md5")
}
ALGORITHMS = tuple(_HEX_LENGTHS)
"""In order of preference."""


def path_for(url: str, home: str) -> str | None:
    """With the URL's query, and without its login. None unless it is a web server's."""
    there, here = urlsplit(url), urlsplit(home)
    host = there.netloc.rpartition("@")[2].lower()
    place, names = f"{there.scheme}-{host}", there.path.split("/")[1:]
    if not _PLACE.fullmatch(place):
        return None
    if (there.scheme, host) == (here.scheme, here.netloc.lower()):
        folders = here.path.split("/")[1:-1]
        pairs = zip(folders, names[:-1], strict=False)
        shared = len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
        place, names = f"up{len(folders) - shared}", names[shared:]
    path = "/".join([quote(place, ":"), *names]) + (there.query and f"?{there.query}")
    return quote(path, "%/?:@!$&'()*+,;=")


def url_for(path: str, query: str, home: str) -> str | None:
    place, _, rest = path.partition("/")
    if not (found := _PLACE.fullmatch(unquote(place))):
        return None
    levels, scheme, host = found.groups()
    if levels and int(levels) > home.count("/") - 3:
        return None
    base = home.rsplit("/", int(levels) + 1)[0] if levels else f"{scheme}://{host}"
    return f"{base}/{rest}" + (query and f"?{query}")


def digest_of(algorithm: str, digits: str) -> Digest | None:
    """None unless it is well formed, and we know the algorithm."""
    if len(digits) == _HEX_LENGTHS.get(algorithm) and re.fullmatch("[0-9a-fA-F]+", digits):
        return Digest(algorithm, digits.lower())
    return None


def next_page(link: str) -> str | None:
    """The query of the page that a `Link` header names as the next."""
    found = re.search(r'<[^<>?]*\?([^<>#\s]*)>[^<]*\brel="?next\b', link)
    return found and found[1]
