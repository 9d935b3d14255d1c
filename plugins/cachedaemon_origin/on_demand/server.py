"""One upstream: its kind, signing in to it, and what it has lately asked us to leave alone."""

import hashlib
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import closing
from functools import partial
from typing import TypeVar
from urllib.parse import quote, urlsplit

from cachetools import LRUCache

from cachedaemon.protocol.keys import Key
from cachedaemon_origin.kinds.loading import load_kind
from cachedaemon_origin.kinds.plain import HERE, Asked, Lookup, Moved
from cachedaemon_origin.on_demand.copies import Copy
from cachedaemon_origin.remote.store import Busy, Glitch, Retries
from cachedaemon_origin.remote.web_client import Answer, WebClient
from cachedaemon_origin.source import SourceError
from cachedaemon_origin.upstreams import Upstream, split_login

T = TypeVar("T")

_REMEMBERED = 10_000
_VIA = ".via-"
_TOKEN_BYTES = 1 << 16
_SHORT_REST, _LONGEST_REST = 3.0, 600.0
# When this many paths in a row are turned away, it is the whole upstream that wants a rest.
_BUSY_PATHS = 5


class Server:
    """Safe to use from any thread."""

    def __init__(self, upstream: Upstream, hosts: Collection[str], ignored: Iterable[str]) -> None:
        """`hosts` are those that the operator allows."""
        base, self._login = split_login(upstream.url)
        self.folder, self.rules = upstream.folder, upstream.rules(ignored)
        self.kind = load_kind(upstream.kind)(base)
        named = [host for host in hosts if "*" not in host]
        self.client = WebClient(upstream.url, named, (*hosts, *self.kind.hosts))
        self.retries = Retries()
        self._lock = threading.Lock()
        self._challenges: LRUCache[str, str] = LRUCache(_REMEMBERED)
        """The last one for each folder's URL."""
        self._tokens: LRUCache[str | None, tuple[str, float]] = LRUCache(_REMEMBERED)
        """What answers each challenge, and until when."""
        self._resting: LRUCache[str, tuple[float, str]] = LRUCache(_REMEMBERED)
        self._turned_away: set[str] = set()
        self._elsewhere: LRUCache[str, str] = LRUCache(_REMEMBERED)
        """Our name for each folder outside the upstream's to which a page has been redirected."""

    def asked(self, key: Key) -> Asked:
        spelling = key.spelling or quote(key.path.removeprefix(self.folder))
        return Asked(spelling, key.query, key.variant)

    def locate(self, key: Key) -> Lookup | Moved | None:
        asked = self.asked(key)
        name, _, rest = asked.path.partition("/")
        if not name.startswith(_VIA):
            return self.consult(self.kind.locate, asked)
        with self._lock:
            folder = self._elsewhere.get(name)
        if not folder:
            raise SourceError("the origin has forgotten where this leads; ask for the first URL")
        return Lookup(folder + rest + (key.query and f"?{key.query}"))

    def link_to(self, url: str) -> str:
        """How a client gets, through us, what the upstream has redirected to."""
        place, mark, query = url.partition("?")
        path, top = urlsplit(place).path, urlsplit(self.kind.url).path
        if self.client.is_home(url) and path.startswith(top):
            return HERE + path.removeprefix(top) + mark + query
        folder, _, last = (place if path else f"{place}/").rpartition("/")
        name = _VIA + hashlib.sha256(folder.encode()).hexdigest()[:16]
        with self._lock:
            self._elsewhere[name] = f"{folder}/"
        return f"{HERE}{name}/{last}{mark}{query}"

    def may_link_to(self, url: str) -> bool:
        """A page above the upstream's folder must not open up the rest of that server."""
        folder = urlsplit(url).path.rpartition("/")[0] + "/"
        top = urlsplit(self.kind.url).path
        return not (self.client.is_home(url) and top.startswith(folder) and top != folder)

    def url_of(self, key: Key) -> str:
        """What tells this upstream's copies from another's. Any token is masked: it is stored."""
        kind = self.rules.kind and f"{self.rules.kind}+"
        return kind + self.client.name + quote(key.path.removeprefix(self.folder))

    def gave(self, copy: Copy) -> bool:
        key = Key.parse(copy.asked)
        return key.path.startswith(self.folder) and copy.url == self.url_of(key)

    def consult(self, method: Callable[..., T], *arguments: object) -> T:
        """Calls the kind, which may choke on what an upstream has sent."""
        try:
            return method(*arguments)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            cause = ascii(str(error))[1:-1][:200]
            raise SourceError(f"{self.client.name} gives a malformed answer: {cause}") from None

    def ask(
        self,
        method: str,
        url: str,
        name: str,
        headers: Callable[[str], Mapping[str, str]],
        expected: Collection[int],
    ) -> Answer:
        """As `WebClient.follow`, signed in."""
        with self._lock:
            until, why = self._resting.get(url, (0.0, ""))
        if time.monotonic() < until:
            raise SourceError(why)
        follow = partial(self.client.follow, method, url, name, headers, expected)
        folder = url.partition("?")[0].rpartition("/")[0]
        with self._lock:
            challenge = self._challenges.get(folder)
        answer = follow(sent := self._authorization(challenge))
        challenge = answer.headers.get("WWW-Authenticate")
        if answer.status == 401 and challenge and self.client.is_home(answer.url):
            answer.close()
            with self._lock:
                self._challenges[folder] = challenge
            if (authorization := self._authorization(challenge, sent)) not in (None, sent):
                answer = follow(authorization)
        if answer.status not in expected:
            answer.close()
            raise self._failure(url, answer.failure())
        with self._lock:
            self._turned_away.clear()
        return answer

    def _failure(self, url: str, error: SourceError) -> SourceError:
        """`Busy` would stop all requests to the upstream, so one path alone never causes it."""
        if not isinstance(error, Busy):
            return error
        with self._lock:
            self._turned_away.add(url)
            if len(self._turned_away) >= _BUSY_PATHS:
                self._turned_away.pop()
                return error
            if error.after > _SHORT_REST:
                self._resting[url] = time.monotonic() + min(error.after, _LONGEST_REST), str(error)
                return SourceError(str(error))
        time.sleep(error.after)
        return Glitch(str(error))

    def _authorization(self, challenge: str | None, refused: str | None = None) -> str | None:
        with self._lock:
            token, until = self._tokens.get(challenge, (None, 0.0))
        if token != refused and (time.monotonic() < until):
            return token
        now = time.monotonic()
        if not (given := self.consult(self.kind.sign_in, self._login, challenge, self._get_token)):
            return None
        if not (given[0].isascii() and given[0].isprintable()):
            raise SourceError(f"{self.client.name} gives a malformed token")
        with self._lock:
            self._tokens[challenge] = given[0], now + given[1]
        return given[0]

    def _get_token(self, url: str) -> bytes:
        with closing(self.client.sign_in_at(url)) as answer:
            return b"".join(answer.parts(_TOKEN_BYTES))
