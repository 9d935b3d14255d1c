"""The catalog as it is served: the current edition, and the bytes behind it."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from cachedaemon.cells.geometry import BLOCK_BYTES, block_size
from cachedaemon.protocol.arrivals import FIRST_SLICE
from cachedaemon.protocol.contents import Content, block_hash, hash_at
from cachedaemon.protocol.manifest import Manifest
from cachedaemon_origin.catalog.log import Log, Signed
from cachedaemon_origin.source import Changed, Item, Reader, SourceError, discard, side_path

_OPEN_FILES = 256


@dataclass(frozen=True, eq=False)
class Edition:
    manifest: Manifest = field(default_factory=Manifest)
    log: Log = field(default_factory=Log)
    items: Mapping[str, Item] = field(default_factory=dict)
    """The published paths that can be read now."""
    places: Mapping[int, list[Item]] = field(default_factory=dict)
    """The same items, by the number of their content. Reading goes by this, and never by path."""
    announced: int | None = None
    """The last version that every device hears of at once, if later ones can wait."""

    @classmethod
    def of(cls, manifest: Manifest, log: Iterable[Signed], items: Mapping[str, Item]) -> "Edition":
        places: dict[int, list[Item]] = {}
        for path, item in items.items():
            places.setdefault(manifest.entries[path].content.number, []).append(item)
        return cls(manifest, log if isinstance(log, Log) else Log.of(log), items, places)

    def since(self, version: int) -> list[bytes]:
        """The signed changes that bring a holder of `version` up to date."""
        if version >= self.manifest.version:
            return []
        return [signed.data for signed in self.log.after(version) or self.log.from_nothing()]


def item_of_part(part: Content) -> Item:
    """A pack or a recipe has no path in the catalog, so it is read under that of a side file."""
    return Item(side_path(part.id.hex()), part.size, 0, "")


class Holder(Protocol):
    """Has the bytes of published items. Both methods block, and are called from any thread."""

    def open(self, item: Item) -> Reader: ...

    def suspect(self, item: Item) -> None:
        """Its bytes have turned out not to be what was published."""


class Catalog:
    """Safe to use from any thread: the edition is replaced whole."""

    def __init__(self, holder: Holder, hashes: Callable[[Content], bytes]) -> None:
        self.edition = Edition()
        self.hashes = hashes
        """The block hashes of a published content. Blocks; raises `SourceError`."""
        self.on_absent: Callable[[Content], None] = lambda content: None
        """Called from any thread, when a content is wanted that no path can give now."""
        self.since: Callable[[Edition, int], list[bytes]] = Edition.since
        """Whoever has the signing key can do better. Blocks."""
        self.slices: dict[int, Content] = {}
        """Of bodies that are still arriving. They are served, though no manifest lists them."""
        self.slice_readers: dict[int, Reader] = {}
        self.own: Catalog | None = None
        """Of an edge that fetches on demand: that part, which it signs with `own_key`."""
        self.own_key = b""
        self._holder = holder

    @property
    def manifest(self) -> Manifest:
        return self.edition.manifest

    def open(self, content: Content) -> tuple[Item, Reader]:
        if reader := self.slice_readers.get(content.number):
            return item_of_part(content), reader
        failure: SourceError = Changed("the file is being replaced")
        edition = self.edition
        items = edition.places.get(content.number, [])
        if content.number in edition.manifest.forms.parts:
            items = [item_of_part(content), *items]
        for item in items:
            try:
                return item, self._holder.open(item)
            except SourceError as error:
                failure = error
                self.blame(item, error)
        self.on_absent(content)
        raise failure

    def blame(self, item: Item, error: SourceError) -> None:
        if isinstance(error, Changed):
            self._holder.suspect(item)


class Reading:
    """One job's open files. It belongs to one thread at a time."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._open: OrderedDict[int, tuple[Item, Reader]] = OrderedDict()
        self._changed: set[int] = set()

    def reader(self, content: Content) -> Reader:
        if content.number not in self._open:
            if len(self._open) >= _OPEN_FILES:
                oldest = next(iter(self._open))
                self._check(oldest)  # Once it is closed, `changed` can no longer ask it.
                self._close(oldest)
            self._open[content.number] = self._catalog.open(content)
        self._open.move_to_end(content.number)
        return self._open[content.number][1]

    def descriptor(self, content: Content) -> int:
        """That of a local file, or -1. It stays open while the next hundreds of files are used."""
        return int(getattr(self.reader(content), "descriptor", -1))

    def prefetch(self, content: Content, blocks: range) -> None:
        start = blocks.start * BLOCK_BYTES
        self.reader(content).prefetch(start, min(blocks.stop * BLOCK_BYTES, content.size) - start)

    def block(self, content: Content, block: int, verify: bool) -> bytes:
        data = self.reader(content).read(block * BLOCK_BYTES, block_size(content.size, block))
        # Nothing could mend a slice, and the device checks it against its id.
        verify = verify and content.number < FIRST_SLICE
        if verify and block_hash(data) != hash_at(self._catalog.hashes(content), block):
            item, reader = self._open[content.number]
            discard(reader)
            error = Changed("the file no longer matches its hash")
            self._catalog.blame(item, error)
            raise error
        return data

    def changed(self) -> set[int]:
        """The contents whose bytes, as read since the last call, may be of another version."""
        for number in list(self._open):
            self._check(number)
        changed, self._changed = self._changed, set()
        return changed

    def close(self) -> None:
        for number in list(self._open):
            self._close(number)

    def _close(self, number: int) -> None:
        if opened := self._open.pop(number, None):
            opened[1].close()

    def _check(self, number: int) -> None:
        item, reader = self._open[number]
        try:
            reader.check()
        except SourceError as error:
            self._catalog.blame(item, error)
            self._changed.add(number)
            self._close(number)
