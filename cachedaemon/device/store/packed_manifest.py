"""A manifest in a fifth of the memory, for devices. No I/O.

Its entries stay encoded, end to end, and each is decoded when it is looked at. So a walk over all
of them takes no memory, and whoever keeps what it yields pays for that. They are kept in parts, and
a new version shares with the old one each part that the change has left alone.

Indexing the parts takes time in proportion to the catalog. So small changes are only laid over
them, until enough have gathered or someone needs the catalog as a whole.
"""

import struct
from array import array
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, ValuesView
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, chain, compress
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec.structs import astuple, replace
from numpy.typing import NDArray

from cachedaemon.cells.arrays import repeat
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.encoding import decode, encode
from cachedaemon.protocol.forms import Form, Run
from cachedaemon.protocol.manifest import Change, Entry, Manifest, check_count

T = TypeVar("T")

_ROW = np.dtype([("hash", "i8"), ("size", "i8"), ("number", "u4")])
_PART_ENTRIES = 512
# Each change copies the recent ones, and indexing sorts everything. The square root balances them.
_RECENT_FACTOR = 4
_decode_entry = msgspec.msgpack.Decoder(Entry).decode
_decode_entries = msgspec.msgpack.Decoder(list[Entry]).decode


class _LazyChange(msgspec.Struct, array_like=True):
    base: int
    version: int
    put: list[msgspec.Raw]
    removed: list[str]
    forms: list[Form] = []
    dropped_forms: list[int] = []
    pending: list[Run] = []
    folders: list[str] = []
    removed_folders: list[str] = []


def _array_start(count: int) -> bytes:
    return struct.pack(">BI", 0xDD, count)


def _with_parents(folder: str) -> Iterator[str]:
    while folder:
        yield folder
        folder = folder.rpartition("/")[0]


class _Part:
    def __init__(self, entries: list[Entry]) -> None:
        encoded = list(map(encode, entries))
        self.data = b"".join(encoded)
        self.starts = array("I", accumulate(map(len, encoded), initial=0))
        self.rows = np.array(
            [(hash(e.path), e.content.size, e.content.number) for e in entries],
            _ROW,
        )
        sizes: Counter[str] = Counter()
        for entry in entries:
            sizes[entry.path.rpartition("/")[0]] += entry.content.size
        self.folders = encode(sizes)
        """Each folder that its entries are directly in, and their size there."""
        above = {folder for direct in sizes for folder in _with_parents(direct)}
        self.folder_hashes = np.fromiter(map(hash, above), np.int64, len(above))

    def __len__(self) -> int:
        return len(self.rows)

    def entries(self) -> list[Entry]:
        return _decode_entries(_array_start(len(self)) + self.data)


class _Table:
    def __init__(self, parts: Iterable[_Part] = ()) -> None:
        self.parts: list[_Part] = []
        for part in filter(None, parts):
            if self.parts and len(self.parts[-1]) + len(part) <= _PART_ENTRIES:
                part = _Part(self.parts.pop().entries() + part.entries())
            self.parts.append(part)
        self.firsts = list(accumulate(map(len, self.parts), initial=0))
        hashes = self.column("hash")
        self.by_hash = hashes.argsort(kind="stable").astype(np.int32)
        self.hashes = hashes[self.by_hash]

    def __len__(self) -> int:
        return self.firsts[-1]

    def column(self, name: str) -> NDArray[Any]:
        return np.concatenate([np.zeros(0, _ROW[name]), *(part.rows[name] for part in self.parts)])

    @cached_property
    def _folders(self) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
        """The ascending hashes of every part's folders, and the part of each."""
        lists = [part.folder_hashes for part in self.parts]
        hashes = np.concatenate([np.zeros(0, np.int64), *lists])
        parts = repeat(
            np.arange(len(lists), dtype=np.int32), np.fromiter(map(len, lists), np.int64)
        )
        order = hashes.argsort(kind="stable")
        return hashes[order], parts[order]

    def parts_under(self, folder: str) -> list[_Part]:
        """All that have entries there, and by rare chance another."""
        if not folder:
            return self.parts
        hashes, parts = self._folders
        key = hash(folder)
        found = parts[hashes.searchsorted(key) : hashes.searchsorted(key, "right")]
        return [self.parts[at] for at in dict.fromkeys(found.tolist())]

    @cached_property
    def by_number(self) -> tuple[NDArray[np.uint32], NDArray[np.int32]]:
        """The ascending content numbers of all rows, and the row of each."""
        numbers = self.column("number")
        rows = numbers.argsort(kind="stable").astype(np.int32)
        return numbers[rows], rows

    def rows_with(self, number: int) -> NDArray[np.int32]:
        (numbers, rows), key = self.by_number, np.uint32(number)
        return rows[numbers.searchsorted(key) : numbers.searchsorted(key, "right")]

    def entry(self, row: int) -> Entry:
        at = bisect_right(self.firsts, row) - 1
        part, place = self.parts[at], row - self.firsts[at]
        return _decode_entry(part.data[part.starts[place] : part.starts[place + 1]])

    def walk(self) -> Iterator[Entry]:
        return chain.from_iterable(map(_Part.entries, self.parts))

    def without(self, struck: NDArray[np.bool_]) -> Iterator[_Part]:
        for part, first in zip(self.parts, self.firsts, strict=False):
            kept = ~struck[first : first + len(part)]
            yield part if kept.all() else _Part(list(compress(part.entries(), kept)))

    def find(self, path: str) -> tuple[int, Entry] | None:
        at = int(self.hashes.searchsorted(key := hash(path)))
        while at < len(self.hashes) and self.hashes.item(at) == key:
            if (entry := self.entry(row := self.by_hash.item(at))).path == path:
                return row, entry
            at += 1
        return None

    def rows_of(self, paths: Iterable[str]) -> list[int]:
        return [found[0] for found in map(self.find, paths) if found] if self else []


@dataclass(frozen=True, eq=False)
class _Overlay:
    """A table, and the changes that have come since it was made."""

    table: _Table = field(default_factory=_Table)
    entries: dict[str, Entry | None] = field(default_factory=dict)
    """None marks a removal."""
    contents: dict[int, tuple[Content, int]] = field(default_factory=dict)
    """Each that has gained or lost paths, and how many it has now."""
    growth: int = 0

    def __len__(self) -> int:
        return len(self.table) + self.growth

    def entry(self, path: str) -> Entry | None:
        if path in self.entries:
            return self.entries[path]
        found = self.table.find(path)
        return found[1] if found else None

    def content(self, number: int) -> Content | None:
        if number in self.contents:
            content, paths = self.contents[number]
            return content if paths else None
        rows = self.table.rows_with(number)
        return self.table.entry(rows.item(0)).content if len(rows) else None

    def has_room(self, count: int) -> bool:
        return (len(self.entries) + count) ** 2 <= _RECENT_FACTOR**2 * len(self.table)

    def edited(self, edits: dict[str, Entry | None]) -> "_Overlay":
        contents, growth = dict(self.contents), self.growth
        for path, new in edits.items():
            for entry, step in ((self.entry(path), -1), (new, 1)):
                if entry:
                    number, growth = entry.content.number, growth + step
                    known = contents.get(number)
                    content, paths = known or (entry.content, len(self.table.rows_with(number)))
                    contents[number] = entry.content if step > 0 else content, paths + step
        return _Overlay(self.table, self.entries | edits, contents, growth)

    @cached_property
    def merged(self) -> _Table:
        if not self.entries:
            return self.table
        struck = np.zeros(len(self.table), bool)
        struck[self.table.rows_of(self.entries)] = True
        put = list(filter(None, self.entries.values()))
        added = (_Part(put[at : at + _PART_ENTRIES]) for at in range(0, len(put), _PART_ENTRIES))
        return _Table(chain(self.table.without(struck), added))

    def among(self, parts: Iterable[_Part]) -> Iterator[Entry]:
        """The entries of these parts of the table that still stand."""
        return (e for part in parts for e in part.entries() if e.path not in self.entries)


class _Values(ValuesView[T]):
    """A quicker walk than key by key. Like any view, it can be taken again."""

    def __init__(self, mapping: Mapping[Any, T], walk: Callable[[], Iterator[T]]) -> None:
        super().__init__(mapping)
        self._walk = walk

    def __iter__(self) -> Iterator[T]:
        return self._walk()


class _Entries(Mapping[str, Entry]):
    def __init__(self, overlay: _Overlay) -> None:
        self._overlay = overlay

    def __len__(self) -> int:
        return len(self._overlay)

    def __iter__(self) -> Iterator[str]:
        return (entry.path for entry in self.values())

    def __getitem__(self, path: str) -> Entry:
        if entry := self._overlay.entry(path):
            return entry
        raise KeyError(path)

    def values(self) -> ValuesView[Entry]:
        return _Values(self, lambda: self._overlay.merged.walk())


class _Contents(Mapping[int, Content]):
    """By ascending number."""

    def __init__(self, overlay: _Overlay, parts: Mapping[int, Content]) -> None:
        self._overlay, self._parts = overlay, parts

    @cached_property
    def index(self) -> tuple[NDArray[np.uint32], NDArray[np.int32]]:
        """The numbers, and a row for each. Packs and recipes count as rows after the table's."""
        files = self._overlay.merged.column("number")
        numbers = np.append(files, np.fromiter(self._parts, np.uint32))
        numbers, rows = np.unique(numbers, return_index=True)
        return numbers, rows.astype(np.int32)

    def __len__(self) -> int:
        return len(self.index[0])

    def __iter__(self) -> Iterator[int]:
        return map(int, self.index[0])

    def __getitem__(self, number: int) -> Content:
        return self._overlay.content(number) or self._parts[number]

    def values(self) -> ValuesView[Content]:
        return _Values(self, self._walk)

    def _walk(self) -> Iterator[Content]:
        table, parts = self._overlay.merged, list(self._parts.values())
        files, rows = len(table), self.index[1].data
        return (table.entry(row).content if row < files else parts[row - files] for row in rows)


class PackedManifest(Manifest):
    lacks_forms = False
    """Forms and folders have been passed over, as an earlier release does."""

    def __init__(self, version: int = 0, overlay: _Overlay | None = None, *rest: Any) -> None:
        self._overlay = _Overlay() if overlay is None else overlay
        self._era = object()
        """Shared by successive versions between which no content has left."""
        super().__init__(version, _Entries(self._overlay), *rest)

    @property
    def _table(self) -> _Table:
        return self._overlay.merged

    @cached_property
    def contents(self) -> _Contents:
        return _Contents(self._overlay, self.forms.parts)

    @cached_property
    def numbers(self) -> NDArray[np.uint32]:
        return self.contents.index[0]

    @cached_property
    def sizes(self) -> NDArray[np.int64]:
        parts = np.fromiter((part.size for part in self.forms.parts.values()), np.int64)
        return np.append(self._table.column("size"), parts)[self.contents.index[1]]

    @cached_property
    def total_bytes(self) -> int:
        return int(self._table.column("size").sum())

    def has_room(self, count: int) -> bool:
        """Whether a change to this many paths would be applied without indexing the catalog."""
        return self._overlay.has_room(count)

    def prepare(self) -> None:
        """Works out what the event loop is sure to need. Blocks."""
        _ = self._overlay.table.by_number, self.forms.parts

    def under(self, folder: str) -> Iterator[Entry]:
        prefix, overlay = folder and f"{folder}/", self._overlay
        older = overlay.among(overlay.table.parts_under(folder))
        entries = chain(older, filter(None, overlay.entries.values()))
        return (entry for entry in entries if entry.path.startswith(prefix))

    def children(self, folder: str) -> dict[str, int]:
        """The size of each name directly in a folder. The name of a folder ends in a slash."""
        prefix, sizes = folder and f"{folder}/", Counter[str]()
        for part in self._table.parts_under(folder) if any(self.under(folder)) else ():
            for direct, size in decode(part.folders, dict[str, int]).items():
                if direct == folder:
                    files = (e for e in part.entries() if e.path.rpartition("/")[0] == folder)
                    sizes.update({e.path.removeprefix(prefix): e.content.size for e in files})
                elif direct.startswith(prefix):
                    sizes[direct.removeprefix(prefix).partition("/")[0] + "/"] += size
        return dict(sizes)

    def page(self, after: int, count: int) -> tuple[list[Entry], int | None]:
        """Some entries, and the `after` of the next page, which holds in later versions too."""
        table = self._table
        first = int(table.hashes.searchsorted(after, "right"))
        entries = list(map(table.entry, table.by_hash[first : first + count].tolist()))
        return entries, hash(entries[-1].path) if len(entries) == count else None

    def since(self, before: "PackedManifest") -> Iterator[Entry]:
        """Every entry that is new or changed, among a few others."""
        new, old = self._overlay, before._overlay
        shared = set() if new.table is old.table else set(old.table.parts)
        parts = (
            (p for p in new.table.parts if p not in shared) if new.table is not old.table else ()
        )
        recent = (e for path, e in new.entries.items() if e and old.entries.get(path) is not e)
        return chain(new.among(parts), recent)

    def contents_since(self, before: "PackedManifest") -> Iterator[Content]:
        """The same for contents."""
        new, old = self.forms.parts, before.forms.parts
        if new is old:
            parts: Iterable[Content] = ()
        elif self.has_all_of(before):
            parts = map(new.__getitem__, new.keys() - old.keys())
        else:
            parts = new.values()
        return chain((entry.content for entry in self.since(before)), parts)

    def has_all_of(self, before: "PackedManifest") -> bool:
        """True only if each content of an earlier version is still here, under its number."""
        return self._era is before._era

    def renumbers(self, before: "PackedManifest") -> bool:
        """Whether a number has come to mean another content, as it may if a ledger is lost."""
        if self.has_all_of(before) or not before.entries:
            return False
        return any(before.contents.get(c.number, c) != c for c in self.contents_since(before))

    def without_forms(self) -> "PackedManifest":
        plain = PackedManifest(self.version, self._overlay)
        plain.lacks_forms = True
        return plain

    def joined(self, other: "PackedManifest") -> "PackedManifest":
        """With another's files, wherever their paths are free, and with its version."""
        mine, theirs = self._table, other._table
        free = theirs.without(np.isin(theirs.column("hash"), mine.hashes))
        forms = self.forms.updated(list(other.forms.by_recipe.values()), [])
        overlay = _Overlay(_Table(chain(mine.parts, free)))
        return PackedManifest(other.version, overlay, forms, other.pending, self.folders)

    def encoded(self) -> list[bytes]:
        """The pieces of the encoding of `whole()`."""
        base, version, _, *rest = map(encode, astuple(self.whole_but_entries()))
        rest = rest[:1] if self.lacks_forms else rest
        start = _array_start(3 + len(rest)) + base + version + _array_start(len(self.entries))
        return [start, *(part.data for part in self._table.parts), *rest]

    def apply_encoded(self, body: bytes) -> "PackedManifest":
        """As `apply`, without ever holding all of a large change as entries."""
        change = decode(body, _LazyChange)
        rest = decode(encode(replace(change, put=[])), Change)
        self.check(rest)
        if change.base and self._overlay.has_room(len(change.put) + len(change.removed)):
            return self._overlaid(decode(body, Change))
        old, added = self._table if change.base else _Table(), []
        struck = np.zeros(len(old), bool)
        for at in range(0, len(change.put), _PART_ENTRIES):
            raw = change.put[at : at + _PART_ENTRIES]
            entries = decode(b"".join([_array_start(len(raw)), *raw]), list[Entry])
            self.check(Change(change.base, change.version, entries, []))
            added.append(_Part(entries))
            struck[old.rows_of(entry.path for entry in entries)] = True
        struck[old.rows_of(change.removed)] = True
        table = _Table(chain(old.without(struck), added))
        check_count(len(table))
        return PackedManifest(change.version, _Overlay(table), *self.rest_after(rest))

    def _overlaid(self, change: Change) -> "PackedManifest":
        self.check(change)
        edits = dict.fromkeys(change.removed) | {entry.path: entry for entry in change.put}
        overlay = self._overlay.edited(edits)
        check_count(len(overlay))
        after = PackedManifest(change.version, overlay, *self.rest_after(change))
        come = [*(e.content for e in change.put), *(p for f in change.forms for p in f.parts)]
        forms = self.forms.by_recipe
        if not (
            change.dropped_forms
            or any(path in self.entries for path in edits)
            or any(forms.get(f.recipe.number, f).parts != f.parts for f in change.forms)
            or any(self.contents.get(content.number, content) != content for content in come)
        ):
            after._era = self._era
        return after
