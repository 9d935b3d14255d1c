"""Having the origin fetch a path, where it does so on demand."""

import asyncio
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote, urlsplit

import msgspec
from cachetools import LRUCache, TLRUCache

from cachedaemon.device import standing
from cachedaemon.device.files.tiny_bodies import TinyBodies
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.uplink import Uplink
from cachedaemon.host.network.origin_client import NETWORK_ERRORS
from cachedaemon.host.redaction import masked
from cachedaemon.host.storage.state_file import StateFile
from cachedaemon.host.tasks import wait_for
from cachedaemon.protocol.arrivals import Early
from cachedaemon.protocol.keys import Key, KeyRules
from cachedaemon.protocol.manifest import path_fault
from cachedaemon.protocol.on_demand import (
    HOLD_SECONDS,
    FetchAnswer,
    FetchRequest,
    Verdict,
)

# The origin must hear of a file now and then, or it would take it for cold.
_TRUSTED_SECONDS, _TRUSTED_PATHS = 300, 10_000
# A link that has died in silence looks alive for longer than a client waits.
_SILENCE_SECONDS = 2 * HOLD_SECONDS
_AT_ONCE = 64


class _SavedUpstreams(msgspec.Struct):
    upstreams: list[tuple[str, str]] = []
    key_rules: list[KeyRules] = []


class OnDemand:
    def __init__(
        self, state: Path, catalog: ManifestCopy, uplink: Uplink, tiny: TinyBodies
    ) -> None:
        self._catalog, self._uplink, self._tiny = catalog, uplink, tiny
        self._file = StateFile(state / "upstreams.json", if_damaged="the origin will say it again")
        saved = self._file.load_record(_SavedUpstreams) or _SavedUpstreams()
        self._upstreams, self._rules = saved.upstreams, saved.key_rules
        self._fresh: TLRUCache[str, float] = TLRUCache(
            _TRUSTED_PATHS, lambda _, seconds, now: now + seconds
        )
        """The paths that need no asking, and for how many seconds."""
        self._missing: LRUCache[Key, FetchAnswer] = LRUCache(_TRUSTED_PATHS)
        self._turns = asyncio.Semaphore(_AT_ONCE)

    @property
    def folders(self) -> list[str]:
        """Each ends with a slash, but for the top one, which is empty."""
        return [prefix and f"{prefix}/" for prefix, _ in self._upstreams]

    def adopt(self, upstreams: list[tuple[str, str]], rules: list[KeyRules]) -> None:
        """They are saved, so that the gateway knows them after a start without the origin."""
        self._fresh.clear()
        if (upstreams, rules) != (self._upstreams, self._rules):
            self._upstreams, self._rules = upstreams, rules
            self._missing.clear()
            with suppress(OSError):
                self._file.save_record(_SavedUpstreams(upstreams, rules))

    def covers(self, asked: str) -> bool:
        return asked.startswith(tuple(self.folders)) and not path_fault(Key(asked).plain_path)

    def rules_for(self, path: str) -> KeyRules | None:
        """None if it is below no upstream, or if the origin knows only plain keys."""
        fitting = (rules for rules in self._rules if path.startswith(rules.folder))
        return max(fitting, key=lambda rules: len(rules.prefix), default=None)

    def registries(self) -> dict[str, str]:
        """The folder of each container registry, and its host."""
        hosts = {prefix: urlsplit(url).netloc for prefix, url in self._upstreams}
        return {r.folder: _server(hosts.get(r.prefix, "")) for r in self._rules if r.kind == "oci"}

    def last_known(self, key: Key) -> FetchAnswer | None:
        """What the upstream last answered, if that was no file. For when the origin is away."""
        rules = self.rules_for(key.path)
        if note := rules and self._catalog.manifest.entries.get(key.note_in(rules.folder)):
            return FetchAnswer(
                Verdict.MISSING, "the upstream did not have it", headers=note.headers
            )
        return self._missing.get(key)

    def doubt(self, key: Key) -> None:
        """The origin is asked next time. If its copy has made way, only the key brings another."""
        self._fresh.pop(key.text, None)

    def path_at(self, host: str, path: str) -> str | None:
        """The catalog's name for a decoded path on an upstream, whatever the scheme."""
        names = {}
        for folder, (_, url) in zip(self.folders, self._upstreams, strict=True):
            parts = urlsplit(url)
            top = _unmasked(unquote(parts.path), path)
            if _server(parts.netloc) == _server(host) and f"{path}/".startswith(top):
                names[len(top)] = folder + path[len(top) :] if path != top[:-1] else folder[:-1]
        return names[max(names)] if names else None

    async def ask(
        self,
        asked: Key | str,
        max_age: int | None,
        patience: float,
        no_cache: bool = False,
        is_guess: bool = False,
        early: Early = Early.NOTHING,
    ) -> FetchAnswer | None:
        """On return, the manifest shows the outcome. None if the origin was not asked: the
        manifest's entry is fresh, or the origin is away. `patience` is for a path with no entry.
        With `early`, the answer may instead be `PENDING`, with the head of an arriving body."""
        key = asked if isinstance(asked, Key) else Key(asked)
        is_listed = key.listed_as in self._catalog.manifest.entries
        if is_listed and max_age is None and key.text in self._fresh:
            return None
        takes_body = early == Early.BODY and not is_listed and self._tiny.is_wanted(key.listed_as)
        request = FetchRequest(
            key.path,
            max_age,
            *key[1:],
            no_cache,
            is_guess,
            early,
            takes_changes=True,
            takes_body=takes_body,
        )
        return await self._persist(request, is_listed or bool(self.last_known(key)), patience)

    async def is_deleted(self, path: str) -> bool:
        """Of a path that has left the manifest. An origin that was restored from a backup has
        merely forgotten what it fetched later, and lists it again when it is asked."""
        if not self.covers(path):
            return True
        answer = await self.ask(path, None, patience=0)
        return bool(answer and answer.verdict in (Verdict.MISSING, Verdict.REFUSED, Verdict.FOLDER))

    async def _persist(
        self, request: FetchRequest, is_listed: bool, patience: float
    ) -> FetchAnswer | None:
        heard_at = time.monotonic()
        while True:
            if self._uplink.client:
                with suppress(*NETWORK_ERRORS):
                    answer = await self._exchange(request, is_listed)
                    heard_at = time.monotonic()
                    if answer.verdict is Verdict.PENDING and not answer.arrival:
                        continue
                    return self._note(request, answer)
            if is_listed or time.monotonic() > heard_at + patience:
                return None
            await asyncio.sleep(standing.REQUESTS.shortest_retry)

    async def _exchange(self, request: FetchRequest, can_do_without: bool) -> FetchAnswer:
        async with self._turns, asyncio.timeout(_SILENCE_SECONDS if can_do_without else None):
            answer = await self._uplink.fetch(request)
        if answer.body:
            self._tiny.add(answer.body)
        while (
            self._catalog.manifest.version < answer.version
            and answer.verdict is not Verdict.PENDING
        ):
            if not self._uplink.client:
                raise ConnectionResetError
            await wait_for(self._catalog.changed.next(), 1)
        return answer

    def _note(self, request: FetchRequest, answer: FetchAnswer) -> FetchAnswer:
        key = request.key
        self.doubt(key)
        if answer.fresh_for:
            self._fresh[key.text] = min(answer.fresh_for, _TRUSTED_SECONDS)
        if answer.verdict is Verdict.MISSING and not request.is_guess:
            self._missing[key] = answer
        elif answer.verdict.is_published:
            self._missing.pop(key, None)
        return answer


def _unmasked(top: str, path: str) -> str:
    """The origin masks any token in an upstream's path. A client that knows it may still use it."""
    given = {masked(name): name for name in path.split("/")}
    return "/".join(given.get(name, name) for name in top.split("/"))


def _server(host: str) -> str:
    return host.lower().removesuffix(":80").removesuffix(":443").removesuffix(".")
