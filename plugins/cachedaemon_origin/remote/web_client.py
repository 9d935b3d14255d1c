"""Requests to one web server, below one folder's URL.

A link or a redirect is followed only to the same server or to a host that is allowed, and the login
goes to the same server only. A host that the operator has not named must have a public address.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from urllib.parse import quote, unquote, urljoin
from urllib.request import getproxies_environment, proxy_bypass

import urllib3
from urllib3.util import Url, parse_url

from cachedaemon.errors import UserError
from cachedaemon.host.network.http_dates import parse_date
from cachedaemon.host.redaction import without_secrets
from cachedaemon_origin.remote import store
from cachedaemon_origin.remote.connections import SPELLED, direct_pool, public_addresses
from cachedaemon_origin.remote.store import Busy, Glitch, failure_for
from cachedaemon_origin.source import SourceError
from cachedaemon_origin.upstreams import split_login

GONE = (404, 410)
REDIRECTS = (301, 302, 303, 307, 308)
_MOST_REDIRECTS = 10
_PORTS = {"http": 80, "https": 443}
_TARGET = re.compile(r"https?://[^/?#\\]+(/[!\"$-~]*)")
_MENDS = {
    401: "check the user and password in its URL",
    403: "check the server's access rules, and that it lists its folders",
    404: "check --catalog",
    407: "check the user and password in the proxy variables",
}


@dataclass
class Answer:
    """Whoever gets one closes it."""

    asked: str
    url: str
    """Where the redirects ended."""
    name: str
    """What was asked for. Unlike the others, which may hold a token, it is fit for a message."""
    response: urllib3.BaseHTTPResponse
    redirects: tuple["Answer", ...] = ()
    """Those that led here."""

    @property
    def hops(self) -> list[Mapping[str, str]]:
        return [each.headers for each in (*self.redirects, self)]

    @property
    def status(self) -> int:
        return self.response.status

    @property
    def headers(self) -> Mapping[str, str]:
        return self.response.headers

    @property
    def length(self) -> int | None:
        text = self.headers.get("Content-Length", "")
        known = text.isdecimal() and len(text) < 20 and "Transfer-Encoding" not in self.headers
        return int(text) if known else None

    @property
    def is_compressed(self) -> bool:
        return self.headers.get("Content-Encoding", "").lower() not in ("", "identity")

    def date(self, header: str) -> int:
        """0 if there is none."""
        return parse_date(self.headers.get(header, "")) or 0

    def read(self, size: int, unpack: bool, eager: bool = False) -> bytes:
        """With `eager`, it gives what has come as soon as there is any."""
        coding = self.headers.get("Content-Encoding", "").lower()
        if unpack and self.is_compressed and coding not in self.response.CONTENT_DECODERS:
            raise SourceError(f"{self.name} comes as {coding[:20]!a}; turn that off on the server")
        try:
            read = self.response.read1 if eager else self.response.read
            return read(size, decode_content=unpack)
        except urllib3.exceptions.HTTPError as error:
            text = f"{self.name} broke off: {_cause(error)}; check the network"
            is_silent = isinstance(error, urllib3.exceptions.TimeoutError)
            raise (Busy(text) if is_silent else Glitch(text)) from None

    def parts(self, limit: int, unpack: bool = True) -> Iterator[bytes]:
        """All of the body, or `TooLarge`."""
        size = 0
        while (self.length or 0) <= limit:
            if not (part := self.read(1 << 18, unpack, eager=True)):
                return
            if (size := size + len(part)) > limit:
                break
            yield part
        raise TooLarge(f"{self.name} is over {limit:,} bytes long")

    def failure(self) -> SourceError:
        mend = _MENDS.get(self.status, "check the server")
        text = f"{self.name} answers with status {self.status}; {mend}"
        after, date = (self.headers.get(name, "") for name in ("Retry-After", "Date"))
        return failure_for(self.status, text, after, date)

    def close(self) -> None:
        """A connection is used again only if its answer was read to the end."""
        if self.response.length_remaining == 0:
            self.response.drain_conn()
        self.response.close()
        self.response.release_conn()


class TooLarge(SourceError):
    pass


class WebClient:
    """Safe to use from any thread."""

    def __init__(
        self, url: str, allowed_hosts: Iterable[str], public_hosts: Iterable[str] = ()
    ) -> None:
        """`public_hosts` are allowed too, but not at an address in a private network."""
        base, login = split_login(url)
        self._home, self._allowed = parse_url(base), tuple(allowed_hosts)
        self._public = tuple(public_hosts)
        self.name = without_secrets(self._home.url)
        """Its URL, fit for a message."""
        self._base = self._home.url
        self._login = urllib3.make_headers(basic_auth=login, basic_auth_encoding="utf-8")
        self._usual = urllib3.make_headers(accept_encoding="identity", user_agent="cachedaemon")
        proxies = getproxies_environment()
        self._direct, self._guarded = _pool(None), _pool(None, is_public_only=True)
        self._bypasses = lru_cache(256)(proxy_bypass)
        self._proxied = {s: _pool(proxies.get(s) or proxies.get("all")) for s in _PORTS}

    def close(self) -> None:
        for pool in (self._direct, self._guarded, *self._proxied.values()):
            pool.clear()

    def ask(
        self, method: str, path: str, headers: Mapping[str, str], expected: Iterable[int] = (200,)
    ) -> Answer:
        """Raises `SourceError` at any other status. If redirects are expected, the one that only
        adds a slash to the path is not followed."""
        url, name, expected = self._base + quote(path), self.name + quote(path), tuple(expected)
        answer = self.follow(method, url, name, lambda _: headers, expected)
        if answer.status in expected and (answer.status not in REDIRECTS or _leads_on(answer)):
            return answer
        answer.close()
        raise answer.failure()

    def follow(
        self,
        method: str,
        url: str,
        name: str,
        headers: Callable[[str], Mapping[str, str]],
        expected: Collection[int],
        authorization: str | None = None,
    ) -> Answer:
        """The answer at the end of the redirects, whatever its status. `headers` gives those for
        each URL on the way. `authorization` stands in for the login."""
        login = {"authorization": authorization} if authorization else self._login
        asked, redirects, here = url, tuple[Answer, ...](), None
        for _ in range(_MOST_REDIRECTS):
            there = _parsed(url, name)
            self._check(name, here, there)
            sent = {**(login if self._is_home(there) else {}), **headers(url)}
            answer = Answer(asked, url, name, self._send(method, url, there, name, sent), redirects)
            if not _leads_on(answer):
                return answer
            answer.close()
            here, redirects, url = there, (*redirects, answer), _redirected(answer)
            if answer.status in expected and _adds_slash(parse_url(asked), _parsed(url, name)):
                return answer
        raise SourceError(f"{name} redirects without end; check the server")

    def sign_in_at(self, url: str) -> Answer:
        """Shows the login to the service that the server itself has named, and to no other."""
        name = f"the sign-in for {self.name}"
        self._check(name, self._home, _parsed(url, name))
        answer = self.follow("GET", url, name, lambda at: self._login if at == url else {}, ())
        if answer.status != 200:
            answer.close()
            raise answer.failure()
        return answer

    def is_home(self, url: str) -> bool:
        return self._is_home(parse_url(url))

    def _send(
        self, method: str, url: str, where: Url, name: str, headers: Mapping[str, str]
    ) -> urllib3.BaseHTTPResponse:
        headers = {**self._usual, **headers}
        is_named = self._is_home(where) or _is_among(where, self._allowed)
        pool = self._proxied[where.scheme or ""]
        if not isinstance(pool, urllib3.ProxyManager) or self._bypasses(where.netloc or ""):
            pool = self._direct if is_named else self._guarded
            if spelled := _TARGET.fullmatch(url):
                headers[SPELLED] = spelled[1]
        elif not is_named:
            with suppress(OSError):  # Behind a proxy, only the proxy may be able to look names up.
                public_addresses(where.host or "", _port(where))
        try:
            return pool.request(method, url, headers=headers, preload_content=False, redirect=False)
        except urllib3.exceptions.HTTPError as error:
            what = "the proxy" if isinstance(pool, urllib3.ProxyManager) else "the server"
            raise Busy(
                f"cannot reach {name}: {_cause(error)}; check {what} and the network"
            ) from None

    def _is_home(self, url: Url) -> bool:
        home = self._home
        same = (url.scheme, _port(url)) == (home.scheme, _port(home))
        secured = (_port(home), url.scheme, _port(url)) == (80, "https", 443)
        return url.host == home.host and (same or secured)

    def _check(self, name: str, here: Url | None, there: Url) -> None:
        if here and here.scheme == "https" and there.scheme == "http":
            raise SourceError(f"{name} redirects from HTTPS to HTTP; use another server")
        if not self._is_home(there) and not _is_among(there, (*self._allowed, *self._public)):
            host, verb = ascii(_names(there)[-1])[1:-1][:200], "redirects" if here else "leads"
            raise SourceError(f"{name} {verb} to {host}; to follow, add --allow-host {host}")


def _names(url: Url) -> list[str]:
    with_port = f"{url.host}:{_port(url)}"
    return [with_port, str(url.host)] if _port(url) in _PORTS.values() else [with_port]


def _is_among(url: Url, hosts: Collection[str]) -> bool:
    return any(fnmatchcase(n, host.replace("[", "[[]")) for n in _names(url) for host in hosts)


def _pool(proxy: str | None, is_public_only: bool = False) -> urllib3.PoolManager:
    size, timeout = 8 * store.CONNECTIONS, store.TIMEOUT_SECONDS
    if not proxy:
        return direct_pool(is_public_only, maxsize=size, timeout=timeout, retries=False)
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    try:
        url = parse_url(proxy)
        login = url.auth and unquote(url.auth)
        return urllib3.ProxyManager(
            url._replace(auth=None).url,
            proxy_headers=urllib3.make_headers(proxy_basic_auth=login),
            maxsize=size,
            timeout=timeout,
            retries=False,
        )
    except ValueError:
        raise UserError(
            f"cannot use the proxy {without_secrets(proxy)}; "
            "set the proxy variables to http://HOST:PORT, or unset them"
        ) from None


def _leads_on(answer: Answer) -> bool:
    return answer.status in REDIRECTS and "Location" in answer.headers


def _redirected(answer: Answer) -> str:
    try:
        # Header text comes as Latin-1, whatever its bytes were.
        location = quote(answer.headers["Location"], "%/:?&=#@[]+,;!$'()*", "latin-1")
        return urljoin(answer.url, location).partition("#")[0]
    except ValueError:
        raise SourceError(f"{answer.name} redirects to no web address; check the server") from None


def _parsed(url: str, name: str) -> Url:
    with suppress(ValueError):
        if (parsed := parse_url(url)).scheme in _PORTS and parsed.host:
            return parsed
    raise SourceError(f"{name} redirects to no web address; check the server")


def _adds_slash(here: Url, there: Url) -> bool:
    return unquote(there.path or "") == unquote(here.path or "") + "/"


def _port(url: Url) -> int:
    return url.port or _PORTS[url.scheme or ""]


def _cause(error: BaseException) -> str:
    while inner := error.__cause__ or error.__context__:
        error = inner
    return ascii(getattr(error, "strerror", None) or str(error))[1:-1][:200]
