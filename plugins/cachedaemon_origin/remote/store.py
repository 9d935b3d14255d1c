"""What is asked of a bucket or a web server, and how long we put up with its failures."""

import random
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from cachedaemon.host.network.http_dates import parse_date
from cachedaemon_origin.source import Item, Listing, SourceError, Unavailable

T = TypeVar("T")

CONNECTIONS = 8
"""How many requests one job, such as hashing or reading ahead, makes at once."""
TIMEOUT_SECONDS = 10.0
"""The longest silence on a connection. A slow transfer may take any time."""

_ATTEMPTS = 5
FIRST_PAUSE = 0.2
# Someone is waiting, perhaps for the origin to stop, so no attempt begins later than this.
_PATIENCE_SECONDS = 15.0
REST_SECONDS, _LONGEST_REST = 2.0, 600.0


class Glitch(SourceError):
    """One request failed, and may work if repeated. It says nothing of other files."""


class Busy(Unavailable):
    """The store does not answer, or has asked us to come back `after` some seconds."""

    def __init__(self, text: str, after: float = 0.0) -> None:
        super().__init__(text)
        self.after = after


def failure_for(status: int, text: str, retry_after: str = "", date: str = "") -> SourceError:
    """`retry_after` and `date` are the answer's headers."""
    if status not in (408, 429, 502, 503, 504):
        return Glitch(text) if status >= 500 else SourceError(text)
    if retry_after.isdecimal() and len(retry_after) < 10:
        return Busy(text, float(retry_after))
    now = parse_date(date) or time.time()
    return Busy(text, max(0.0, (parse_date(retry_after) or 0) - now))


@dataclass
class Body:
    """Bytes `start` to `stop` of one version of a file, on their way."""

    start: int
    stop: int
    stamp: str
    read: Callable[[int], bytes]
    """Gives fewer bytes only at the end. Raises `SourceError`."""
    close: Callable[[], None]


class Store(Protocol):
    """Safe to use from any thread. Only `list`, being many requests, repeats those that fail."""

    name: str
    """Its URL, without credentials."""

    def list(self, retries: "Retries") -> Listing: ...

    def get(self, item: Item, start: int, stop: int) -> Body:
        """At least these bytes. Raises `Changed` unless the size, and the stamp if any, fit."""

    def load(self, path: str) -> bytes | None: ...

    def save(self, path: str, data: bytes) -> None: ...

    def delete(self, path: str) -> None: ...


class Retries:
    """Repeats requests to one store. Once it proves to be down, all fail at once for a while, so
    that a thousand files do not each wait for it."""

    def __init__(self) -> None:
        self._stopping = threading.Event()
        self._down_until, self._why = 0.0, ""

    def stop(self) -> None:
        self._stopping.set()

    def check(self) -> None:
        if self._stopping.is_set():
            raise Unavailable("the origin is stopping")

    def run(self, request: Callable[[], T], once: bool = False) -> T:
        """With `once`, the caller can do without the answer, and has no time to wait."""
        deadline, attempt = time.monotonic() + _PATIENCE_SECONDS, 0
        while True:
            self.check()
            if time.monotonic() < self._down_until:
                raise Unavailable(self._why)
            try:
                return request()
            except (Glitch, Busy) as error:
                asked = error.after if isinstance(error, Busy) else 0.0
                pause = max(asked, FIRST_PAUSE * 2**attempt * random.uniform(0.5, 1))
                attempt += 1
                if once or attempt == _ATTEMPTS or time.monotonic() + pause > deadline:
                    if isinstance(error, Busy):
                        self._why = str(error)
                        rest = max(0 if once else REST_SECONDS, min(asked, _LONGEST_REST))
                        self._down_until = time.monotonic() + rest
                    raise
            self._stopping.wait(pause)
