"""A catalog on a web server that lists its folders. A file's stamp is its size, and its ETag or
else its Last-Modified."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from typing import TypeVar

from cachedaemon.protocol.limits import MAX_FILE_BYTES, MAX_FILES, MAX_MANIFEST_BYTES
from cachedaemon.protocol.manifest import path_fault
from cachedaemon_origin.remote import store
from cachedaemon_origin.remote.autoindex import IndexRow, parse_index
from cachedaemon_origin.remote.cached import cached
from cachedaemon_origin.remote.ranges import range_header, span_of
from cachedaemon_origin.remote.store import Body, Busy, Glitch, Retries
from cachedaemon_origin.remote.web_client import GONE, Answer, WebClient
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.source import Changed, Item, Listing, Source, SourceError, Unavailable

T = TypeVar("T")

_FRESH = {"Cache-Control": "no-cache"}
# Caddy gives exact sizes and times only as JSON, and only to those who ask for it.
_LIST = _FRESH | {"Accept": "application/json, text/html, */*;q=0.1"}
# An address that is signed for GET refuses HEAD, and some servers do not know it.
_NO_HEAD = (403, 405, 501)
_PATHS_AT_ONCE = 1000


@contextmanager
def open_web(settings: OriginSettings, selection: Selection) -> Iterator[Source]:
    with (
        closing(WebClient(str(settings.catalog), settings.allow_host)) as client,
        cached(WebServer(client, settings.settle, selection), settings) as source,
    ):
        yield source


def refuses_listing(settings: OriginSettings) -> bool:
    """False too if the server cannot be reached just now."""
    with closing(WebClient(str(settings.catalog), settings.allow_host)) as client:
        try:
            _index(client, "")
        except SourceError as error:
            return not isinstance(error, Busy | Glitch)
    return False


class WebServer:
    def __init__(self, client: WebClient, settle: float, selection: Selection) -> None:
        self.name = client.name
        self._client, self._settle, self._selection = client, settle, selection
        self._known: dict[str, tuple[IndexRow, Item]] = {}
        """Files that need no HEAD request while their rows stay the same."""
        self._counted: dict[str, tuple[str, int]] = {}
        """The validator and size of each file that had to be read to be measured."""

    def list(self, retries: Retries) -> Listing:
        listing = Listing()
        rows = _files(partial(_index, self._client), self._selection, retries, listing)
        self._known = known = {p: k for p, k in self._known.copy().items() if rows.get(p) == k[0]}
        self._counted = {path: count for path, count in self._counted.items() if path in rows}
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
        answer = self._client.ask("GET", item.path, headers, (200, 206, 412, 416, *GONE))
        try:
            return _body(item, (start, stop), answer)
        except SourceError:
            answer.close()
            self._known.pop(item.path, None)
            raise

    def load(self, path: str) -> bytes | None:
        with closing(self._client.ask("GET", path, _FRESH, (200, *GONE))) as answer:
            data = b"".join(answer.parts(MAX_MANIFEST_BYTES))
        return None if answer.status in GONE else data

    def save(self, path: str, data: bytes) -> None:
        raise self._read_only()

    def delete(self, path: str) -> None:
        raise self._read_only()

    def _read_only(self) -> SourceError:
        return SourceError(f"{self.name} is read-only; publish to the folder or bucket behind it")

    def _describe(self, path: str) -> tuple[Item, float]:
        """Also gives the file's age by the server's clock, or -1."""
        with closing(self._client.ask("HEAD", path, _FRESH, (200, *_NO_HEAD))) as answer:
            size = self._size(path, answer)
        if size is None:
            with closing(self._client.ask("GET", path, _FRESH)) as answer:
                if (size := self._size(path, answer)) is None:
                    size = sum(map(len, answer.parts(MAX_FILE_BYTES)))
                    self._counted[path] = _validator(answer), size
        modified, now = answer.date("Last-Modified"), answer.date("Date")
        item = Item(path, size, modified * 10**9, _stamp(size, answer))
        return item, now - modified if now and modified else -1

    def _size(self, path: str, answer: Answer) -> int | None:
        if answer.status != 200:
            return None
        if not _validator(answer):
            mend = "have the server send ETag or Last-Modified, or use --on-demand"
            raise SourceError(f"there is no telling when {answer.name} changes; {mend}")
        validator, size = self._counted.get(path, ("", None))
        if validator == _validator(answer):
            return size
        return None if answer.is_compressed else answer.length


def _body(item: Item, asked: tuple[int, int], answer: Answer) -> Body:
    stamp = _stamp(item.size, answer)
    if answer.status >= 400 or _strong(item.stamp) not in ("", _strong(stamp)):
        raise Changed(f"{item.path!r} has changed, or is gone")
    part = answer.headers.get("Content-Range", "") if answer.status == 206 else None
    length = answer.length
    # A bucket gives a Content-Encoding to an object that was compressed before it was stored.
    as_stored = not item.stamp and (part is not None or length == item.size)
    if unpack := answer.is_compressed and not as_stored:
        if part is not None:
            mend = "turn that off on the server"
            raise SourceError(f"a range of {item.path!r} comes compressed, unasked; {mend}")
        length = None
    return Body(
        *span_of(item, asked, part, length),
        stamp=item.stamp or stamp,
        read=partial(answer.read, unpack=unpack),
        close=answer.close,
    )


_Rows = list[IndexRow]


def _index(client: WebClient, folder: str) -> "_Rows":
    with closing(client.ask("GET", folder, _LIST)) as answer:
        page = b"".join(answer.parts(MAX_MANIFEST_BYTES))
    # A server that sends every visitor to its front page must not pass that off as this folder.
    is_above = answer.asked != answer.url and answer.asked.startswith(answer.url)
    if is_above or (rows := parse_index(page, answer.url)) is None:
        mend = "turn autoindex on there and serve no index page, or use --on-demand"
        raise SourceError(f"{answer.name} is not a whole list of files; {mend}")
    return rows


def _files(
    index: Callable[[str], _Rows], selection: Selection, retries: Retries, listing: Listing
) -> dict[str, IndexRow]:
    """Walks all folders, a level at a time."""
    files: dict[str, IndexRow] = {}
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


def _validator(answer: Answer) -> str:
    return answer.headers.get("ETag") or answer.headers.get("Last-Modified", "")


def _stamp(size: int, answer: Answer) -> str:
    return _validator(answer) and f"{size} {_validator(answer)}"


def _strong(stamp: str) -> str:
    """A server that compresses a file marks its ETag as weak."""
    return stamp.replace(' W/"', ' "', 1)
