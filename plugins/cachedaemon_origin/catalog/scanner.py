"""Hashing what a source lists, and telling the publisher what has come and gone.

A file is hashed again only when its stamp changes, or on request. A path leaves the manifest only
when a complete listing shows that it is gone. All that one scan finds is published as one change,
so that an index and the files that it names appear together.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Set
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import cached_property, partial

from msgspec.structs import replace

from cachedaemon.protocol import limits
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.manifest import Entry, path_fault
from cachedaemon_origin.catalog.hashing import READ_BYTES, hash_parts, parts_of
from cachedaemon_origin.catalog.links import is_behind, linked_paths
from cachedaemon_origin.catalog.publisher import Publisher
from cachedaemon_origin.catalog.withdrawals import Withdrawals
from cachedaemon_origin.source import (
    Changed,
    Item,
    Listing,
    Reader,
    Source,
    SourceError,
    Unavailable,
    discard,
)

# This many files are queued for each worker, so that a slow one does not leave the others idle.
_QUEUED_FILES = 8
# During a long scan, hashes are saved this often.
_SAVE_SECONDS = 2.0
# The longest that a vanished file stays listed because a file of its size has not settled.
_RENAME_SECONDS = 300.0
# While a published file is changing, a vanished one stays listed this much longer than it takes to
# settle. The changing file may be an index, whose old version still names it.
_INDEX_SECONDS = 5.0


class Scanner:
    def __init__(
        self,
        source: Source,
        publisher: Publisher,
        accepts: Callable[[str], bool],
        settle: float,
        withdrawals: Withdrawals,
    ) -> None:
        self.source, self.withdrawals = source, withdrawals
        self.on_suspect: Callable[[], None] = lambda: None
        self._section = section = publisher.section(self, [""])
        self._publisher, self._ledger, self._settle = publisher, publisher.ledger, settle
        self._accepts: Callable[[str], bool] = lambda path: accepts(path) and section.owns(path)
        self._memo = self._ledger.note("memo")
        self._suspects: set[Item] = set()
        self._to_check: set[str] = set()
        self._missing_since: dict[str, float] = {}
        self._links: dict[str, str] = {}
        self._switched_at: dict[str, float] = {}
        self._stopping = threading.Event()

    @cached_property
    def _files(self) -> dict[str, tuple[str, Content]]:
        """Not read sooner, since other sections may still be made."""
        return dict(self._section.part_of(self._ledger.files()))

    def open(self, item: Item) -> Reader:
        return self.source.open(item)

    def suspect(self, item: Item) -> None:
        """Has the next refresh hash this file again, even if its stamp is the same."""
        self._suspects.add(item)
        self.on_suspect()

    def suspect_all(self) -> None:
        """Has every file hashed again. Each is served as it was until its turn."""
        self._to_check = set(self._files)

    def stop(self) -> None:
        self._stopping.set()

    def refresh(self, force: bool, thorough: bool, withdraw: bool = False) -> Listing:
        """Scans, and publishes what has changed. Blocks; raises `SourceError`.

        With `force` or `withdraw`, no withdrawal is held back.
        """
        listing = self.source.scan("" if force else self._memo, thorough or bool(self._suspects))
        edition, part_of = self._publisher.edition, self._section.part_of
        entries, served = part_of(edition.manifest.entries), part_of(edition.items)
        listing.items = [i for i in listing.items if self._admit(i, served, listing.notes)]
        listing.unsettled = {p: size for p, size in listing.unsettled.items() if self._accepts(p)}
        if len(listing.items) > limits.MAX_FILES:
            raise SourceError(f"the catalog has over {limits.MAX_FILES} files; --exclude some")
        if not (edition.manifest.version or force or withdraw):
            self.withdrawals.check_first(len(listing.items) + len(listing.unsettled))
        fresh = self._to_hash(listing)
        fresh.sort(key=lambda item: (item.size // READ_BYTES, item.path))
        with closing(self._hashing(fresh)) as results:
            self._take_hashes(fresh, results, listing)
        none_read = fresh and all(item.path in listing.unreadable for item in listing.items)
        if none_read and not entries:  # It would pass for an empty catalog.
            raise SourceError(listing.notes[-1])
        self._publish(listing, entries, served, force or withdraw)
        if listing.memo != self._memo:
            self._ledger.set_note("memo", listing.memo)
            self._memo = listing.memo
        return listing

    def _to_hash(self, listing: Listing) -> list[Item]:
        """Those that a writer has open are moved to the listing's unsettled files instead."""
        if is_unchanged := getattr(self.source, "is_unchanged", None):
            for item in listing.items:
                known = self._files.get(item.path)
                if known and known[0] != item.stamp and is_unchanged(item, known[0]):
                    self._files[item.path] = item.stamp, known[1]
        suspects, self._suspects = self._suspects, set()
        for item in suspects.union(listing.doubtful):
            if self._is_hashed(item):
                del self._files[item.path]
        fresh = [i for i in listing.items if not self._is_hashed(i) or i.path in self._to_check]
        if is_being_written := getattr(self.source, "is_being_written", None):
            held = {i.path: i.size for i in fresh if not self._is_hashed(i) and is_being_written(i)}
            listing.unsettled |= held
            listing.items = [item for item in listing.items if item.path not in held]
            return [item for item in fresh if item.path not in held]
        return fresh

    def _admit(self, item: Item, served: Mapping[str, Item], notes: list[str]) -> bool:
        if served.get(item.path) == item:
            return True
        if not self._accepts(item.path):
            if not self._section.owns(item.path):
                notes.append(f"{item.path[:300]!r} lies in the folder of an --upstream")
            return False
        if self._is_hashed(item):
            return True
        too_large = f"is over {limits.MAX_FILE_BYTES >> 30} GiB"
        fault = too_large if item.size > limits.MAX_FILE_BYTES else path_fault(item.path)
        if fault:
            notes.append(f"{item.path[:300]!r} {fault}")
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
                self._suspects.add(item)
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
        workers, abandoned = getattr(self.source, "concurrency", 1), threading.Event()
        jobs = (partial(hash_parts, self._parts(item, abandoned)) for item in items)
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

    def _parts(self, item: Item, abandoned: threading.Event) -> Iterator[bytes]:
        def go_on() -> None:
            if self._stopping.is_set() or abandoned.is_set():
                raise Unavailable("the origin is stopping")

        go_on()
        if item.path in self._to_check:
            # With a reader of its own, since one that has discarded its bytes fails its check.
            with closing(self.source.open(item)) as stale:
                discard(stale)
        with closing(self.source.open(item)) as reader:
            for part in parts_of(reader, item.size):
                yield part
                go_on()

    def _record(self, hashed: list[tuple[Item, bytes]]) -> None:
        if hashed:
            for (item, _), content in zip(hashed, self._ledger.record(hashed), strict=True):
                self._files[item.path] = (item.stamp, content)
                self._to_check.discard(item.path)
            hashed.clear()

    def _removed(self, listing: Listing, entries: Mapping[str, Entry]) -> set[str]:
        now = time.monotonic()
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

        return {path for path in missing if not stays(path)}

    def _publish(
        self,
        listing: Listing,
        old: Mapping[str, Entry],
        served: Mapping[str, Item],
        confirmed: bool,
    ) -> None:
        section, removed = self._section, self._removed(listing, old)
        section.abandon()  # What an earlier scan failed to publish may be true no longer.
        hashed, put = set(), {}
        for item in listing.items:
            stamp, content = self._files.get(item.path, ("", None))
            if content and stamp == item.stamp:
                hashed.add(item.path)
                if served.get(item.path) != item or old[item.path].content != content:
                    put[item.path] = section.put(item, content)
        # These stay listed as they were, and requests for them wait.
        for path in served.keys() - hashed:
            section.put_name(old[path])
        behind: set[str] = set()
        if listing.links:
            behind = {path for path in old if is_behind(listing.links, path)}
            files = {path: old[path] for path in old.keys() - behind - removed} | put
            linked, unlinked = self._follow_links(listing, files, behind)
            for path, entry in linked.items():
                if old.get(path) != entry:
                    section.put_name(entry)
            put |= linked
            removed |= unlinked
        is_complete = removed.issuperset(self._missing_since)
        missing, removed = len(removed), self.withdrawals.allowed(old, put, removed, confirmed)
        is_held = len(removed) < missing
        if new := put.keys() - old.keys():
            removed |= _in_the_way(old.keys() - hashed - removed, new)
        for path in removed:
            section.remove(path)
        section.put_folders(self._empty_folders(listing, is_held))
        section.commit()
        if is_complete:
            self.withdrawals.published()
        _ = self._publisher.edition.manifest.stock_sizes  # Built here, and not on the event loop.
        for path in removed | behind:  # A path behind a link may have been a file until now.
            self._files.pop(path, None)
            self._to_check.discard(path)

    def _empty_folders(self, listing: Listing, is_held: bool) -> set[str]:
        """While a withdrawal `is_held` back, folders stay as the files do."""
        before = self._publisher.edition.manifest.folders
        hidden = tuple(f"{path}/" for path in listing.unreadable)
        filling = {above for path in listing.unsettled if before for above in _folders_above(path)}
        staying = (p for p in before if is_held or p in filling or f"{p}/".startswith(hidden))
        found = {path for path in listing.folders if not f"{path}/".startswith(hidden)}
        folders = set()
        for path in found.union(staying):
            if not self._accepts(f"{path}/"):
                continue
            if fault := path_fault(path):
                listing.notes.append(f"{path[:300]!r} {fault}")
            elif not any(map(self._section.listed, (path, *_folders_above(path)))):
                folders.add(path)
        if len(folders) > limits.MAX_FILES:
            raise SourceError(f"the catalog has over {limits.MAX_FILES} folders; --exclude some")
        return folders

    def _follow_links(
        self, listing: Listing, files: Mapping[str, Entry], behind: set[str]
    ) -> tuple[dict[str, Entry], set[str]]:
        """The entries that links add to `files`, and which of the paths `behind` them are gone.

        A link may be switched before its new target is published. Its old files stay meanwhile.
        """
        now, links = time.monotonic(), listing.links
        # A target also changes when a link on the way to it is deleted, which is no switch.
        switched = [
            link
            for link, target in links.items()
            if self._links.get(link, target) != target and not is_behind(self._links, target)
        ]
        recent = {link: at for link, at in self._switched_at.items() if now < at + _RENAME_SECONDS}
        self._links, self._switched_at = links, recent | dict.fromkeys(switched, now)
        found, notes = linked_paths(links, files.keys() | listing.unsettled.keys(), self._accepts)
        listing.notes += notes
        linked = {p: replace(files[file], path=p) for p, file in found.items() if file in files}
        awaited = found.keys() - linked.keys()
        unready = {
            link
            for link in self._switched_at
            if any(is_behind([link], path) for path in awaited)
            or not any(is_behind([link], path) for path in found)
        }
        gone = behind - found.keys()
        return linked, {p for p in gone if not (is_behind(unready, p) and self._accepts(p))}


def _in_the_way(old: Set[str], new: Set[str]) -> set[str]:
    """Those of the old paths that make a name both a file and a folder."""
    if not old:
        return set()
    folders = {folder for path in new for folder in _folders_above(path)}
    return {p for p in old if p in folders or not new.isdisjoint(_folders_above(p))}


def _folders_above(path: str) -> Iterator[str]:
    while path := path.rpartition("/")[0]:
        yield path
