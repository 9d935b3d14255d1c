"""The catalog of an edge that also fetches on demand: the publication, and its own files.

An edge lacks the publisher's key, so it lists its own files in a second manifest, under a key of
its own and with content numbers of their own. That manifest also moves on whenever the publication
does, so its version stands for both.
"""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import chain
from typing import TypeVar

from cachedaemon.host.tasks import in_thread, wait_for
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.forms import Forms
from cachedaemon.protocol.manifest import FIRST_EDGE_NUMBER, Manifest
from cachedaemon_origin.catalog.publisher import Publisher
from cachedaemon_origin.catalog.served import Catalog, Edition, item_of_part
from cachedaemon_origin.source import Item, Reader, SourceError

K = TypeVar("K")
V = TypeVar("V")

_RETRY_SECONDS = 3.0


class Joined(Catalog):
    def __init__(
        self, published: Catalog, own: Catalog, publisher: Publisher, on_change: Callable[[], None]
    ) -> None:
        super().__init__(publisher, lambda content: self._side(content).hashes(content))
        self._published, self._own, self._publisher = published, own, publisher
        self.own, self.own_key = own, publisher.public_key
        self.slices, self.slice_readers = own.slices, own.slice_readers
        self.since = lambda _, version: published.edition.since(version)
        self._on_change, self._moved = on_change, asyncio.Event()
        self.edition = self._joined()

    def open(self, content: Content) -> tuple[Item, Reader]:
        return self._side(content).open(content)

    def blame(self, item: Item, error: SourceError) -> None:
        own = self._own.edition
        parts = map(item_of_part, own.manifest.forms.parts.values())
        (self._own if item.path in own.items or item in parts else self._published).blame(
            item, error
        )

    def note_published(self) -> None:
        self.edition = self._joined()
        self._moved.set()

    def note_own(self) -> None:
        before, self.edition = self.manifest.version, self._joined()
        if before != self.manifest.version:
            self._on_change()

    async def run(self) -> None:
        self._moved.set()
        while await self._moved.wait():
            self._moved.clear()
            try:
                await in_thread(self._publisher.move_past, self._published.manifest.version)
            except SourceError:  # The ledger's disk is full, which the fetches report.
                await wait_for(self._moved, _RETRY_SECONDS)
                self._moved.set()

    def _side(self, content: Content) -> Catalog:
        return self._own if content.number >= FIRST_EDGE_NUMBER else self._published

    def _joined(self) -> Edition:
        published, own = self._published.edition, self._own.edition
        items, places = _Union(published.items, own.items), _Union(published.places, own.places)
        manifest = _Both(published.manifest, own.manifest)
        return Edition(manifest, published.log, items, places, own.announced)


class _Union(Mapping[K, V]):
    def __init__(self, first: Mapping[K, V], second: Mapping[K, V]) -> None:
        self._first, self._second = first, second

    def __getitem__(self, key: K) -> V:
        return self._first[key] if key in self._first else self._second[key]

    def __iter__(self) -> Iterator[K]:
        return chain(self._first, self._second)

    def __len__(self) -> int:
        return len(self._first) + len(self._second)


class _Both(Manifest):
    def __init__(self, published: Manifest, own: Manifest) -> None:
        self._published, self._own = published, own
        forms = Forms(_Union(published.forms.by_recipe, own.forms.by_recipe))
        entries = _Union(published.entries, own.entries)
        super().__init__(own.version, entries, forms, own.pending, published.folders)

    @cached_property
    def contents(self) -> Mapping[int, Content]:
        return _Union(self._published.contents, self._own.contents)

    @cached_property
    def total_bytes(self) -> int:
        return self._published.total_bytes + self._own.total_bytes
