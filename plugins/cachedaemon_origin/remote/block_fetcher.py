"""Bringing blocks from a store into the cache: each once, in runs, and several runs at a time.

Whoever needs a block now makes the request, unless it is under way, so a read never queues
behind hints. Hints are heeded only while the blocks that have yet to be read fill a part of the
cache, so that they do not push each other out.

A store that ignores ranges answers with the whole file. Such an answer is read only as far as is
needed and then parked, and a later read goes on from there.
"""

import hashlib
import threading
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from msgspec.structs import replace

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count, block_size
from cachedaemon_origin.remote.block_cache import BlockCache, footprint
from cachedaemon_origin.remote.store import CONNECTIONS, Body, Busy, Glitch, Retries, Store
from cachedaemon_origin.source import Changed, Item

RUN_BLOCKS = 8
# Between a block's arrival and its use, twice the unread bytes may pass through the cache.
_UNREAD_FRACTION = 1 / 3
_MOST_PARKED = 32


@dataclass(eq=False)
class Version:
    """One version of one file, shared by all who read it."""

    item: Item
    key: str
    stamp: str
    """The item's, or if it has none, that of the first answer."""
    discards: int = 0
    """How often its cached blocks have turned out to be of another version."""
    turn: threading.Lock = field(default_factory=threading.Lock)

    def name(self, block: int) -> str:
        return f"{self.key}-{block}"


@dataclass(eq=False)
class _Run:
    version: Version
    awaited: dict[int, Future[bytes]] = field(default_factory=dict)
    """Neighbouring blocks, in order. Each leaves as it arrives."""
    claim: threading.Lock = field(default_factory=threading.Lock)


class BlockFetcher:
    def __init__(self, store: Store, cache: BlockCache, retries: Retries) -> None:
        self._store, self._cache, self._retries = store, cache, retries
        self._pool = ThreadPoolExecutor(CONNECTIONS, "fetch")
        self._lock = threading.Lock()
        self._versions: WeakValueDictionary[str, Version] = WeakValueDictionary()
        self._coming: dict[str, tuple[_Run, Future[bytes]]] = {}
        self._unread: dict[str, int] = {}
        self._unread_bytes = 0
        self._ignores_ranges = False
        self._parked: list[tuple[Version, Body]] = []

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        while self._parked:
            self._parked.pop()[1].close()

    def version(self, item: Item) -> Version:
        facts = (self._store.name, item.path, item.size, item.stamp or item.mtime_ns)
        key = hashlib.sha256(ascii(facts).encode()).hexdigest()[:32]
        with self._lock:
            return self._versions.setdefault(key, Version(item, key, item.stamp))

    def read(self, version: Version, blocks: range) -> list[bytes]:
        cached = {block: self._cache.get(version.name(block)) for block in blocks}
        missing = [block for block, data in cached.items() if data is None]
        with self._lock:
            runs = self._plan(version, missing)
            coming = {block: self._coming[version.name(block)] for block in missing}
        if not self._ignores_ranges:
            self._queue(runs[1:])
        for run, _ in coming.values():
            self._perform(run)
        self.release(version, blocks)
        return [cached[block] or coming[block][1].result() for block in blocks]

    def hint(self, version: Version, blocks: range) -> list[int]:
        """Returns the blocks that it begins to fetch. Each must be read or released."""
        if self._ignores_ranges:  # A parked answer reads ahead by itself.
            return []
        missing = [block for block in blocks if not self._cache.touch(version.name(block))]
        taken = []
        with self._lock:
            for block in missing:
                name, room = version.name(block), footprint(block_size(version.item.size, block))
                if self._unread_bytes + room > self._cache.capacity * _UNREAD_FRACTION:
                    break
                if name not in self._unread and name not in self._coming:
                    self._unread[name] = room
                    self._unread_bytes += room
                    taken.append(block)
            runs = self._plan(version, taken)
        self._queue(runs)
        return taken

    def release(self, version: Version, blocks: Iterable[int]) -> None:
        with self._lock:
            self._unread_bytes -= sum(self._unread.pop(version.name(b), 0) for b in blocks)

    def discard(self, version: Version) -> None:
        with self._lock:
            version.stamp = version.item.stamp
            version.discards += 1
            stale = [body for owner, body in self._parked if owner is version]
            self._parked = [pair for pair in self._parked if pair[0] is not version]
        for body in stale:
            body.close()
        for block in range(block_count(version.item.size)):
            self._cache.drop(version.name(block))

    def _plan(self, version: Version, blocks: list[int]) -> list[_Run]:
        """New runs for those of the blocks that are in none. The lock must be held."""
        runs: list[_Run] = []
        for block in blocks:
            if version.name(block) in self._coming:
                continue
            if not runs or block - 1 not in runs[-1].awaited or len(runs[-1].awaited) == RUN_BLOCKS:
                runs.append(_Run(version))
            future = runs[-1].awaited[block] = Future()
            self._coming[version.name(block)] = runs[-1], future
        return runs

    def _queue(self, runs: list[_Run]) -> None:
        for run in runs:
            self._pool.submit(self._perform, run)

    def _perform(self, run: _Run) -> None:
        if not run.claim.acquire(blocking=False):
            return
        try:
            while run.awaited:
                self._retries.run(lambda: self._advance(run))
        except Exception as error:  # It is raised in whoever waits for these blocks.
            if isinstance(error, Changed) and run.version.stamp != run.version.item.stamp:
                self.discard(run.version)
            for block in list(run.awaited):
                self._settle(run, block).set_exception(error)

    def _advance(self, run: _Run) -> None:
        """Makes one attempt. One that brings a block is not held against the store."""
        version, before, in_turn = run.version, len(run.awaited), self._ignores_ranges
        with version.turn if in_turn else nullcontext():
            for block in list(run.awaited):
                if data := self._cache.get(version.name(block)):
                    self._settle(run, block).set_result(data)
            if not run.awaited:
                return
            start = min(run.awaited) * BLOCK_BYTES
            stop = min((max(run.awaited) + 1) * BLOCK_BYTES, version.item.size)
            body = self._unpark(version, start) or self._request(version, start, stop)
            try:
                # Otherwise each of the runs under way would read the file from its start.
                if in_turn or body.start == start:
                    self._receive(run, body, stop)
            except BaseException as error:
                body.close()
                if not isinstance(error, Glitch | Busy) or len(run.awaited) == before:
                    raise
            else:
                self._park(version, body)

    def _request(self, version: Version, start: int, stop: int) -> Body:
        item = version.item
        body = self._store.get(replace(item, stamp=version.stamp), start, stop)
        with self._lock:
            stamp = version.stamp = version.stamp or body.stamp
        if stamp != body.stamp:
            body.close()
            raise Changed(f"{item.path!r} has changed")
        if stop - start < item.size:
            self._ignores_ranges = (body.start, body.stop) != (start, stop)
        return body

    def _receive(self, run: _Run, body: Body, stop: int) -> None:
        item = run.version.item
        while body.start < stop:
            self._retries.check()
            block = body.start // BLOCK_BYTES
            data = body.read(size := block_size(item.size, block))
            body.start += size
            if len(data) != size or (body.start == body.stop and body.read(1)):
                raise Glitch(f"{self._store.name} sent the wrong number of bytes of {item.path!r}")
            self._cache.put(run.version.name(block), data)
            if block in run.awaited:
                self._settle(run, block).set_result(data)

    def _settle(self, run: _Run, block: int) -> Future[bytes]:
        with self._lock:
            del self._coming[run.version.name(block)]
            return run.awaited.pop(block)

    def _park(self, version: Version, body: Body) -> None:
        if body.start < body.stop:
            with self._lock:
                self._parked.append((version, body))
                if len(self._parked) <= _MOST_PARKED:
                    return
                _, body = self._parked.pop(0)
        body.close()

    def _unpark(self, version: Version, start: int) -> Body | None:
        """The parked answer that has least to skip."""
        with self._lock:
            usable = [b for owner, b in self._parked if owner is version and b.start <= start]
            best = max(usable, key=lambda body: body.start, default=None)
            self._parked = [pair for pair in self._parked if pair[1] is not best]
        return best
