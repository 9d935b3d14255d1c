"""The catalog as it is served: the current edition, and the bytes behind it."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from cachedaemon.cells.geometry import BLOCK_BYTES, block_size
from cachedaemon.errors import PeerError
from cachedaemon.protocol.contents import Content, block_hash, hash_at
from cachedaemon.protocol.manifest import Manifest, verify
from cachedaemon_origin.source import Changed, Item, Reader, SourceError, discard, side_path

_OPEN_FILES = 256


class Signed(NamedTuple):
    """A signed change to the manifest."""

    base: int
    version: int
    data: bytes


@dataclass(frozen=True, eq=False)
class Edition:
    manifest: Manifest = field(default_factory=Manifest)
    log: Sequence[Signed] = ()
    """Oldest first: the changes that are still kept, and one whole manifest among them."""
    items: Mapping[str, Item] = field(default_factory=dict)
    """The published paths that can be read now."""
    places: Mapping[int, list[Item]] = field(default_factory=dict)
    """The same items, by the number of their content. Reading goes by this, and never by path."""

    @classmethod
    def of(cls, manifest: Manifest, log: Sequence[Signed], items: Mapping[str, Item]) -> "Edition":
        places: dict[int, list[Item]] = {}
        for path, item in items.items():
            places.setdefault(manifest.entries[path].content.number, []).append(item)
        return cls(manifest, log, items, places)

    def since(self, version: int) -> list[bytes]:
        """The signed changes that bring a holder of `version` up to date."""
        by_base = {signed.base: signed for signed in self.log}
        steps = []
        while version < self.manifest.version:
            step = by_base.get(version) or by_base[0]
            steps.append(step.data)
            version = step.version
        return steps


def replay(log: Sequence[Signed], publisher: bytes) -> Manifest:
    """The newest manifest of a log. Raises `PeerError` if it is damaged, or another key's."""
    if log and all(signed.base for signed in log):
        raise PeerError("its changes lack a whole manifest")
    manifest, newest = Manifest(), max((signed.version for signed in log), default=0)
    for data in Edition(Manifest(newest), log).since(0):
        manifest = manifest.apply(verify(data, publisher))
    return manifest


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
        self._holder = holder

    @property
    def manifest(self) -> Manifest:
        return self.edition.manifest

    def open(self, content: Content) -> tuple[Item, Reader]:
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
