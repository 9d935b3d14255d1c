"""One exchange with an upstream about one path, and what follows for the origin's copy. Blocks."""

import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from urllib.parse import quote

from cachedaemon.host.units import format_size
from cachedaemon.protocol.on_demand import INDEX, FetchAnswer, Verdict, published_as
from cachedaemon_origin.on_demand.arrival import Incoming
from cachedaemon_origin.on_demand.copies import Copies, Copy
from cachedaemon_origin.on_demand.freshness import Freshness, why_private
from cachedaemon_origin.remote.store import Retries
from cachedaemon_origin.remote.web_client import GONE, REDIRECTS, Answer, TooLarge, WebClient
from cachedaemon_origin.stats import Counters

_REFUSING = (400, 401, 403, 405, 414, 451)
# Some servers send these with `Content-Encoding: gzip`, but clients want them still compressed.
_PACKED = (".gz", ".tgz", ".svgz")


class Server:
    """One upstream."""

    def __init__(self, folder: str, client: WebClient) -> None:
        self.folder, self.client = folder, client
        self.retries = Retries()

    def url_of(self, asked: str) -> str:
        """With any token masked, since it is stored."""
        return self.client.name + quote(asked.removeprefix(self.folder))

    def gave(self, copy: Copy) -> bool:
        return copy.asked.startswith(self.folder) and copy.url == self.url_of(copy.asked)


@dataclass(eq=False)
class Download:
    asked: str
    server: Server
    copies: Copies
    largest: int
    counters: Counters
    used_at: float = 0.0
    is_arriving: bool = False
    """The upstream has begun to send a new version."""
    is_private: bool = False

    def run(self) -> FetchAnswer:
        """Raises `SourceError` if the upstream fails, and the copy then stays as it was."""
        path = published_as(self.asked)
        copy = self.copies.get(path)
        once = bool(copy and copy.freshness.may_be_stale)
        answer = self.server.retries.run(lambda: self._attempt(copy), once)
        # `a/` and `a/index.html` share a copy, but a server may know only one of them.
        if answer.verdict.is_published or (copy and copy.asked != self.asked):
            return answer
        if self.is_private:
            self.copies.withdraw(path)
        elif self._is_deleted(answer, path, copy):
            self.copies.note_deleted(path)
        elif copy:  # A wrong password or URL must not make devices throw their files away.
            self.copies.drop(copy)
        return answer

    def _is_deleted(self, answer: FetchAnswer, path: str, copy: Copy | None) -> bool:
        if answer.verdict is Verdict.REFUSED or not self.copies.is_listed(path):
            return False
        if not copy and path.endswith(INDEX):  # It may have been fetched by its other name.
            return False
        # An upstream is believed once it has given something under the URL that it has now.
        return any(map(self.server.gave, self.copies.all()))

    def _attempt(self, copy: Copy | None) -> FetchAnswer:
        url, now = self.server.url_of(self.asked), time.time()
        conditions = copy.freshness.conditions if copy and copy.url == url else {}
        successes = (200, 304) if conditions else (200,)
        expected = (*successes, *REDIRECTS, *GONE, *_REFUSING)
        rest = self.asked.removeprefix(self.server.folder)
        self.counters.upstream_requests += 1
        with closing(self.server.client.ask("GET", rest, conditions, expected)) as answer:
            if answer.status in REDIRECTS:
                return FetchAnswer(Verdict.FOLDER)
            if answer.status in GONE:
                return FetchAnswer(Verdict.MISSING, "the upstream does not have it")
            if answer.status in _REFUSING:
                cause = f"the upstream refuses it, with status {answer.status}"
                return FetchAnswer(Verdict.REFUSED, cause)
            if reason := why_private(answer.headers):
                self.is_private = True
                return FetchAnswer(Verdict.REFUSED, f"it cannot be shared, since {reason}")
            if copy and answer.status == 304:
                copy.freshness = copy.freshness.renewed(copy.item.path, answer.headers, now)
                copy.unsaved = True
                return FetchAnswer(Verdict.CONFIRMED)
            return self._store(url, answer, now)

    def _store(self, url: str, answer: Answer, now: float) -> FetchAnswer:
        freshness = Freshness.of(published_as(self.asked), answer.headers, now)
        mtime = min(max(answer.date("Last-Modified"), 0) or int(now), (1 << 63) // 10**9)
        path, unpack = published_as(self.asked), not self.asked.endswith(_PACKED)
        incoming = Incoming(path, answer, self._ask_again, self._count, self.largest, mtime, unpack)
        self.is_arriving = True
        try:
            with self.copies.arrivals.receive(incoming) as body:
                self.copies.keep(self.asked, url, body, freshness, mtime, self.used_at)
        except TooLarge:
            mend = "raise the origin's --max-file-size or --source-cache"
            return FetchAnswer(Verdict.REFUSED, f"it is over {format_size(self.largest)}; {mend}")
        return FetchAnswer(Verdict.FETCHED)

    def _ask_again(self, headers: Mapping[str, str]) -> Answer:
        self.counters.upstream_requests += 1
        rest = self.asked.removeprefix(self.server.folder)
        return self.server.client.ask("GET", rest, headers, (200, 206))

    def _count(self, size: int) -> None:
        self.server.retries.check()
        self.counters.upstream_bytes += size
