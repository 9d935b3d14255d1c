"""A catalog on a web server that lists its folders. A file's stamp is its size, and its ETag or
else its Last-Modified.

Every URL is made here, from the base and a checked path. No link or redirect is followed as it
stands, so neither requests nor credentials go anywhere else.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from email.utils import parsedate_to_datetime
from functools import partial
from typing import TypeVar
from urllib.parse import quote, unquote, urlsplit

import urllib3
from urllib3 import BaseHTTPResponse as Response

from cachedaemon.errors import UserError
from cachedaemon.protocol.limits import MAX_FILES, MAX_MANIFEST_BYTES
from cachedaemon.protocol.manifest import path_fault
from cachedaemon_origin.remote import store
from cachedaemon_origin.remote.autoindex import Row, parse_index
from cachedaemon_origin.remote.cached import cached
from cachedaemon_origin.remote.ranges import range_header, span_of
from cachedaemon_origin.remote.store import Body, Busy, Glitch, Retries, failure_for
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.source import Changed, Item, Listing, Source, SourceError, Unavailable

T = TypeVar("T")

_FRESH = {"Cache-Control": "no-cache"}
_GONE = (404, 410)
_PATHS_AT_ONCE = 1000
_MENDS = {
    401: "check the user and password in --catalog",
    403: "check the server's access rules, and that autoindex is on",
    404: "check --catalog",
    **dict.fromkeys((301, 302, 303, 307, 308), "give --catalog the address that it redirects to"),
}


@contextmanager
def open_web(settings: OriginSettings, selection: Selection) -> Iterator[Source]:
    server = WebServer(str(settings.catalog), settings.settle, selection)
    with closing(server), cached(server, settings) as source:
        yield source


class WebServer:
    def __init__(self, url: str, settle: float, selection: Selection) -> None:
        self.name, login = _split(url)
        self._settle, self._selection = settle, selection
        self._headers = urllib3.make_headers(
            accept_encoding="identity",
            user_agent="cachedaemon",
            basic_auth=login,
            basic_auth_encoding="utf-8",
        )
        self._pool = urllib3.PoolManager(
            maxsize=4 * store.CONNECTIONS, timeout=store.TIMEOUT_SECONDS, retries=False
        )
        self._known: dict[str, tuple[Row, Item]] = {}
        """Files that need no HEAD request while their rows stay the same."""

    def close(self) -> None:
        self._pool.clear()

    def list(self, retries: Retries) -> Listing:
        listing = Listing()
        rows = _files(self._index, self._selection, retries, listing)
        self._known = known = {p: k for p, k in self._known.copy().items() if rows.get(p) == k[0]}
        listing.items = [item for _, item in known.copy().values()]
        unknown = rows.keys() - {item.path for item in listing.items}
        for path, (item, age) in _ask_all(self._describe, sorted(unknown), retries, listing):
            # Stamps count in seconds, so a younger file could change and keep its stamp.
            if 0 <= age < self._settle:
                listing.unsettled[path] = item.size
                continue
            listing.items.append(item)
            if rows[path].summary:
                known[path] = rows[path], item
        return listing

    def get(self, item: Item, start: int, stop: int) -> Body:
        headers, validator = {"Range": range_header(start, stop)}, item.stamp.partition(" ")[2]
        if validator.startswith('"'):  # A weak ETag never matches.
            headers["If-Match"] = validator
        response = self._ask("GET", item.path, headers, (200, 206, 412, 416, *_GONE))
        try:
            return self._body(item, (start, stop), response)
        except SourceError:
            _finish(response)
            self._known.pop(item.path, None)
            raise

    def load(self, path: str) -> bytes | None:
        response = self._ask("GET", path, _FRESH, (200, *_GONE))
        data = self._read_all(path, response)
        return None if response.status in _GONE else data

    def save(self, path: str, data: bytes) -> None:
        raise self._read_only()

    def delete(self, path: str) -> None:
        raise self._read_only()

    def _read_only(self) -> SourceError:
        return SourceError(f"{self.name} is read-only; publish to the folder or bucket behind it")

    def _index(self, folder: str) -> "_Rows":
        page = self._read_all(folder, self._ask("GET", folder, _FRESH))
        if (rows := parse_index(page, self.name + quote(folder))) is None:
            mend = "turn autoindex on there, and serve no index page"
            raise SourceError(f"{self.name}{quote(folder)} is not a whole list of files; {mend}")
        return rows

    def _describe(self, path: str) -> tuple[Item, float]:
        """Also gives the file's age by the server's clock, or -1."""
        response, url = self._ask("HEAD", path, _FRESH), self.name + quote(path)
        self._read_all(path, response)
        if _is_compressed(response):
            raise SourceError(f"{url} comes compressed, unasked; turn that off on the server")
        size = _length(response)
        if size is None or not (stamp := _stamp(size, response)):
            mend = "have the server send Content-Length, and ETag or Last-Modified"
            raise SourceError(f"there is no telling when {url} changes; {mend}")
        modified, now = _time(response, "Last-Modified"), _time(response, "Date")
        return Item(path, size, modified * 10**9, stamp), now - modified if now and modified else -1

    def _body(self, item: Item, asked: tuple[int, int], response: Response) -> Body:
        stamp = _stamp(item.size, response)
        if response.status >= 400 or _strong(item.stamp) not in ("", _strong(stamp)):
            raise Changed(f"{item.path!r} has changed, or is gone")
        part = response.headers.get("Content-Range", "") if response.status == 206 else None
        length = _length(response)
        # A bucket gives a Content-Encoding to an object that was compressed before it was stored.
        as_stored = not item.stamp and (part is not None or length == item.size)
        if decode := _is_compressed(response) and not as_stored:
            if part is not None:
                mend = "turn that off on the server"
                raise SourceError(f"a range of {item.path!r} comes compressed, unasked; {mend}")
            length = None
        return Body(
            *span_of(item, asked, part, length),
            stamp=item.stamp or stamp,
            read=partial(self._read, item.path, response, decode),
            close=partial(_finish, response),
        )

    def _ask(
        self, method: str, path: str, headers: dict[str, str], expected: tuple[int, ...] = (200,)
    ) -> Response:
        url = self.name + quote(path)
        try:
            response = self._pool.request(
                method, url, headers=self._headers | headers, preload_content=False, redirect=False
            )
        except urllib3.exceptions.HTTPError as error:
            mend = "check the server and the network"
            raise Busy(f"cannot reach {url}: {_cause(error)}; {mend}") from None
        if (status := response.status) not in expected:
            _finish(response)
            text = f"{url} answers with status {status}; {_MENDS.get(status, 'check the server')}"
            raise failure_for(status, text, response.headers.get("Retry-After", ""))
        return response

    def _read(self, path: str, response: Response, decode: bool, size: int) -> bytes:
        try:
            return response.read(size, decode_content=decode)
        except urllib3.exceptions.HTTPError as error:
            text = f"{self.name}{quote(path)} broke off: {_cause(error)}; check the network"
            is_silent = isinstance(error, urllib3.exceptions.TimeoutError)
            raise (Busy(text) if is_silent else Glitch(text)) from None

    def _read_all(self, path: str, response: Response) -> bytes:
        data = bytearray()
        try:
            while part := self._read(path, response, True, 1 << 20):
                data += part
                if len(data) > MAX_MANIFEST_BYTES:
                    raise SourceError(f"{self.name}{quote(path)} never ends; check the server")
        finally:
            _finish(response)
        return bytes(data)


_Rows = list[Row]


def _files(
    index: Callable[[str], _Rows], selection: Selection, retries: Retries, listing: Listing
) -> dict[str, Row]:
    """Walks all folders, a level at a time."""
    files: dict[str, Row] = {}
    level, folder_count = [("", retries.run(partial(index, "")))], 0
    while level:
        folders = []
        for path, row in ((folder + row.name, row) for folder, rows in level for row in rows):
            if selection.rules_out(path) if row.is_folder else not selection.accepts(path):
                continue
            if fault := path_fault(path):
                listing.notes.append(f"{path[:300]!r} {fault}")
            elif row.is_folder:
                folders.append(f"{path}/")
            else:
                files[path] = row
        folder_count += len(folders)
        if max(len(files), folder_count) > MAX_FILES:
            raise SourceError(f"the catalog has over {MAX_FILES} files; --exclude some")
        level = list(_ask_all(index, folders, retries, listing))
    return files


def _ask_all(
    ask: Callable[[str], T], paths: list[str], retries: Retries, listing: Listing
) -> Iterator[tuple[str, T]]:
    """The answer for each path. One that fails by itself is marked as unreadable."""
    with ThreadPoolExecutor(store.CONNECTIONS, "list") as pool:
        for at in range(0, len(paths), _PATHS_AT_ONCE):
            some = paths[at : at + _PATHS_AT_ONCE]
            for path, answer in [(p, pool.submit(retries.run, partial(ask, p))) for p in some]:
                try:
                    yield path, answer.result()
                except Unavailable:
                    pool.shutdown(cancel_futures=True)
                    raise
                except SourceError as error:
                    listing.unreadable.add(path.removesuffix("/"))
                    listing.notes.append(str(error))


def _split(url: str) -> tuple[str, str | None]:
    """The base URL, and any `user:password`. No error quotes the URL, which may hold either."""
    try:
        parts = urlsplit(url)
        if not parts.hostname or parts.port == 0 or parts.query or parts.fragment:
            raise ValueError
        login, _, host = parts.netloc.rpartition("@")
        base = urllib3.util.parse_url(f"{parts.scheme}://{host}{parts.path.rstrip('/')}/").url
        if "@" in base:
            raise ValueError
        user, _, password = login.partition(":")
        return base, f"{unquote(user)}:{unquote(password)}" if login else None
    except ValueError:
        raise UserError(
            "--catalog is not a folder's URL; write https://[USER:PASSWORD@]HOST/FOLDER/,"
            " with no query, and percent-encode any @ / ? or # in a password or a name"
        ) from None


def _finish(response: Response) -> None:
    """A connection is used again only if its answer was read to the end."""
    response.close()
    response.release_conn()


def _stamp(size: int, response: Response) -> str:
    validator = response.headers.get("ETag") or response.headers.get("Last-Modified")
    return f"{size} {validator}" if validator else ""


def _strong(stamp: str) -> str:
    """A server that compresses a file marks its ETag as weak."""
    return stamp.replace(' W/"', ' "', 1)


def _is_compressed(response: Response) -> bool:
    return response.headers.get("Content-Encoding", "").lower() not in ("", "identity")


def _length(response: Response) -> int | None:
    text = response.headers.get("Content-Length", "")
    return int(text) if text.isdecimal() and len(text) < 20 else None


def _time(response: Response, header: str) -> int:
    try:
        return int(parsedate_to_datetime(response.headers.get(header, "")).timestamp())
    except (ValueError, OverflowError):
        return 0


def _cause(error: BaseException) -> str:
    while inner := error.__cause__ or error.__context__:
        error = inner
    return ascii(getattr(error, "strerror", None) or str(error))[1:-1][:200]
