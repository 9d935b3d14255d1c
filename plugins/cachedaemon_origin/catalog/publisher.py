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
from dataclasses import dataclass, field
from typing import TypeVar

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachedaemon.errors import PeerError
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.forms import Form, as_runs
from cachedaemon.protocol.manifest import Change, Entry, Manifest, check_count, sign
from cachedaemon_origin.catalog.ledger import Ledger
from cachedaemon_origin.catalog.served import Edition, Holder, Signed, replay
from cachedaemon_origin.catalog.snapshot import edited, plain
from cachedaemon_origin.source import SIDE_FOLDER, Item, Reader

log = logging.getLogger(__name__)

V = TypeVar("V")

# A device that is further behind than this many changes gets the whole manifest.
_KEPT_CHANGES = 500
# For less than this, waiting for a packed form saves less than it costs to say that it has come.
_WORTH_WAITING_BYTES = 32 << 10


class Section:
    """One source's part of the catalog. It belongs to one thread at a time."""

    def __init__(self, publisher: "Publisher", holder: Holder) -> None:
        self.publisher, self.holder = publisher, holder
        self._entries: dict[str, Entry | None] = {}
        self._items: dict[str, Item | None] = {}
        self._folders: Set[str] | None = None

    def put(self, item: Item, content: Content) -> Entry:
        """Lists a file. The holder gets `item` back whenever the content is to be read."""
        mtime_ns = min(max(item.mtime_ns, 0), 2**63 - 1)
        entry = Entry(item.path, content, mtime_ns, item.executable)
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

    def commit(self) -> None:
        """Publishes all of that together. Blocks. If it raises, the next commit tries again."""
        self.publisher.commit(self._entries, self._items, self._folders)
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
    ) -> None:
        """`on_edition` is called in the thread that has committed. With a `store` for packs, new
        contents are pending until `commit_forms` settles them."""
        self._store = store
        self.ledger, self._key, self._on_edition = ledger, key, on_edition
        self.sections: dict[str, Section] = {}
        self._lock = threading.Lock()
        self._is_first_change = True
        try:
            history = ledger.log()
            saved = replay(history, key.public_key().public_bytes_raw())
        except PeerError:
            log.warning("the saved manifest is damaged, or signed by another key; making a new one")
            history, saved = [], Manifest()
        rest = saved.forms, saved.pending, saved.folders
        manifest = _Tallied(saved.version, saved.entries, *rest, saved.contents, saved.total_bytes)
        self._pending = {n for first, last in saved.pending for n in range(first, last + 1)}
        # Nothing can be read until its source has put it again.
        self.edition = Edition(manifest, history)
        self._path_counts = Counter(entry.content.number for entry in saved.entries.values())
        self._path_counts.update(saved.forms.parts.keys())

    def section(self, holder: Holder, prefixes: Iterable[str]) -> Section:
        """A prefix is "" or ends in a slash. A path belongs to the longest that it begins with."""
        section = Section(self, holder)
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
    ) -> None:
        with self._lock:
            old = self.edition
            manifest, history = old.manifest, old.log
            changed = {p: entry for p, entry in entries.items() if manifest.entries.get(p) != entry}
            if changed or folders not in (None, manifest.folders) or not manifest.version:
                forgotten = [path for path, entry in entries.items() if not entry]
                manifest, history = self._change(changed, forgotten, folders=folders)
            elif not items:
                return
            if old.items:
                places = edited(old.places, _moves(old, manifest, items))
                self.edition = Edition(manifest, history, edited(old.items, items), places)
            else:  # After a start, all files come at once.
                self.edition = Edition.of(manifest, history, edited({}, items))
            self._on_edition()

    def pending(self) -> set[int]:
        with self._lock:
            return set(self._pending)

    def commit_forms(self, forms: Mapping[int, Form] | None, settled: Set[int]) -> None:
        """Publishes exactly these forms, or the same as before. `settled` are no longer pending."""
        with self._lock:
            old = self.edition
            before = old.manifest.forms.by_recipe
            forms = before if forms is None else forms
            put = [form for number, form in forms.items() if before.get(number) != form]
            dropped = sorted(before.keys() - forms.keys())
            if old.manifest.version and (put or dropped or not self._pending.isdisjoint(settled)):
                manifest, history = self._change({}, [], put, dropped, settled)
                self.edition = Edition(manifest, history, old.items, old.places)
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
    ) -> tuple[Manifest, list[Signed]]:
        old = self.edition.manifest
        put = [entry for entry in entries.values() if entry]
        removed = sorted(path for path, entry in entries.items() if not entry)
        come = [entry.content for entry in put]
        gone = [old.entries[path].content for path in entries if path in old.entries]
        total_bytes = old.total_bytes + sum(c.size for c in come) - sum(c.size for c in gone)
        pending = (self._pending - settled) | self._worth_waiting_for(come)
        # By the clock, so that versions keep rising even if the ledger is lost.
        version = max(old.version + 1, time.time_ns() // 1_000_000)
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
        if forms is not old.forms:
            come += (part for n, part in forms.parts.items() if n not in old.forms.parts)
            gone += (part for n, part in old.forms.parts.items() if n not in forms.parts)
        counts = Counter([content.number for content in come])
        counts.subtract(content.number for content in gone)
        unnamed = list(
            {c.number for c in gone if self._path_counts[c.number] + counts[c.number] == 0}
        )
        contents = edited(old.contents, {c.number: c for c in come} | dict.fromkeys(unnamed))
        manifest = _Tallied(
            version, edited(old.entries, entries), forms, runs, folders, contents, total_bytes
        )
        check_count(len(manifest.entries))
        added, history = self._extended(change, manifest)
        self.ledger.publish(added, history, forgotten, unnamed, manifest.contents)
        self._is_first_change, self._pending = False, pending
        self._path_counts.update(counts)
        for number in unnamed:
            del self._path_counts[number]
        if entries or not old.version:
            files = len(manifest.entries)
            log.info("files in the catalog: %d (%d new or changed)", files, len(put))
        return manifest, history

    def _worth_waiting_for(self, come: list[Content]) -> set[int]:
        new = [content for content in come if self._store and not self._path_counts[content.number]]
        is_worth = sum(content.size for content in new) >= _WORTH_WAITING_BYTES
        return {content.number for content in new} if is_worth else set()

    def _extended(self, change: Change, manifest: Manifest) -> tuple[list[Signed], list[Signed]]:
        """What is newly signed, and the log with that in it."""
        added = [self._signed(change)]
        history = [*self.edition.log, *added]
        whole = next(signed for signed in history if not signed.base)
        later = [signed for signed in history if signed.version > whole.version]
        long = len(later) >= _KEPT_CHANGES or sum(len(s.data) for s in later) > len(whole.data)
        # After a restore from backup, devices hold versions that this log lacks. They need a whole
        # manifest that is newer than theirs.
        if change.base and (long or self._is_first_change):
            whole = self._signed(manifest.whole())
            added.append(whole)
        return added, [whole, *[signed for signed in history if signed.base][-_KEPT_CHANGES:]]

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
