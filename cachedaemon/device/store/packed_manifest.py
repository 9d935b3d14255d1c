"""A manifest in a fifth of the memory, for devices. No I/O.

Its entries stay encoded, end to end, and each is decoded when it is looked at. So a walk over all
of them takes no memory, and whoever keeps what it yields pays for that.
"""

import struct
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, ValuesView
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from cachedaemon.protocol.encoding import decode, encode
from cachedaemon.protocol.manifest import Change, Content, Entry, Manifest, check_count

T = TypeVar("T")

_ROW = np.dtype(
    [("hash", "i8"), ("label", "i8"), ("size", "i8"), ("number", "u4"), ("length", "u4")]
)
_AT_ONCE = 2048
_decode_entry = msgspec.msgpack.Decoder(Entry).decode
_decode_entries = msgspec.msgpack.Decoder(list[Entry]).decode


class _LazyChange(msgspec.Struct, array_like=True):
    base: int
    version: int
    put: list[msgspec.Raw]
    removed: list[str]


def _array_start(count: int) -> bytes:
    return struct.pack(">BI", 0xDD, count)


class _Table:
    def __init__(self, data: bytes | bytearray, rows: NDArray[np.void]) -> None:
        self.data, self.rows = memoryview(data), rows
        self.starts = array("q", np.append(0, rows["length"].cumsum(dtype=np.int64)).tobytes())
        self.by_hash = rows["hash"].argsort(kind="stable").astype(np.int32)
        self.hashes = rows["hash"][self.by_hash]

    def entry(self, row: int) -> Entry:
        return _decode_entry(self.data[self.starts[row] : self.starts[row + 1]])

    def walk(self) -> Iterator[Entry]:
        for first, last in pairwise([*range(0, len(self.rows), _AT_ONCE), len(self.rows)]):
            data = self.data[self.starts[first] : self.starts[last]]
            yield from _decode_entries(_array_start(last - first) + data)

    def find(self, path: str) -> tuple[int, Entry] | None:
        at = int(self.hashes.searchsorted(key := hash(path)))
        while at < len(self.hashes) and self.hashes.item(at) == key:
            if (entry := self.entry(row := self.by_hash.item(at))).path == path:
                return row, entry
            at += 1
        return None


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
        return len(self._table.rows)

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

    def __init__(self, table: _Table) -> None:
        self.numbers, rows = np.unique(table.rows["number"], return_index=True)
        self.rows, self._table = rows.astype(np.int32), table

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[int]:
        return map(int, self.numbers)

    def __getitem__(self, number: int) -> Content:
        at = int(self.numbers.searchsorted(np.uint32(number)))
        if at == len(self.numbers) or self.numbers.item(at) != number:
            raise KeyError(number)
        return self._table.entry(self.rows.item(at)).content

    def values(self) -> ValuesView[Content]:
        return _Values(self, lambda: (self._table.entry(row).content for row in self.rows.data))


class PackedManifest(Manifest):
    def __init__(self, version: int = 0, table: _Table | None = None) -> None:
        self._table = table or _Table(b"", np.zeros(0, _ROW))
        super().__init__(version, _Entries(self._table))

    @cached_property
    def contents(self) -> _Contents:
        return _Contents(self._table)

    @cached_property
    def numbers(self) -> NDArray[np.uint32]:
        return self.contents.numbers

    @cached_property
    def sizes(self) -> NDArray[np.int64]:
        return self._table.rows["size"][self.contents.rows]

    @cached_property
    def total_bytes(self) -> int:
        return int(self._table.rows["size"].sum())

    def page(self, after: int, count: int) -> tuple[list[Entry], int | None]:
        """Some entries, and the `after` of the next page, which holds in later versions too."""
        table = self._table
        first = int(table.hashes.searchsorted(after, "right"))
        entries = list(map(table.entry, table.by_hash[first : first + count].tolist()))
        return entries, hash(entries[-1].path) if len(entries) == count else None

    def renumbers(self, before: "PackedManifest") -> bool:
        """Whether a number has come to mean another content, as it may if a ledger is lost."""
        _, new, old = np.intersect1d(self.numbers, before.numbers, True, return_indices=True)
        ours, theirs = self._table.rows["label"], before._table.rows["label"]
        return bool((ours[self.contents.rows[new]] != theirs[before.contents.rows[old]]).any())

    def encoded(self) -> list[bytes | memoryview]:
        """The parts of the encoding of `whole()`."""
        start = b"\x94" + encode(0) + encode(self.version) + _array_start(len(self.entries))
        return [start, self._table.data, encode([])]

    def apply_encoded(self, body: bytes) -> "PackedManifest":
        """As `apply`, without ever holding all of a large change as entries."""
        change, old = decode(body, _LazyChange), self._table
        self.check(decode(encode([change.base, change.version, [], []]), Change))
        kept = np.full(len(old.rows), bool(change.base))
        added, rows = bytearray(), []
        for at in range(0, len(change.put), _AT_ONCE):
            raw = change.put[at : at + _AT_ONCE]
            entries = decode(b"".join([_array_start(len(raw)), *raw]), list[Entry])
            self.check(Change(change.base, change.version, entries, []))
            facts = []
            for entry in entries:
                added += (data := encode(entry))
                content = entry.content
                facts.append(
                    (hash(entry.path), hash(content.id), content.size, content.number, len(data))
                )
            rows.append(np.array(facts, _ROW))
            _strike(kept, old, (entry.path for entry in entries if change.base))
        _strike(kept, old, change.removed)
        version = change.version
        del change, body
        edges = np.flatnonzero(np.diff(kept, prepend=False, append=False)).tolist()
        runs = [
            old.data[old.starts[a] : old.starts[b]]
            for a, b in zip(edges[::2], edges[1::2], strict=True)
        ]
        table = _Table(
            b"".join([*runs, added]) if runs else added, np.concatenate([old.rows[kept], *rows])
        )
        check_count(len(table.rows))
        return PackedManifest(version, table)


def _strike(kept: NDArray[np.bool_], table: _Table, paths: Iterable[str]) -> None:
    for found in filter(None, map(table.find, paths)):
        kept[found[0]] = False
