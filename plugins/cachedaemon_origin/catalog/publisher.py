"""How a file enters the manifest, and leaves it.

Each source has a `Section` of the catalog: the paths below its prefixes. It records a file's block
hashes, which gives it the content, then calls `put` or `remove`, and at last `commit`. A commit is
one signed change. It is in the ledger before anyone sees it, and its cost follows its own size.
"""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TypeVar

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachedaemon.errors import PeerError
from cachedaemon.protocol import limits
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.forms import Form, as_runs
from cachedaemon.protocol.manifest import Change, Entry, Manifest, sign
from cachedaemon_origin.catalog.ledger import Ledger
from cachedaemon_origin.catalog.log import Log, Signed, merged, replay
from cachedaemon_origin.catalog.served import Edition, Holder
from cachedaemon_origin.catalog.snapshot import edited, plain
from cachedaemon_origin.source import SIDE_FOLDER, Item, Reader, SourceError

log = logging.getLogger(__name__)

V = TypeVar("V")

# At least this many changes are kept. An edge cannot merge them, so it is given no more.
_KEPT_CHANGES = 500
# Devices refuse more contents than the limit. What is left is for folders and forms to grow into.
_FULL = 0.99
# For less than this, waiting for a packed form saves less than it costs to say that it has come.
_WORTH_WAITING_BYTES = 32 << 10


class Section:
    """One source's part of the catalog. It belongs to one thread at a time."""

    def __init__(self, publisher: "Publisher", holder: Holder, is_quiet: bool) -> None:
        self.publisher, self.holder, self.is_quiet = publisher, holder, is_quiet
        self._entries: dict[str, Entry | None] = {}
        self._items: dict[str, Item | None] = {}
        self._folders: Set[str] | None = None

    def put(self, item: Item, content: Content, headers: tuple[tuple[str, str], ...] = ()) -> Entry:
        """Lists a file. The holder gets `item` back whenever the content is to be read."""
        mtime_ns = min(max(item.mtime_ns, 0), 2**63 - 1)
        entry = Entry(item.path, content, mtime_ns, item.executable, headers)
        if (listed := self.publisher.edition.manifest.entries.get(item.path)) == entry:
            entry = listed  # After a start, a second one for each file would take much memory.
        self._entries[item.path], self._items[item.path] = entry, item
        return entry

    def put_name(self, entry: Entry) -> None:
        """Lists a path that cannot be read itself: a link, or a file whose bytes are away."""
        self._entries[entry.path], self._items[entry.path] = entry, None

    def put_folders(self, folders: Set[str]) -> None:
        """Lists exactly these as the catalog's empty folders."""
        self._folders = folders

    def remove(self, path: str) -> None:
        self._entries[path] = self._items[path] = None

    def listed(self, path: str) -> Entry | None:
        """The path's entry, as the next commit will leave it."""
        return self._entries.get(path, self.publisher.edition.manifest.entries.get(path))

    @property
    def excess(self) -> int:
        """How many files must leave with the next commit, for the catalog to keep some room."""
        manifest = self.publisher.edition.manifest
        growth = sum(bool(e) - (path in manifest.entries) for path, e in self._entries.items())
        listed = len(manifest.entries) + len(manifest.forms.parts) + growth
        return max(0, listed + self.publisher.turned_away - int(limits.MAX_FILES * _FULL))

    def commit(self) -> None:
        """Publishes all of that together. Blocks. If it raises, the next commit tries again."""
        self.publisher.commit(self._entries, self._items, self._folders, self.is_quiet)
        self.abandon()

    def abandon(self) -> None:
        self._entries, self._items, self._folders = {}, {}, None

    def owns(self, path: str) -> bool:
        """A path below nobody's prefix counts too, so that someone removes it."""
        return len(self.publisher.sections) == 1 or self.publisher.section_of(path) in (self, None)

    def part_of(self, by_path: Mapping[str, V]) -> Mapping[str, V]:
        if len(self.publisher.sections) == 1:
            return plain(by_path)
        return {path: value for path, value in by_path.items() if self.owns(path)}


@dataclass(frozen=True, eq=False)
class _Tallied(Manifest):
    """A plain manifest works these out from all its entries. Here they are carried forward."""

    contents: Mapping[int, Content] = field(default_factory=dict)
    total_bytes: int = 0


class Publisher:
    """Safe to use from any thread, once the sections are made."""

    def __init__(
        self,
        ledger: Ledger,
        key: Ed25519PrivateKey,
        on_edition: Callable[[], object],
        store: Holder | None = None,
        for_edges: bool = False,
    ) -> None:
        """`on_edition` is called in the thread that has committed. With a `store` for packs, new
        contents are pending until `commit_forms` settles them."""
        self._store = store
        self.ledger, self._key, self._on_edition = ledger, key, on_edition
        self.public_key = key.public_key().public_bytes_raw()
        self.sections: dict[str, Section] = {}
        self._lock, self._floor = threading.Lock(), 0
        self._for_edges = self._owes_whole = for_edges
        self.turned_away = 0
        """The new files of a listed catalog that are waiting for others to make way."""
        self._arrived: set[int] = set()
        self._signed_whole = lru_cache(1)(lambda manifest: self._signed(manifest.whole()))
        self._signed_since = lru_cache(4)(self._merge)
        self._merging = threading.Lock()
        try:
            history = Log.of(ledger.log())
            saved = replay(history, self.public_key)
        except PeerError:
            log.warning("the saved manifest is damaged, or signed by another key; making a new one")
            history, saved = Log(), Manifest()
        rest = saved.forms, saved.pending, saved.folders
        manifest = _Tallied(saved.version, saved.entries, *rest, saved.contents, saved.total_bytes)
        self._pending = {n for first, last in saved.pending for n in range(first, last + 1)}
        # Nothing can be read until its source has put it again.
        self.edition = Edition(manifest, history, announced=0)
        self._path_counts = Counter(entry.content.number for entry in saved.entries.values())
        self._path_counts.update(saved.forms.parts.keys())

    def section(self, holder: Holder, prefixes: Iterable[str], is_quiet: bool = False) -> Section:
        """A prefix is "" or ends in a slash. A path belongs to the longest that it begins with.

        The changes of a quiet section are announced only to the devices that they concern.
        """
        section = Section(self, holder, is_quiet)
        self.sections |= dict.fromkeys(prefixes, section)
        return section

    def section_of(self, path: str) -> Section | None:
        fitting = (prefix for prefix in self.sections if path.startswith(prefix))
        return self.sections.get(max(fitting, key=len, default=""))

    def open(self, item: Item) -> Reader:
        return self._holder_of(item).open(item)

    def suspect(self, item: Item) -> None:
        self._holder_of(item).suspect(item)

    def commit(
        self,
        entries: dict[str, Entry | None],
        items: dict[str, Item | None],
        folders: Set[str] | None = None,
        is_quiet: bool = False,
    ) -> None:
        with self._lock:
            old = self.edition
            manifest, history = old.manifest, old.log
            changed = {p: entry for p, entry in entries.items() if manifest.entries.get(p) != entry}
            if changed or folders not in (None, manifest.folders) or not manifest.version:
                forgotten = [path for path, entry in entries.items() if not entry]
                manifest, history = self._change(
                    changed, forgotten, folders=folders, is_quiet=is_quiet
                )
            elif not items:
                return
            if old.items:
                places = edited(old.places, _moves(old, manifest, items))
                new = Edition(manifest, history, edited(old.items, items), places)
            else:  # After a start, all files come at once.
                new = Edition.of(manifest, history, edited({}, items))
            if self._store:
                self._arrived.update(e.content.number for e in changed.values() if e)
            self._serve(new, is_quiet or manifest is old.manifest)

    def move_past(self, version: int) -> None:
        """Announces a version that is newer than this one, though nothing has changed."""
        with self._lock:
            old, self._floor = self.edition, version
            self._serve(Edition(*self._change({}, []), old.items, old.places), is_quiet=False)

    def since(self, edition: Edition, version: int) -> list[bytes]:
        """As `Edition.since`, with all the changes merged into one."""
        if version >= edition.manifest.version or not (whole := edition.log.whole):
            return []
        steps, start = edition.log.after(version), []
        if not steps and version >= whole.version:
            # After a restore from backup, devices hold versions that this log lacks. They need a
            # whole manifest that is newer than theirs.
            with self._merging:
                return [self._signed_whole(edition.manifest).data]
        if not steps:
            steps, start = edition.log.after(whole.version), [whole.data]
        if len(steps) > 1:
            return [*start, self._signed_since(steps[0].base, edition.log, edition.manifest)]
        return [*start, *(step.data for step in steps)]

    def take_arrived(self) -> set[int]:
        """The contents that have got a path since the last call."""
        with self._lock:
            arrived, self._arrived = self._arrived, set()
            return arrived

    def pending(self) -> set[int]:
        with self._lock:
            return set(self._pending)

    def commit_forms(
        self, forms: Mapping[int, Form] | None, settled: Set[int], only_adds: bool = False
    ) -> None:
        """Publishes exactly these forms, or the same as before, or with `only_adds` both.
        `settled` are no longer pending."""
        with self._lock:
            old = self.edition
            before = old.manifest.forms.by_recipe
            put = [form for n, form in (forms or {}).items() if before.get(n) != form]
            dropped = [] if forms is None or only_adds else sorted(before.keys() - forms.keys())
            if old.manifest.version and (put or dropped or not self._pending.isdisjoint(settled)):
                touched = {n for form in put for n in form.makes} | (self._pending & settled)
                manifest, history = self._change({}, [], put, dropped, settled)
                new = Edition(manifest, history, old.items, old.places)
                self._serve(new, self._are_quiet(touched))

    def _are_quiet(self, numbers: Iterable[int]) -> bool:
        items = (item for number in numbers for item in self.edition.places.get(number, ()))
        sections = (self.section_of(item.path) for item in items)
        has_quiet = any(section.is_quiet for section in self.sections.values())
        return has_quiet and all(section and section.is_quiet for section in sections)

    def _serve(self, new: Edition, is_quiet: bool) -> None:
        announced = self.edition.announced if is_quiet else new.manifest.version
        self.edition = replace(new, announced=announced)
        self._on_edition()

    def _holder_of(self, item: Item) -> Holder:
        if self._store and item.path.startswith(f"{SIDE_FOLDER}/"):
            return self._store
        section = self.section_of(item.path)
        assert section, "a source puts only paths below its prefixes"
        return section.holder

    def _change(
        self,
        entries: dict[str, Entry | None],
        forgotten: list[str],
        put_forms: Sequence[Form] = (),
        dropped_forms: Sequence[int] = (),
        settled: Set[int] = frozenset(),
        folders: Set[str] | None = None,
        is_quiet: bool = False,
    ) -> tuple[Manifest, Log]:
        old = self.edition.manifest
        put = [entry for entry in entries.values() if entry]
        removed = sorted(path for path, entry in entries.items() if not entry)
        come = [entry.content for entry in put]
        gone = [old.entries[path].content for path in entries if path in old.entries]
        total_bytes = old.total_bytes + sum(c.size for c in come) - sum(c.size for c in gone)
        pending = (self._pending - settled) | self._worth_waiting_for(come, is_quiet)
        # By the clock, so that versions keep rising even if the ledger is lost.
        version = max(old.version + 1, self._floor + 1, time.time_ns() // 1_000_000)
        change = Change(
            old.version,
            version,
            put,
            removed,
            list(put_forms),
            list(dropped_forms),
            as_runs(pending),
            [] if folders is None else sorted(folders - old.folders),
            [] if folders is None else sorted(old.folders - folders),
        )
        forms, runs, folders = old.rest_after(change)
        recipes = (*dropped_forms, *(form.recipe.number for form in put_forms))
        touched = (*put_forms, *filter(None, map(old.forms.by_recipe.get, recipes)))
        parts = {part.number: part for form in touched for part in form.parts}
        come += (part for n, part in parts.items() if n not in old.forms.parts)
        gone += (part for n, part in parts.items() if n not in forms.parts)
        counts = Counter([content.number for content in come])
        counts.subtract(content.number for content in gone)
        unnamed = list(
            {c.number for c in gone if self._path_counts[c.number] + counts[c.number] == 0}
        )
        contents = edited(old.contents, {c.number: c for c in come} | dict.fromkeys(unnamed))
        manifest = _Tallied(
            version, edited(old.entries, entries), forms, runs, folders, contents, total_bytes
        )
        is_over = len(manifest.entries) > limits.MAX_FILES
        if entries and not is_quiet:
            self.turned_away = len(manifest.entries) - len(old.entries) if is_over else 0
        if is_over:
            raise SourceError(f"the catalog would have more than {limits.MAX_FILES:,} files")
        added, history = self._extended(change, manifest)
        self.ledger.publish(added, history.oldest, forgotten, unnamed, manifest.contents)
        self._owes_whole, self._pending = False, pending
        self._path_counts.update(counts)
        for number in unnamed:
            del self._path_counts[number]
        if (entries and not is_quiet) or not old.version:
            files = len(manifest.entries)
            log.info("files in the catalog: %d (%d new or changed)", files, len(put))
        return manifest, history

    def _worth_waiting_for(self, come: list[Content], is_quiet: bool) -> set[int]:
        new = [content for content in come if self._store and not self._path_counts[content.number]]
        if is_quiet:  # Each file has a reader of its own, who is waiting.
            return {content.number for content in new if content.size >= _WORTH_WAITING_BYTES}
        is_worth = sum(content.size for content in new) >= _WORTH_WAITING_BYTES
        return {content.number for content in new} if is_worth else set()

    def _extended(self, change: Change, manifest: Manifest) -> tuple[list[Signed], Log]:
        """What is newly signed, and the log with that in it.

        The whole manifest is signed anew once the changes outweigh it. So its cost, spread over
        them, does not follow the size of the catalog.
        """
        signed = self._signed(change)
        if not change.base:
            return [signed], Log(signed)
        history = self.edition.log.extended(signed)
        assert history.whole
        is_long = self._for_edges and history.later >= _KEPT_CHANGES
        if not (self._owes_whole or is_long or history.later_bytes > len(history.whole.data)):
            return [signed], history
        whole = self._signed(manifest.whole())
        kept = _KEPT_CHANGES if self._for_edges else max(_KEPT_CHANGES, history.later)
        return [signed, whole], history.with_whole(whole, kept)

    def _merge(self, version: int, history: Log, manifest: Manifest) -> bytes:
        return sign(merged(history.after(version), manifest), self._key)

    def _signed(self, change: Change) -> Signed:
        return Signed(change.base, change.version, sign(change, self._key))


def _moves(
    old: Edition, manifest: Manifest, items: dict[str, Item | None]
) -> dict[int, list[Item] | None]:
    """Where each content that these paths had, or now have, can be read from now on."""
    had = {old.manifest.entries[path].content.number for path in items if path in old.items}
    have = [(manifest.entries[path].content.number, item) for path, item in items.items() if item]
    places = {
        number: [item for item in old.places.get(number, ()) if item.path not in items]
        for number in had.union(number for number, _ in have)
    }
    for number, item in have:
        places[number].append(item)
    return {number: found or None for number, found in places.items()}
