"""Requests to one web server, below one folder's URL.

Every first URL is made here, from that base and a checked path. A redirect is followed only to the
same server or to a host that the operator has allowed, and the login goes to the same server only.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from urllib.parse import quote, unquote, urljoin
from urllib.request import getproxies_environment, proxy_bypass

import urllib3
from urllib3.util import Url, parse_url

from cachedaemon.errors import UserError
from cachedaemon.host.network.http_dates import parse_date
from cachedaemon.host.redaction import without_secrets
from cachedaemon_origin.remote import store
from cachedaemon_origin.remote.store import Busy, Glitch, failure_for
from cachedaemon_origin.source import SourceError
from cachedaemon_origin.upstreams import split_login

GONE = (404, 410)
REDIRECTS = (301, 302, 303, 307, 308)
_MOST_REDIRECTS = 10
_PORTS = {"http": 80, "https": 443}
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

    def read(self, size: int, unpack: bool) -> bytes:
        coding = self.headers.get("Content-Encoding", "").lower()
        if unpack and self.is_compressed and coding not in self.response.CONTENT_DECODERS:
            raise SourceError(f"{self.name} comes as {coding[:20]!a}; turn that off on the server")
        try:
            return self.response.read(size, decode_content=unpack)
        except urllib3.exceptions.HTTPError as error:
            text = f"{self.name} broke off: {_cause(error)}; check the network"
            is_silent = isinstance(error, urllib3.exceptions.TimeoutError)
            raise (Busy(text) if is_silent else Glitch(text)) from None

    def parts(self, limit: int, unpack: bool = True) -> Iterator[bytes]:
        """All of the body, or `TooLarge`."""
        size = 0
        while (self.length or 0) <= limit:
            if not (part := self.read(1 << 18, unpack)):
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

    def __init__(self, url: str, allowed_hosts: Iterable[str]) -> None:
        base, login = split_login(url)
        self._home, self._allowed = parse_url(base), tuple(allowed_hosts)
        self.name = without_secrets(self._home.url)
        """Its URL, fit for a message."""
        self._base = self._home.url
        self._login = urllib3.make_headers(basic_auth=login, basic_auth_encoding="utf-8")
        self._usual = urllib3.make_headers(accept_encoding="identity", user_agent="cachedaemon")
        proxies = getproxies_environment()
        self._direct = _pool(None)
        self._proxied = {s: _pool(proxies.get(s) or proxies.get("all")) for s in _PORTS}

    def close(self) -> None:
        for pool in (self._direct, *self._proxied.values()):
            pool.clear()

    def ask(
        self, method: str, path: str, headers: Mapping[str, str], expected: Iterable[int] = (200,)
    ) -> Answer:
        """Raises `SourceError` at any other status. If redirects are expected, the one that only
        adds a slash to the path is not followed."""
        url = asked = self._base + quote(path)
        name = self.name + quote(path)
        for _ in range(_MOST_REDIRECTS):
            answer = Answer(asked, url, name, self._send(method, url, name, headers))
            if answer.status not in REDIRECTS or "Location" not in answer.headers:
                if answer.status in expected and answer.status not in REDIRECTS:
                    return answer
                answer.close()
                raise answer.failure()
            answer.close()
            there = _redirected(answer)
            if answer.status in expected and _path(there) == f"{_path(parse_url(url))}/":
                return answer
            self._check(name, parse_url(url), there)
            url = there.url
        raise SourceError(f"{name} redirects without end; check the server")

    def _send(
        self, method: str, url: str, name: str, headers: Mapping[str, str]
    ) -> urllib3.BaseHTTPResponse:
        where = parse_url(url)
        pool = (
            self._direct if proxy_bypass(where.netloc or "") else self._proxied[where.scheme or ""]
        )
        headers = {**self._usual, **(self._login if self._is_home(where) else {}), **headers}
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

    def _check(self, name: str, here: Url, there: Url) -> None:
        if here.scheme == "https" and there.scheme == "http":
            raise SourceError(f"{name} redirects from HTTPS to HTTP; use another server")
        names = [f"{there.host}:{_port(there)}"]
        if _port(there) in _PORTS.values():
            names.append(str(there.host))
        allowed = any(fnmatchcase(n, a.replace("[", "[[]")) for n in names for a in self._allowed)
        if not allowed and not self._is_home(there):
            host = ascii(names[-1])[1:-1][:200]
            raise SourceError(f"{name} redirects to {host}; to follow, add --allow-host {host}")


def _pool(proxy: str | None) -> urllib3.PoolManager:
    size, timeout = 4 * store.CONNECTIONS, store.TIMEOUT_SECONDS
    if not proxy:
        return urllib3.PoolManager(maxsize=size, timeout=timeout, retries=False)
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


def _redirected(answer: Answer) -> Url:
    try:
        # Header text comes as Latin-1, whatever its bytes were.
        location = quote(answer.headers["Location"], "%/:?&=#@[]+,;!$'()*", "latin-1")
        url = parse_url(urljoin(answer.url, location))
        if url.scheme in _PORTS and url.host:
            return url._replace(auth=None, fragment=None)
    except ValueError:
        pass
    raise SourceError(f"{answer.name} redirects to no web address; check the server")


def _path(url: Url) -> str:
    return unquote(url.path or "")


def _port(url: Url) -> int:
    return url.port or _PORTS[url.scheme or ""]


def _cause(error: BaseException) -> str:
    while inner := error.__cause__ or error.__context__:
        error = inner
    return ascii(getattr(error, "strerror", None) or str(error))[1:-1][:200]
