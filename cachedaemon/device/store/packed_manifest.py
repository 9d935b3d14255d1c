"""A manifest in a fifth of the memory, for devices. No I/O.

Its entries stay encoded, end to end, and each is decoded when it is looked at. So a walk over all
of them takes no memory, and whoever keeps what it yields pays for that. They are kept in parts, and
a new version shares with the old one each part that the change has left alone.
"""

import struct
from array import array
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, ValuesView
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


class _Values(ValuesView[T]):
    """A quicker walk than key by key. Like any view, it can be taken again."""

    def __init__(self, mapping: Mapping[Any, T], walk: Callable[[], Iterator[T]]) -> None:
        super().__init__(mapping)
        self._walk = walk

    def __iter__(self) -> Iterator[T]:
        return self._walk()


class _Entries(Mapping[str, Entry]):
    def __init__(self, table: _Table) -> None:
        self._table = table

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[str]:
        return (entry.path for entry in self._table.walk())

    def __getitem__(self, path: str) -> Entry:
        if found := self._table.find(path):
            return found[1]
        raise KeyError(path)

    def values(self) -> ValuesView[Entry]:
        return _Values(self, self._table.walk)


class _Contents(Mapping[int, Content]):
    """By ascending number."""

    def __init__(self, table: _Table, parts: Mapping[int, Content]) -> None:
        """Packs and recipes count as rows after those of the table."""
        self._table, self.parts = table, list(parts.values())
        numbers = np.append(table.column("number"), np.fromiter(parts, np.uint32))
        self.numbers, rows = np.unique(numbers, return_index=True)
        self.rows = rows.astype(np.int32)

    def _at(self, row: int) -> Content:
        files = len(self._table)
        return self._table.entry(row).content if row < files else self.parts[row - files]

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[int]:
        return map(int, self.numbers)

    def __getitem__(self, number: int) -> Content:
        at = int(self.numbers.searchsorted(np.uint32(number)))
        if at == len(self.numbers) or self.numbers.item(at) != number:
            raise KeyError(number)
        return self._at(self.rows.item(at))

    def values(self) -> ValuesView[Content]:
        return _Values(self, lambda: map(self._at, self.rows.data))


class PackedManifest(Manifest):
    lacks_forms = False
    """Forms and folders have been passed over, as an earlier release does."""

    def __init__(self, version: int = 0, table: _Table | None = None, *rest: Any) -> None:
        self._table = table or _Table()
        super().__init__(version, _Entries(self._table), *rest)

    @cached_property
    def contents(self) -> _Contents:
        return _Contents(self._table, self.forms.parts)

    @cached_property
    def numbers(self) -> NDArray[np.uint32]:
        return self.contents.numbers

    @cached_property
    def sizes(self) -> NDArray[np.int64]:
        parts = np.fromiter((part.size for part in self.contents.parts), np.int64)
        return np.append(self._table.column("size"), parts)[self.contents.rows]

    @cached_property
    def total_bytes(self) -> int:
        return int(self._table.column("size").sum())

    def under(self, folder: str) -> Iterator[Entry]:
        prefix, parts = folder and f"{folder}/", self._table.parts_under(folder)
        return (e for part in parts for e in part.entries() if e.path.startswith(prefix))

    def children(self, folder: str) -> dict[str, int]:
        """The size of each name directly in a folder. The name of a folder ends in a slash."""
        prefix, sizes = folder and f"{folder}/", Counter[str]()
        for part in self._table.parts_under(folder):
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
        shared = set(before._table.parts)
        return (e for part in self._table.parts if part not in shared for e in part.entries())

    def renumbers(self, before: "PackedManifest") -> bool:
        """Whether a number has come to mean another content, as it may if a ledger is lost."""
        parts = self.forms.parts.values() if self.forms is not before.forms else ()
        new = chain((entry.content for entry in self.since(before)), parts)
        return any(before.contents.get(content.number, content) != content for content in new)

    def without_forms(self) -> "PackedManifest":
        plain = PackedManifest(self.version, self._table)
        plain.lacks_forms = True
        return plain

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
        return PackedManifest(change.version, table, *self.rest_after(rest))
