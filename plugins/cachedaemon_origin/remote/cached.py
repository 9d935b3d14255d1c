"""A store as a catalog source: polled for changes, and read through a cache of blocks."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count
from cachedaemon_origin.remote.block_cache import BlockCache
from cachedaemon_origin.remote.block_fetcher import RUN_BLOCKS, BlockFetcher
from cachedaemon_origin.remote.store import CONNECTIONS, Retries, Store
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.source import Changed, Item, Listing, Source, SourceError, side_path

_FOLDER = "blocks"
_HAD_FILES = "had files"
_READ_AHEAD_BLOCKS = 3 * RUN_BLOCKS


@contextmanager
def cached(store: Store, settings: OriginSettings) -> Iterator[Source]:
    retries, cache = Retries(), BlockCache(settings.state / _FOLDER, settings.source_cache)
    with closing(BlockFetcher(store, cache, retries)) as fetcher:
        try:
            yield CachedSource(store, fetcher, retries, settings.poll)
        finally:
            retries.stop()


class CachedSource:
    concurrency = CONNECTIONS

    def __init__(self, store: Store, fetcher: BlockFetcher, retries: Retries, poll: float) -> None:
        self.rescan_seconds = poll
        self._store, self._fetcher, self._retries = store, fetcher, retries

    def scan(self, memo: str, thorough: bool) -> Listing:
        listing = self._store.list(self._retries)
        if listing.items or listing.unsettled:
            listing.memo = _HAD_FILES
        elif listing.unreadable:
            raise SourceError(min(listing.notes))
        elif memo:
            # A server that has lost its disk lists an empty folder, and says that all is well.
            raise SourceError(
                f"{self._store.name} lists no files any more; bring them back,"
                " or run `cachedaemon origin rescan --force` to publish an empty catalog"
            )
        return listing

    def open(self, item: Item) -> "CachedReader":
        return CachedReader(self._fetcher, item)

    def watch(self, changed: Callable[[], None]) -> AbstractContextManager[object]:
        return nullcontext()

    def read_side(self, name: str) -> bytes | None:
        return self._retries.run(lambda: self._store.load(side_path(name)))

    def write_side(self, name: str, data: bytes) -> None:
        self._retries.run(lambda: self._store.save(side_path(name), data))

    def remove_side(self, name: str) -> None:
        self._retries.run(lambda: self._store.delete(side_path(name)))


class CachedReader:
    def __init__(self, fetcher: BlockFetcher, item: Item) -> None:
        self._fetcher, self._item = fetcher, item
        self._version = fetcher.version(item)
        self._discards = self._version.discards
        self._hinted: set[int] = set()
        self._next = -1

    def read(self, offset: int, length: int) -> bytes:
        if not 0 <= offset <= offset + length <= self._item.size:
            raise SourceError(f"{self._item.path!r} has no such bytes")
        blocks = self._blocks(offset, length)
        if blocks.start == self._next:  # It is being read from end to end.
            ahead = (blocks.stop + _READ_AHEAD_BLOCKS) // RUN_BLOCKS * RUN_BLOCKS
            self.prefetch(offset, ahead * BLOCK_BYTES - offset)
        self._next = blocks.stop
        skip = offset % BLOCK_BYTES
        return b"".join(self._fetcher.read(self._version, blocks))[skip : skip + length]

    def prefetch(self, offset: int, length: int) -> None:
        self._hinted.update(self._fetcher.hint(self._version, self._blocks(offset, length)))

    def check(self) -> None:
        """Every answer was checked against the stamp as it came, so the store need not be asked."""
        if self._version.discards != self._discards:
            raise Changed(f"{self._item.path!r} has changed")

    def discard(self) -> None:
        self._fetcher.discard(self._version)

    def close(self) -> None:
        self._fetcher.release(self._version, self._hinted)

    def _blocks(self, offset: int, length: int) -> range:
        return range(offset // BLOCK_BYTES, block_count(min(offset + length, self._item.size)))
