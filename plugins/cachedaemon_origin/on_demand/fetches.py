"""Answering devices that ask for paths: from the copies, or by one download for all who ask.

A download belongs to nobody's request, and goes on when its asker gives up.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote, unquote, urljoin

import msgspec
from cachetools import FIFOCache

from cachedaemon.errors import UserError
from cachedaemon.host.redaction import without_secrets
from cachedaemon.host.tasks import in_thread, running
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import limits
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.keys import Key, is_note, without_mark
from cachedaemon.protocol.manifest import path_fault
from cachedaemon.protocol.on_demand import (
    HOLD_SECONDS,
    INDEX,
    FetchAnswer,
    FetchRequest,
    Verdict,
    published_as,
)
from cachedaemon_origin.catalog.served import Catalog
from cachedaemon_origin.catalog.withdrawals import asking
from cachedaemon_origin.on_demand.companions import companions_of, successors
from cachedaemon_origin.on_demand.copies import Copies, Copy
from cachedaemon_origin.on_demand.download import Download, Postponed
from cachedaemon_origin.on_demand.indexes import is_in_a_set, is_package, signed_by
from cachedaemon_origin.on_demand.server import Server
from cachedaemon_origin.on_demand.turns import LONG, SHORT, Turn, Turns
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.source import SourceError
from cachedaemon_origin.stats import Counters, OnDemandStats
from cachedaemon_origin.upstreams import host_of

_WAITING_EACH = 200
_REMEMBERED_SECONDS, _REMEMBERED_PATHS = 15.0, 10_000
_MOST_NOTES = 10_000
# A download that takes longer than this leaves its turn to the quick ones.
_QUICK_SECONDS = 1.0
# With a copy to fall back on, an upstream gets this long to begin its answer.
_PATIENCE, _PATIENCE_WHEN_DOWN = 3.0, 1.0
# We check stale copies ourselves, so that updates are here for the nightly fill. The longer a copy
# has gone unused, the more rarely, down to once in this time.
_LONGEST_UNCHECKED = 3600.0
_RETRY_SECONDS = 3.0
_OURSELVES = ""


class _Denial(NamedTuple):
    at: float
    seconds: float
    answer: FetchAnswer


class Fetches:
    def __init__(
        self,
        settings: OriginSettings,
        copies: Copies,
        catalog: Catalog,
        accepts: Callable[[str], bool],
        counters: Counters,
        troubles: Troubles,
    ) -> None:
        self._settings, self._copies, self._catalog = settings, copies, catalog
        self.scanned = asyncio.Event()
        """Set once the copies of the last run are published."""
        self._accepts, self._counters, self._troubles = accepts, counters, troubles
        upstreams = sorted(settings.upstreams, key=lambda upstream: -len(upstream.prefix))
        hosts = (*settings.allow_host, *(host_of(upstream.url) for upstream in upstreams))
        self._servers = [Server(each, hosts, settings.ignore_query) for each in upstreams]
        self._largest = min(
            settings.max_file_size or copies.limit, copies.limit, limits.MAX_FILE_BYTES
        )
        self._threads = ThreadPoolExecutor(SHORT + LONG, "upstream")
        self._publishing = ThreadPoolExecutor(1, "publish")  # It never waits behind a download.
        self._turns, self._waiting = Turns(), Counter[str]()
        self._notes = {copy.asked: None for copy in copies.all() if is_note(copy.asked)}
        """The oldest first."""
        self._under_way: dict[str, tuple[Download, asyncio.Task[FetchAnswer]]] = {}
        self._running = 0
        self._denials: FIFOCache[str, _Denial] = FIFOCache(_REMEMBERED_PATHS)
        self._loop = asyncio.get_running_loop()
        self._wanted_at: FIFOCache[int, float] = FIFOCache(_REMEMBERED_PATHS)
        self._wanted: asyncio.Queue[Content] = asyncio.Queue()
        catalog.on_absent = self._on_absent
        # The operator may have taken an upstream away, or pointed a prefix elsewhere.
        copies.keep_only(self._covers)
        masked = lru_cache(without_secrets)
        for copy in copies.all():  # An earlier release stored URLs with their tokens.
            rest = quote(Key.parse(copy.asked).path.removeprefix(self._folder_of(copy)))
            if (url := masked(copy.url.removesuffix(rest)) + rest) != copy.url:
                copy.url, copy.unsaved = url, True
        self._expire([copy for copy in copies.all() if not self._is_from_its_server(copy)])

    @property
    def stats(self) -> OnDemandStats:
        waiting = len(self._under_way) - self._running
        return OnDemandStats(self._copies.bytes, self._copies.limit, self._running, waiting)

    async def rescan(self, force: bool, withdraw: bool) -> None:
        """Makes every copy stale, or with `force` drops them all."""
        self._denials.clear()
        self._expire(self._copies.all())
        if force:
            await in_thread(lambda: self._copies.drop(*self._copies.all()))
        if trouble := await self._publish(force or withdraw):
            raise UserError(trouble)

    async def answer(self, device: str, request: FetchRequest) -> FetchAnswer:
        key, now = request.key, time.time()
        if any(f"{key.path}/" == server.folder for server in self._servers):
            return FetchAnswer(Verdict.FOLDER)
        if without_mark(key.path) != key.path and (copy := self._copies.get(key.path)):
            key = Key.parse(copy.asked)  # `get` and `--sync` know it only as it is listed.
        if not (server := self._server_for(key)):
            return FetchAnswer(Verdict.MISSING, "it is outside what the origin may fetch")
        asked, path = key.text, key.listed_as
        if copy := self._copies.published(path):
            self._copies.use(copy, now)
            if self._is_fresh(copy, request.max_age, now):
                return self._dated(FetchAnswer(Verdict.FRESH), path)
        denial = self._denials.get(asked)
        longest = _REMEMBERED_SECONDS if request.max_age is None else request.max_age
        if denial and time.monotonic() - denial.at < min(longest, denial.seconds):
            return denial.answer
        if asked not in self._under_way and self._waiting[device] >= _WAITING_EACH:
            return FetchAnswer(Verdict.BUSY, "this device has too many fetches waiting")
        if asked not in self._under_way:
            new, _ = self._start(device, key, server)
            new.max_age, new.no_cache, new.is_guess = (
                request.max_age,
                request.no_cache,
                request.is_guess,
            )
        download, task = self._under_way[asked]
        download.used_at, download.askers = now, download.askers + 1
        has_fallback = bool(copy and copy.freshness.may_be_stale)
        patience = _PATIENCE_WHEN_DOWN if self._troubles.get(_topic(server)) else _PATIENCE
        hold = patience - download.silence if has_fallback else HOLD_SECONDS
        await asyncio.wait([task], timeout=max(hold, 0))
        answer = task.result() if task.done() else FetchAnswer(Verdict.PENDING)
        if has_fallback and (download.silence >= patience or answer.verdict is Verdict.FAILED):
            answer = FetchAnswer(Verdict.STALE)
        elif answer.verdict is Verdict.FAILED and not copy:
            answer = self._last_denial(download) or answer
        elif answer.verdict is Verdict.MISSING and download.is_guess and not request.is_guess:
            answer = FetchAnswer(Verdict.PENDING)  # It may have appeared since that request.
        elif answer.verdict is Verdict.FETCHED and request.takes_body and download.askers == 1:
            answer = FetchAnswer(Verdict.FETCHED, body=download.new_body)
        return self._dated(answer, path)

    def _is_fresh(self, copy: Copy, max_age: int | None, now: float) -> bool:
        """A signature lasts as long as the file that it was fetched for, so that the two fit."""
        signed = self._copies.get(signed_by(copy.item.path) or "")
        if signed and not is_package(copy.item.path):
            is_its_own = copy.freshness.checked_at >= signed.freshness.checked_at
            return is_its_own and signed.freshness.satisfies(max_age, now)
        return copy.freshness.satisfies(max_age, now)

    def _last_denial(self, download: Download) -> FetchAnswer | None:
        """A 404 outlasts the upstream, as a copy does."""
        if note := self._catalog.manifest.entries.get(download.note):
            return FetchAnswer(
                Verdict.MISSING, "the upstream did not have it", headers=note.headers
            )
        denial = self._denials.get(download.asked)
        return denial.answer if denial and denial.answer.verdict is not Verdict.REFUSED else None

    async def run(self) -> None:
        try:
            while await self._publish():
                await asyncio.sleep(_RETRY_SECONDS)
            self.scanned.set()
            async with running(self._fetch_wanted()):
                while True:
                    await asyncio.sleep(self._settings.poll)
                    await in_thread(self._copies.save)
                    await self._check_due()
                    await self._publish()
        finally:
            self._copies.is_stopping = True
            for server in self._servers:
                server.retries.stop()
            tasks = [task for _, task in self._under_way.values()]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await in_thread(self._threads.shutdown)
            await in_thread(self._publishing.shutdown)
            for server in self._servers:
                server.client.close()

    async def _check_due(self) -> None:
        for copy in await in_thread(self._due):
            server = self._server_for(key := Key.parse(copy.asked))
            # What the site holds of a repository installs. With part of it updated, it may not.
            if not server or server.rules.kind or is_in_a_set(key.path) or is_package(key.path):
                continue
            if copy.asked not in self._under_way:
                _, task = self._start(_OURSELVES, key, server)
                await asyncio.wait([task])
                if self._troubles.get(_topic(server)):
                    break

    def _on_absent(self, content: Content) -> None:
        """A device wants a listed file that has no copy, and has not asked for its path."""

        def note() -> None:
            if time.monotonic() > self._wanted_at.get(content.number, -math.inf) + _RETRY_SECONDS:
                self._wanted_at[content.number] = math.inf  # Until it has had its turn.
                self._wanted.put_nowait(content)

        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(note)

    async def _fetch_wanted(self) -> None:
        """One at a time, so that each is likely to be sent before the next ones push it out."""
        while True:
            number = (await self._wanted.get()).number
            for path in await in_thread(self._copies.paths_without_copy, number):
                answer = await self.answer(_OURSELVES, FetchRequest(path))
                if answer.verdict is Verdict.MISSING and f"/{path}".endswith(f"/{INDEX}"):
                    answer = await self.answer(_OURSELVES, FetchRequest(path.removesuffix(INDEX)))
                if answer.verdict.is_published or answer.verdict is Verdict.PENDING:
                    break
            self._wanted_at[number] = time.monotonic()

    def _start(
        self, device: str, key: Key, server: Server
    ) -> tuple[Download, asyncio.Task[FetchAnswer]]:
        download = Download(key, server, self._copies, self._largest, self._counters)
        self._waiting[device] += 1
        task = asyncio.create_task(self._fetch(device, download))
        self._under_way[key.text] = download, task
        return download, task

    async def _fetch(self, device: str, download: Download) -> FetchAnswer:
        asked, path = download.asked, published_as(download.asked)
        before = self._catalog.manifest.entries.get(path)
        try:
            answer = await self._in_turn(Turn(self._turns, device), download)
            await self._bound_notes(download.note)
            copy = self._copies.get(path)
            is_current = all(map(self._is_current, (path, download.note)))
            # What our own checks find deleted is published together, so that it is judged whole.
            can_wait = not copy and not download.used_at
            if not (is_current or can_wait) and (trouble := await self._publish()):
                answer = FetchAnswer(Verdict.FAILED, trouble[:500])
            after = self._catalog.manifest.entries.get(path)
            if before and after and before.content != after.content and is_in_a_set(path):
                await self._follow_up(device, download)
        finally:
            del self._under_way[asked]
            self._waiting[device] -= 1
        if answer.verdict.is_published:
            self._denials.pop(asked, None)
        elif answer.verdict is not Verdict.FAILED and not download.is_guess:
            self._denials[asked] = _Denial(time.monotonic(), download.denial_seconds, answer)
        return answer

    async def _in_turn(self, turn: Turn, download: Download) -> FetchAnswer:
        async def give_way() -> None:
            while not turn.is_long:
                await asyncio.sleep(_QUICK_SECONDS)
                await turn.lengthen_if_free()

        def may_be_large() -> bool:
            return asyncio.run_coroutine_threadsafe(turn.lengthen_if_free(), self._loop).result()

        download.may_be_large, giving_way = may_be_large, None
        try:
            await turn.begin()
            giving_way = asyncio.create_task(give_way())
            with suppress(Postponed):
                return await self._perform(download)
            if not turn.is_long:
                await turn.lengthen()
            return await self._perform(download)
        finally:
            if giving_way:
                giving_way.cancel()
            await turn.end()

    async def _follow_up(self, device: str, download: Download) -> None:
        """An index has changed, so its companions are stale, and the new ones are fetched."""
        copies, key = self._copies, download.key
        keys = await in_thread(successors, copies, key.listed_as, download.earlier_parts)
        if device != _OURSELVES:
            self._expire(companions := await in_thread(companions_of, copies, key.path))
            keys += (Key.parse(copy.asked) for copy in companions if is_in_a_set(copy.item.path))
        for key in keys:
            if (server := self._server_for(key)) and key.text not in self._under_way:
                further, _ = self._start(_OURSELVES, key, server)
                further.max_age, further.used_at = 0, download.used_at

    async def _bound_notes(self, note: str) -> None:
        """Anyone who reaches a gateway can cause one, and every device lists them all."""
        self._notes.pop(note, None)
        if self._copies.get(note):
            self._notes[note] = None
        if len(self._notes) > _MOST_NOTES:
            del self._notes[oldest := next(iter(self._notes))]
            await in_thread(self._copies.withdraw, oldest)
            await self._publish()

    def _is_current(self, path: str) -> bool:
        """Whether the manifest shows what the copies have there."""
        entry = self._catalog.manifest.entries.get(path)
        if not (copy := self._copies.get(path)) or not entry:
            return not (copy or entry)
        return bool(self._copies.published(path)) and entry.headers == copy.freshness.for_clients

    async def _perform(self, download: Download) -> FetchAnswer:
        self._running, download.started_at = self._running + 1, time.monotonic()
        try:
            answer = await asyncio.wrap_future(self._threads.submit(download.run))
        except SourceError as error:
            self._troubles.set(_topic(download.server), str(error))
            # Whoever can reach a gateway reads this, so it gives no part of the upstream's path.
            name = download.server.client.name
            cause = str(error).replace(name, urljoin(name, "/") + ".../")
            return FetchAnswer(Verdict.FAILED, cause[:500])
        finally:
            self._running, download.started_at = self._running - 1, None
        self._troubles.set(_topic(download.server), None)
        return answer

    async def _publish(self, confirmed: bool = False) -> str | None:
        """Gives the trouble, if it fails."""
        trouble = None
        try:
            await asyncio.wrap_future(self._publishing.submit(self._copies.publish, confirmed))
        except SourceError as error:
            trouble = str(error)
        self._troubles.set("fetched", trouble)
        self._troubles.set("upstream withdrawal", asking(self._copies.withdrawals.held, "rescan"))
        return trouble

    def _dated(self, answer: FetchAnswer, path: str) -> FetchAnswer:
        copy, version = self._copies.get(path), self._catalog.manifest.version
        fresh_for = copy.freshness.left(time.time()) if copy and answer.verdict.is_published else 0
        if is_in_a_set(path):  # Only we learn that one of its companions has changed.
            fresh_for = 0
        return msgspec.structs.replace(answer, version=version, fresh_for=int(fresh_for))

    def _covers(self, listed: str) -> bool:
        if is_note(listed):
            return any(listed.startswith(s.folder) for s in self._servers)
        return self._server_for(Key(without_mark(listed))) is not None

    def _server_for(self, key: Key) -> Server | None:
        path = key.plain_path
        if not key.is_well_formed or is_note(path) or without_mark(path) != path:
            return None
        # Some servers decode twice, take a backslash for a slash, or drop what follows a semicolon.
        names = unquote(unquote(path)).replace("\\", "/").split("/")
        climbs = any(name.partition(";")[0].strip() == ".." for name in names)
        if climbs or path_fault(key.listed_as) or not self._accepts(path):
            return None
        server = next((s for s in self._servers if path.startswith(s.folder)), None)
        if not server or key.variant not in ("", *server.rules.offered(key.path)):
            return None
        is_spelled = unquote(server.asked(key).path) == key.path.removeprefix(server.folder)
        return server if is_spelled else None

    def _folder_of(self, copy: Copy) -> str:
        return next((s.folder for s in self._servers if copy.asked.startswith(s.folder)), "")

    def _is_from_its_server(self, copy: Copy) -> bool:
        server = next((s for s in self._servers if copy.asked.startswith(s.folder)), None)
        return server is not None and server.gave(copy)

    def _expire(self, copies: list[Copy]) -> None:
        for copy in copies:
            copy.freshness, copy.unsaved = replace(copy.freshness, checked_at=0.0), True

    def _due(self) -> list[Copy]:
        """The stale copies to check now, those that were last used first."""
        now, due = time.time(), []
        for copy in self._copies.all():
            idle, unchecked = now - copy.used_at, now - copy.freshness.checked_at
            is_warm = idle < self._settings.half_life
            if (
                is_warm
                and unchecked > min(idle / 2, _LONGEST_UNCHECKED)
                and not copy.freshness.left(now)
            ):
                due.append(copy)
        return sorted(due, key=lambda copy: -copy.used_at)


def _topic(server: Server) -> str:
    return f"upstream {server.client.name}"
