"""One exchange with an upstream about one path, and what follows for the origin's copy. Blocks."""

import json
import re
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

from cachedaemon.host.units import format_size
from cachedaemon.protocol.keys import HERE, HERE_COUNT, INDEX, Key
from cachedaemon.protocol.media_types import type_headers
from cachedaemon.protocol.on_demand import FetchAnswer, Verdict
from cachedaemon_origin.kinds.plain import Lookup, Moved
from cachedaemon_origin.on_demand import redirects
from cachedaemon_origin.on_demand.arrival import Incoming
from cachedaemon_origin.on_demand.companions import parts_of
from cachedaemon_origin.on_demand.copies import Copies, Copy
from cachedaemon_origin.on_demand.freshness import (
    COMPARED,
    FOR_CLIENTS,
    IMMUTABLE,
    LONGEST,
    SOURCE,
    Freshness,
    stated_lifetime,
    why_private,
)
from cachedaemon_origin.on_demand.indexes import is_index
from cachedaemon_origin.on_demand.server import Server
from cachedaemon_origin.remote.web_client import GONE, REDIRECTS, Answer, TooLarge
from cachedaemon_origin.source import SourceError
from cachedaemon_origin.stats import Counters

_REFUSING = (400, 401, 403, 405, 414, 451)
# Some servers send these with `Content-Encoding: gzip`, but clients want them still compressed.
_PACKED = (".gz", ".tgz", ".svgz")
_DOCUMENT_BYTES, _LARGE_BYTES = 128 << 20, 4 << 20
# How long a 404 or a refusal stands. A live stream's next segment is about to appear.
DENIAL_SECONDS, _SEGMENT_DENIAL_SECONDS = 15.0, 0.5
_HEADER = re.compile(r"[\w-]{1,100}: [ -~]{0,2000}", re.ASCII)
_NOT_PASSED_ON = ("content-length", "transfer-encoding", "connection", "set-cookie")


class Postponed(Exception):
    """The file is large, and must wait for a turn among the large ones."""


@dataclass(eq=False)
class Download:
    key: Key
    server: Server
    copies: Copies
    largest: int
    counters: Counters
    used_at: float = 0.0
    max_age: int | None = None
    no_cache: bool = False
    is_guess: bool = True
    """No client has asked for it."""
    is_arriving: bool = False
    """The upstream has begun to send a new version."""
    is_private: bool = False
    may_be_large: Callable[[], bool] = lambda: True
    started_at: float | None = None
    """None but while it is dealing with the upstream."""
    denial_seconds: float = DENIAL_SECONDS
    earlier_parts: Mapping[str, str] = field(default_factory=dict)
    """Those of the index that it has replaced."""
    askers: int = 0
    new_body: bytes = b""
    """What it has fetched, if that is tiny and new to the catalog."""
    _lookup: Lookup = field(init=False)

    @property
    def asked(self) -> str:
        return self.key.text

    @property
    def silence(self) -> float:
        """For how long the upstream has given no answer. Time in our own queue does not count."""
        started_at = self.started_at
        return 0.0 if started_at is None or self.is_arriving else time.monotonic() - started_at

    @property
    def note(self) -> str:
        return self.key.note_in(self.server.folder)

    def run(self) -> FetchAnswer:
        """Raises `SourceError` if the upstream fails, and the copy then stays as it was."""
        path, lookup = self.key.listed_as, self.server.locate(self.key)
        if lookup is None:
            return FetchAnswer(Verdict.MISSING, "this kind of upstream has no such path")
        if isinstance(lookup, Moved):
            headers = _fit_to_send({"Location": HERE + lookup.path})
            self._keep_note(headers)
            return FetchAnswer(
                Verdict.MISSING, f"it is at {lookup.path[:400]}", headers=tuple(headers.items())
            )
        self._lookup, copy = lookup, self.copies.get(path)
        once = bool(copy and copy.freshness.may_be_stale)
        answer = self.server.retries.run(lambda: self._attempt(copy), once)
        if answer.verdict.is_published and self.copies.is_listed(self.note):
            self.copies.withdraw(self.note)
        # `a/` and `a/index.html` share a copy, as spellings do, but a server may know only one.
        if answer.verdict.is_published or (copy and copy.asked != self.asked):
            return answer
        if self.is_private:
            self.copies.withdraw(path)
        elif self._is_deleted(answer, path, copy):
            self.copies.note_deleted(path)
        elif copy:  # A wrong password or URL must not make devices throw their files away.
            self.copies.drop(copy)
        # Package tools try one name after another, and go on only after a 404.
        is_tried = self.server.rules.kind or is_index(self.key.path)
        if answer.verdict is Verdict.MISSING and is_tried and not self.is_guess:
            self._keep_note(dict(answer.headers))
        return answer

    def _is_deleted(self, answer: FetchAnswer, path: str, copy: Copy | None) -> bool:
        if answer.verdict is Verdict.REFUSED or not self.copies.is_listed(path):
            return False
        if not copy and path.endswith(INDEX):  # It may have been fetched by its other name.
            return False
        # An upstream is believed once it has given something under the URL that it has now.
        return any(map(self.server.gave, self.copies.all()))

    def _keep_note(self, headers: Mapping[str, str]) -> None:
        """Lists an answer that has no file, so that devices can give it while we are away."""
        old, now = self.copies.get(self.note), time.time()
        if not old or dict(old.freshness.for_clients) != headers:
            freshness = Freshness.of(self.note, {FOR_CLIENTS: json.dumps(headers)}, now)
            with self.copies.arrivals.nothing() as body:
                self.copies.keep(self.note, "", body, freshness, int(now), 0)

    def _attempt(self, copy: Copy | None) -> FetchAnswer:
        url, now = self.server.url_of(self.key), time.time()
        copy = copy if copy and copy.url == url else None
        if copy and self._is_unchanged(copy, now):
            return FetchAnswer(Verdict.CONFIRMED)
        folders = () if self.server.rules.kind else REDIRECTS
        expected = (200, *folders, *GONE, *_REFUSING, *([304] if copy else []))
        with closing(self._ask("GET", {}, expected, copy)) as answer:
            if answer.status in REDIRECTS and "Location" in answer.headers:
                return FetchAnswer(Verdict.FOLDER)
            if answer.status not in (200, 304):
                return self._denial(answer)
            # What a kind fetches is for the whole site, even if it takes the operator's login.
            if not self.server.rules.kind and (reason := why_private(answer.headers)):
                self.is_private = True
                return FetchAnswer(Verdict.REFUSED, f"it cannot be shared, since {reason}")
            if copy and answer.status == 304:
                if not self._conditions(copy, answer.url):
                    raise answer.failure()
                self._renew(copy, answer, now)
                return FetchAnswer(Verdict.CONFIRMED)
            if (answer.length or 0) > _LARGE_BYTES and not self.may_be_large():
                raise Postponed
            self.earlier_parts = parts_of(self.copies, copy)
            return self._store(url, answer, now)

    def _is_unchanged(self, copy: Copy, now: float) -> bool:
        """By a HEAD request, which some upstreams do not count against their limits."""
        if not (known := copy.freshness.headers.get(COMPARED)):
            return False
        with closing(self._ask("HEAD", {}, (200, *GONE, *_REFUSING, 501))) as answer:
            if is_same := answer.status == 200 and self._compared(answer) == known:
                self._renew(copy, answer, now)
        return is_same

    def _compared(self, answer: Answer) -> str:
        name = self._lookup.compared or ""
        return next((hop[name] for hop in answer.hops if name in hop), "")

    def _renew(self, copy: Copy, answer: Answer, now: float) -> None:
        given = {n: text for n, text in copy.freshness.for_clients if n != "Location"}
        given |= self._from_kind(answer) | self._redirect(answer, given.get("Content-Type", ""))
        self.copies.renew(
            copy, copy.freshness.renewed(copy.item.path, self._facts(answer, given), now)
        )

    def _denial(self, answer: Answer) -> FetchAnswer:
        if answer.status in REDIRECTS:
            raise answer.failure()
        headers = tuple(self._from_kind(answer).items())
        if (stated := stated_lifetime(answer.headers, time.time())) is not None:
            self.denial_seconds = min(stated, DENIAL_SECONDS)
        if type_headers(self.key.path)["Content-Type"].startswith(("video/", "audio/")):
            self.denial_seconds = min(self.denial_seconds, _SEGMENT_DENIAL_SECONDS)
        if answer.status in GONE:
            return FetchAnswer(Verdict.MISSING, "the upstream does not have it", headers=headers)
        cause = f"the upstream refuses it, with status {answer.status}"
        return FetchAnswer(Verdict.REFUSED, cause, headers=headers)

    def _store(self, url: str, answer: Answer, now: float) -> FetchAnswer:
        server, path, is_document = self.server, self.key.listed_as, self._lookup.is_document
        digest = server.consult(server.kind.digest, server.asked(self.key), answer.hops)
        if not digest and redirects.is_notice(path, answer):
            raise SourceError(f"{answer.name} redirects to a web page; check the server")
        given = self._for_clients(answer)
        largest = min(self.largest, _DOCUMENT_BYTES) if is_document else self.largest
        mtime = min(max(answer.date("Last-Modified"), 0) or int(now), (1 << 63) // 10**9)
        incoming = Incoming(
            path,
            answer,
            self._ask_again,
            self._count,
            largest,
            mtime,
            unpack=not path.endswith(_PACKED),
            digest=digest,
            headers=given,
            may_stream="Location" not in given,
            rewrite=partial(self._rewrite, answer, given) if is_document else None,
        )
        self.is_arriving = True
        try:
            with self.copies.arrivals.receive(incoming) as body:
                freshness = Freshness.of(path, self._facts(answer, given), now)
                self.copies.keep(self.asked, url, body, freshness, mtime, self.used_at)
                self.new_body = body.tiny if body.is_new else b""
        except TooLarge:
            mend = "; raise the origin's --max-file-size or --source-cache"
            cause = f"it is over {format_size(largest)}{mend if largest == self.largest else ''}"
            return FetchAnswer(Verdict.REFUSED, cause)
        return FetchAnswer(Verdict.FETCHED)

    def _rewrite(self, answer: Answer, given: dict[str, str], body: bytes) -> bytes:
        """It adds the number of links to `given`."""
        server, media_type = self.server, answer.headers.get("Content-Type", "")
        asked, media_type = server.asked(self.key), media_type.partition(";")[0].strip().lower()
        body = server.consult(server.kind.rewrite, asked, answer.url, media_type, body)
        if links := body.count(HERE.encode()):
            given[HERE_COUNT] = str(links)
        return body

    def _for_clients(self, answer: Answer) -> dict[str, str]:
        """A type that every gateway would guess takes no room in the manifest."""
        given = _fit_to_send({"Content-Type": answer.headers.get("Content-Type", "")})
        given |= self._from_kind(answer) | self._redirect(answer, "")
        if given.get("Content-Type") == type_headers(self.key.listed_as)["Content-Type"]:
            del given["Content-Type"]
        return given

    def _from_kind(self, answer: Answer) -> dict[str, str]:
        server = self.server
        return _fit_to_send(
            server.consult(server.kind.headers, server.asked(self.key), answer.hops)
        )

    def _redirect(self, answer: Answer, known_type: str) -> dict[str, str]:
        """A client reads a page's links from where it found the page, so it must go there too."""
        server = self.server
        if server.rules.kind or not redirects.moves_links(answer, known_type):
            return {}
        return (
            _fit_to_send({"Location": server.link_to(answer.url)})
            if server.may_link_to(answer.url)
            else {}
        )

    def _facts(self, answer: Answer, given: Mapping[str, str]) -> Mapping[str, str]:
        """The answer's headers, and what else we keep of it."""
        facts = answer.response.headers.copy()
        facts[FOR_CLIENTS] = json.dumps(given)
        facts[SOURCE] = redirects.source_of(answer.url) if answer.redirects else ""
        if compared := self._compared(answer):
            facts[COMPARED] = compared
        if self._lookup.is_immutable:
            facts[IMMUTABLE] = ""
        if "Location" in given:  # Only while we run do we know where some of these lead.
            facts[LONGEST] = "0"
        elif (
            longest := redirects.longest_lifetime(self.key.path, answer, time.time())
        ) is not None:
            facts[LONGEST] = str(longest)
        return facts

    def _conditions(self, copy: Copy | None, url: str) -> Mapping[str, str]:
        if not copy:
            return {}
        source = copy.freshness.headers.get(SOURCE)
        is_there = source == redirects.source_of(url) if source else url == self._lookup.url
        return copy.freshness.conditions if is_there else {}

    def _ask(
        self,
        method: str,
        headers: Mapping[str, str],
        expected: tuple[int, ...],
        copy: Copy | None = None,
    ) -> Answer:
        usual = {"Accept": self.key.variant} if self.key.variant else {}
        if self.no_cache:
            usual |= {"Cache-Control": "no-cache", "Pragma": "no-cache"}
        elif self.max_age is not None:
            usual["Cache-Control"] = f"max-age={self.max_age}"
        usual |= {**self._lookup.headers, **headers}
        name = self.server.client.name + self.server.asked(self.key).path
        self.counters.upstream_requests += 1
        return self.server.ask(
            method,
            self._lookup.url,
            name,
            lambda at: {**usual, **self._conditions(copy, at)},
            expected,
        )

    def _ask_again(self, headers: Mapping[str, str]) -> Answer:
        return self._ask("GET", headers, (200, 206))

    def _count(self, size: int) -> None:
        self.server.retries.check()
        self.counters.upstream_bytes += size


def _fit_to_send(headers: Mapping[str, str]) -> dict[str, str]:
    """Whatever could break a gateway's answer is left out."""
    return {
        name: text
        for name, text in headers.items()
        if text and _HEADER.fullmatch(f"{name}: {text}") and name.lower() not in _NOT_PASSED_ON
    }
