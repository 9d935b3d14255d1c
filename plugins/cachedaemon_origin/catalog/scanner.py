"""Turning what a source lists into a signed manifest, and then into signed changes.

A file is hashed again only when its stamp changes, or on request. A path leaves the manifest only
when a complete listing shows that it is gone. All that one scan finds is published as one change,
so that an index and the files that it names appear together.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Set
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.errors import PeerError
from cachedaemon.protocol import limits
from cachedaemon.protocol.manifest import (
    Change,
    Entry,
    Manifest,
    hash_blocks,
    path_fault,
    sign,
    verify,
)
from cachedaemon_origin.catalog.ledger import Ledger
from cachedaemon_origin.catalog.links import is_behind, linked_paths
from cachedaemon_origin.catalog.served import Edition, Signed
from cachedaemon_origin.source import Changed, Item, Listing, Source, SourceError, Unavailable

log = logging.getLogger(__name__)

# A device that is further behind than this many changes gets the whole manifest.
_KEPT_CHANGES = 500
_READ_BYTES = 16 * BLOCK_BYTES
# For each worker, so that one slow file does not leave the others idle.
_QUEUED_FILES = 8
# During a long scan, hashes are saved this often.
_SAVE_SECONDS = 2.0
# The longest that a vanished file stays listed because a file of its size has not settled.
_RENAME_SECONDS = 300.0
# The same, after the time to settle, because a published file is changing: an index may name it.
_INDEX_SECONDS = 5.0


@dataclass(frozen=True)
class Scan:
    """What one refresh left undone."""

    unsettled: dict[str, int]
    """The size so far of each file that is still being written."""
    notes: list[str]


class Scanner:
    def __init__(
        self,
        source: Source,
        ledger: Ledger,
        key: Ed25519PrivateKey,
        accepts: Callable[[str], bool],
        settle: float,
    ) -> None:
        self._settle = settle
        self.hashes = ledger.hashes
        self._source, self._ledger, self._key, self._accepts = source, ledger, key, accepts
        self._files = ledger.files()
        self._memo = ledger.memo()
        self._suspects: set[Item] = set()
        self._to_check: set[str] = set()
        self._missing_since: dict[str, float] = {}
        self._is_first_change = True
        self._stopping = threading.Event()
        self.edition = self._restore()

    def suspect(self, item: Item) -> None:
        """Has the next refresh hash this file again, even if its stamp is the same."""
        self._suspects.add(item)

    def suspect_all(self) -> None:
        """Has every file hashed again. Each is served as it was until its turn."""
        self._to_check = set(self._files)

    def stop(self) -> None:
        self._stopping.set()

    def refresh(self, force: bool, thorough: bool) -> Scan:
        """Scans, and brings `edition` up to date. Blocks; raises `SourceError`."""
        listing = self._source.scan("" if force else self._memo, thorough or bool(self._suspects))
        listing.items = [item for item in listing.items if self._admit(item, listing)]
        listing.unsettled = {p: size for p, size in listing.unsettled.items() if self._accepts(p)}
        if len(listing.items) > limits.MAX_FILES:
            raise SourceError(f"the catalog has over {limits.MAX_FILES} files; --exclude some")
        fresh = self._to_hash(listing)
        fresh.sort(key=lambda item: (item.size // _READ_BYTES, item.path))
        with closing(self._hashing(fresh)) as results:
            self._take_hashes(fresh, results, listing)
        none_read = fresh and all(item.path in listing.unreadable for item in listing.items)
        if none_read and not self.edition.manifest.entries:  # It would pass for an empty catalog.
            raise SourceError(listing.notes[-1])
        self._publish(listing, self._removed(listing))
        if listing.memo != self._memo:
            self._ledger.set_memo(listing.memo)
            self._memo = listing.memo
        return Scan(listing.unsettled, listing.notes)

    def _to_hash(self, listing: Listing) -> list[Item]:
        """Those that a writer has open are moved to the listing's unsettled files instead."""
        if is_unchanged := getattr(self._source, "is_unchanged", None):
            for item in listing.items:
                known = self._files.get(item.path)
                if known and known[0] != item.stamp and is_unchanged(item, known[0]):
                    self._files[item.path] = item.stamp, known[1]
        suspects, self._suspects = self._suspects, set()
        for item in suspects.union(listing.doubtful):
            if self._is_hashed(item):
                del self._files[item.path]
        fresh = [i for i in listing.items if not self._is_hashed(i) or i.path in self._to_check]
        if is_being_written := getattr(self._source, "is_being_written", None):
            held = {i.path: i.size for i in fresh if not self._is_hashed(i) and is_being_written(i)}
            listing.unsettled |= held
            listing.items = [item for item in listing.items if item.path not in held]
            return [item for item in fresh if item.path not in held]
        return fresh

    def _admit(self, item: Item, listing: Listing) -> bool:
        if self.edition.items.get(item.path) == item:
            return True
        if not self._accepts(item.path):
            return False
        if self._is_hashed(item):
            return True
        too_large = f"is over {limits.MAX_FILE_BYTES >> 30} GiB"
        fault = too_large if item.size > limits.MAX_FILE_BYTES else path_fault(item.path)
        if fault:
            listing.notes.append(f"{item.path[:300]!r} {fault}")
        return not fault

    def _is_hashed(self, item: Item) -> bool:
        return self._files.get(item.path, ("",))[0] == item.stamp

    def _take_hashes(
        self, fresh: list[Item], results: Iterator[Callable[[], bytes]], listing: Listing
    ) -> None:
        hashed: list[tuple[Item, bytes]] = []
        due = time.monotonic() + _SAVE_SECONDS
        for item, result in zip(fresh, results, strict=True):
            try:
                hashed.append((item, result()))
            except Changed:
                listing.unsettled[item.path] = item.size
                self.suspect(item)
            except Unavailable:
                self._record(hashed)
                raise
            except SourceError as error:
                listing.unreadable.add(item.path)
                listing.notes.append(str(error))
            if time.monotonic() > due:
                self._record(hashed)
                due = time.monotonic() + _SAVE_SECONDS
        self._record(hashed)

    def _hashing(self, items: list[Item]) -> Generator[Callable[[], bytes], None, None]:
        """For each item in turn, a call that gives its hashes. Later ones may be under way."""
        workers, abandoned = getattr(self._source, "concurrency", 1), threading.Event()
        jobs = (partial(hash_blocks, self._blocks(item, abandoned)) for item in items)
        if workers == 1:
            yield from jobs
            return
        started: deque[Future[bytes]] = deque()
        with ThreadPoolExecutor(workers, "hash") as pool:
            try:
                for job in jobs:
                    started.append(pool.submit(job))
                    if len(started) > _QUEUED_FILES * workers:
                        yield started.popleft().result
                yield from (future.result for future in started)
            finally:
                abandoned.set()

    def _blocks(self, item: Item, abandoned: threading.Event) -> Iterator[bytes]:
        if item.path in self._to_check:
            # With a reader of its own, since one that has discarded its bytes fails its check.
            with closing(self._source.open(item)) as stale:
                if discard := getattr(stale, "discard", None):
                    discard()
        with closing(self._source.open(item)) as reader:
            for offset in range(0, item.size, _READ_BYTES):
                if self._stopping.is_set() or abandoned.is_set():
                    raise Unavailable("the origin is stopping")
                data = reader.read(offset, min(_READ_BYTES, item.size - offset))
                yield from (data[at : at + BLOCK_BYTES] for at in range(0, len(data), BLOCK_BYTES))
            reader.check()

    def _record(self, hashed: list[tuple[Item, bytes]]) -> None:
        if hashed:
            for (item, _), content in zip(hashed, self._ledger.record(hashed), strict=True):
                self._files[item.path] = (item.stamp, content)
                self._to_check.discard(item.path)
            hashed.clear()

    def _removed(self, listing: Listing) -> list[str]:
        entries, now = self.edition.manifest.entries, time.monotonic()
        missing = entries.keys() - {item.path for item in listing.items} - listing.unsettled.keys()
        missing = {path for path in missing if not is_behind(listing.links, path)}
        self._missing_since = {path: self._missing_since.get(path, now) for path in missing}
        hidden = tuple(f"{path}/" for path in listing.unreadable)
        arriving = set(listing.unsettled.values())

        index_changes = not entries.keys().isdisjoint(listing.unsettled)

        def stays(path: str) -> bool:
            waited = now - self._missing_since[path]
            # A renamed file needs a moment to settle. Its old name waits, so devices see a rename.
            renamed = waited < _RENAME_SECONDS and entries[path].content.size in arriving
            named = index_changes and waited < self._settle + _INDEX_SECONDS
            return (renamed or named or f"{path}/".startswith(hidden)) and self._accepts(path)

        return sorted(path for path in missing if not stays(path))

    def _publish(self, listing: Listing, removed: list[str]) -> None:
        manifest, history = self.edition.manifest, list(self.edition.log)
        items: dict[str, Item] = {}
        put = []
        for item in listing.items:
            stamp, content = self._files.get(item.path, ("", None))
            if content is None or stamp != item.stamp:
                continue
            entry = Entry(
                item.path, content, min(max(item.mtime_ns, 0), 2**63 - 1), item.executable
            )
            if manifest.entries.get(item.path) != entry:
                put.append(entry)
            items[item.path] = item
        if listing.links:
            put, removed = self._with_links(listing, put, removed)
        if put:
            left = manifest.entries.keys() - items.keys() - set(removed)
            removed = removed + _in_the_way(left, {entry.path for entry in put})
        if put or removed or not manifest.version:
            # By the clock, so that versions keep rising even if this database is lost.
            version = max(manifest.version + 1, time.time_ns() // 1_000_000)
            change = Change(manifest.version, version, put, removed)
            manifest = manifest.apply(change)
            history = self._extend(history, change, manifest)
            for path in removed:
                self._files.pop(path, None)
                self._to_check.discard(path)
            log.info(
                "files in the catalog: %d (%d new or changed)", len(manifest.entries), len(put)
            )
        elif items == self.edition.items:
            return
        self.edition = Edition(manifest, history, items)

    def _with_links(
        self, listing: Listing, put: list[Entry], removed: list[str]
    ) -> tuple[list[Entry], list[str]]:
        """Adds to a change what follows from it for the paths behind links."""
        old = self.edition.manifest.entries
        behind = {path for path in old if is_behind(listing.links, path)}
        files = {path: old[path] for path in old.keys() - behind - set(removed)}
        files |= {entry.path: entry for entry in put}
        linked, notes = linked_paths(listing.links, files, self._accepts)
        listing.notes += notes
        for path in behind & self._files.keys():  # It was a file of its own until now.
            del self._files[path]
        entries = (replace(files[file], path=path) for path, file in linked.items())
        changed = [entry for entry in entries if old.get(entry.path) != entry]
        return put + changed, removed + sorted(behind - linked.keys())

    def _extend(self, history: list[Signed], change: Change, manifest: Manifest) -> list[Signed]:
        added = [self._signed(change)]
        whole = next((signed for signed in history if not signed.base), added[0])
        later = [signed for signed in history + added if signed.version > whole.version]
        long = len(later) >= _KEPT_CHANGES or sum(len(s.data) for s in later) > len(whole.data)
        # After a restore from backup, devices hold versions that this log lacks. They need a whole
        # manifest that is newer than theirs.
        if change.base and (long or self._is_first_change):
            whole = self._signed(manifest.whole())
            added.append(whole)
        changes = [signed for signed in history + added if signed.base][-_KEPT_CHANGES:]
        self._ledger.publish(added, changes[0].version if changes else 0, change.removed)
        self._is_first_change = False
        return [whole, *changes]

    def _signed(self, change: Change) -> Signed:
        return Signed(change.base, change.version, sign(change, self._key))

    def _restore(self) -> Edition:
        history = self._ledger.log()
        newest = Edition(Manifest(max((signed.version for signed in history), default=0)), history)
        manifest = Manifest()
        try:
            for data in newest.since(0):
                manifest = manifest.apply(verify(data, self._key.public_key().public_bytes_raw()))
        except (PeerError, KeyError):
            log.warning("the saved manifest is damaged, or signed by another key; making a new one")
            return Edition()
        return Edition(manifest, history)


def _in_the_way(old: Set[str], new: Set[str]) -> list[str]:
    """Those of the old paths that make a name both a file and a folder."""
    folders = {folder for path in new for folder in _folders_above(path)} if old else set()
    return sorted(p for p in old if p in folders or not new.isdisjoint(_folders_above(p)))


def _folders_above(path: str) -> Iterator[str]:
    while path := path.rpartition("/")[0]:
        yield path
