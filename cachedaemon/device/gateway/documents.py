"""Making the links in an upstream's document lead to this gateway. No I/O."""

import hashlib
from collections.abc import Iterable

from cachedaemon.protocol.keys import HERE, HERE_COUNT
from cachedaemon.protocol.manifest import Entry

_HERE = HERE.encode()


def headers_at(base: str, headers: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Those of the origin's headers that are for the client. `base` is our URL for the upstream."""
    return {name: text.replace(HERE, base) for name, text in headers if name[:1] != ":"}


class Relinker:
    """For one answer. The document passes through in parts, however large it is."""

    def __init__(self, entry: Entry, base: str) -> None:
        self._base, self._held, self._left = base.encode(), b"", entry.content.size
        self.links = int(dict(entry.headers).get(HERE_COUNT, 0))
        self.size = entry.content.size + self.links * (len(self._base) - len(_HERE))
        self.etag = f'"{hashlib.sha256(entry.content.id + self._base).hexdigest()}"'

    def feed(self, data: bytes) -> bytes:
        """It holds back what may be the start of a link, until the last byte has come."""
        self._left -= len(data)
        *whole, last = (self._held + data).split(_HERE)
        cut = max(len(last) - len(_HERE) + 1, 0) if self._left else len(last)
        self._held = last[cut:]
        return self._base.join([*whole, last[:cut]])
