"""The transfers that are open now. There is one for each content, whoever wants it."""

import asyncio
import os
import resource
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, closing, suppress
from itertools import islice
from pathlib import Path
from weakref import WeakValueDictionary

from cachedaemon.cells.geometry import BLOCK_BYTES, FULL_LEVEL, block_count, block_size, cell_count
from cachedaemon.device.receiving.canceller import Canceller
from cachedaemon.device.receiving.nearby import Nearby
from cachedaemon.device.receiving.transfer import Transfer, Unavailable
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.cache import Cache
from cachedaemon.device.store.hash_lists import HashLists
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.store.unfinished import Unfinished
from cachedaemon.device.uplink import Uplink, pause_after_failure
from cachedaemon.host.network.origin_client import NETWORK_ERRORS
from cachedaemon.host.storage.file_calls import start_writing, write_at
from cachedaemon.host.storage.holes import room_taken
from cachedaemon.host.tasks import Signal, in_thread, running
from cachedaemon.protocol.limits import MAX_PIECES
from cachedaemon.protocol.manifest import Content, block_hash, content_id
from cachedaemon.protocol.portions import Portions

# An unfinished file that nobody has asked for again is deleted after this long.
_KEEP_SECONDS = 3 * 86400
_HASH_ATTEMPTS = 5
_NEARBY_HASHES_SECONDS = 0.3
_FLUSH_BYTES = 16 << 20


class Staging:
    """It is also the assembler's `Store`."""

    def __init__(
        self,
        unfinished: Unfinished,
        cache: Cache,
        catalog: ManifestCopy,
        lists: HashLists,
        nearby: Nearby,
        uplink: Uplink,
        counters: Counters,
    ) -> None:
        self.unfinished = unfinished
        self.make_room: Callable[[Path, int], Awaitable[object]] | None = None
        self._lists, self._nearby = lists, nearby
        self._open_bytes = 0
        self.transfers: dict[int, Transfer] = {}
        self.opened = Signal()
        self.lacking_hashes: set[Content] = set()
        """What cannot be opened until the origin or a neighbour has sent its block hashes."""
        self._cache, self._catalog, self._uplink, self._counters = cache, catalog, uplink, counters
        self._users: Counter[Transfer] = Counter()
        self._opening: WeakValueDictionary[bytes, asyncio.Lock] = WeakValueDictionary()
        self._room = asyncio.Semaphore(
            min(8192, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2)
        )
        self._flush_due = asyncio.Event()
        self._hash_queue: asyncio.Queue[tuple[Content, asyncio.Future[bytes]]] = asyncio.Queue()

    @asynccontextmanager
    async def open(
        self, content: Content, label: str, relatives: Sequence[Path] = (), to_the_end: bool = True
    ) -> AsyncIterator[Transfer]:
        """`relatives` are local files that may have some of the same blocks."""
        async with self._room:
            async with self._opening.setdefault(content.id, asyncio.Lock()):
                transfer = self.transfers.get(content.number)
                if transfer and (transfer.failure or transfer.content != content):
                    raise Unavailable
                transfer = transfer or await self._start(content, label, relatives, to_the_end)
                self.transfers[content.number] = transfer
                self._users[transfer] += 1
                self.opened.fire()
            try:
                yield transfer
            finally:
                self._users[transfer] -= 1
                if not self._users[transfer]:
                    del self._users[transfer], self.transfers[content.number]
                    self._close(transfer)

    def idle(self, folder: Path) -> dict[Path, int]:
        """The room taken by each file here that nobody is fetching, the oldest first."""
        files = sorted(self._idle().items(), key=lambda item: item[1].st_ctime)
        return {path: room_taken(status) for path, status in files if path.parent == folder}

    def sweep(self) -> None:
        """Deletes unfinished files that are too old, or no longer in the catalog."""
        idle = self._idle()
        contents = self._catalog.manifest.contents.values() if idle else ()
        current = {path.name for path in idle}.intersection(c.id.hex() for c in contents)
        for path, status in idle.items():
            # Not the modification time: a file that is about to be placed has the catalog's.
            if path.name not in current or time.time() - status.st_ctime > _KEEP_SECONDS:
                with suppress(OSError):
                    path.unlink()
        self.unfinished.tidy()

    async def clear_output(self) -> None:
        """Takes what nobody is fetching out of the output folder."""
        for path in self.idle(self.unfinished.away) if self.unfinished.away.exists() else ():
            async with self._opening.setdefault(bytes.fromhex(path.name), asyncio.Lock()):
                if not self.transfers:
                    await in_thread(self.unfinished.bring_home, path)
        self.unfinished.tidy()

    def _idle(self) -> dict[Path, os.stat_result]:
        busy = {content.hex() for content in self._opening} | {t.path.name for t in self._users}
        return {p: status for p, status in self.unfinished.files().items() if p.name not in busy}

    def _close(self, transfer: Transfer) -> None:
        transfer.close()
        self._open_bytes -= transfer.content.size
        if not self._open_bytes:
            self.unfinished.tidy()

    def cached_cell(self, number: int, block: int, cell: int) -> bytes | None:
        content = self._catalog.manifest.contents.get(number)
        return self._cache.cell(content.id, block, cell) if content else None

    def cached_cells(self, number: int, block: int, mask: int) -> tuple[int, bytes]:
        content = self._catalog.manifest.contents.get(number)
        return self._cache.cells(content.id, block, mask) if content else (0, b"")

    def prefetch(self, portions: Portions) -> None:
        for number, blocks in portions.stretches():
            if content := self._catalog.manifest.contents.get(number):
                self._cache.prefetch(content.id, blocks)

    def canceller(self, portions: Portions) -> Canceller:
        return Canceller(self._cache, self._catalog.manifest.contents, portions)

    def read(self, number: int, offset: int, length: int) -> bytes | None:
        if transfer := self.transfers.get(number):
            try:
                return os.pread(transfer.file, length, offset)
            except OSError as error:
                transfer.fail(OSError(error.errno, error.strerror, str(transfer.path.parent)))
        return None

    def write(self, number: int, offset: int, data: bytes | bytearray | memoryview) -> None:
        transfer = self.transfers.get(number)
        if transfer and transfer.blocks_left:
            try:
                write_at(transfer.file, data, offset)
            except OSError as error:
                transfer.fail(OSError(error.errno, error.strerror, str(transfer.path.parent)))

    def note_arrival(self, number: int, block: int, length: int) -> None:
        if transfer := self.transfers.get(number):
            transfer.note_arrival(block, length)

    def note_progress(self, transfer: Transfer) -> None:
        if transfer.bytes_done >= transfer.bytes_flushed + _FLUSH_BYTES:
            self._flush_due.set()

    async def flush(self) -> None:
        """Keeps the disk busy during a long transfer, instead of all at its end."""
        while await self._flush_due.wait():
            self._flush_due.clear()
            for transfer in list(self.transfers.values()):
                due = transfer.bytes_done >= transfer.bytes_flushed + _FLUSH_BYTES
                if due and self._users[transfer]:
                    transfer.bytes_flushed = transfer.bytes_done
                    # The transfer may close its own descriptor meanwhile.
                    with suppress(OSError), open(os.dup(transfer.file), "rb", 0) as file:
                        await in_thread(start_writing, file.fileno())

    async def fetch_hashes(self) -> None:
        """Gets the hash lists of all the files that are opening, in one request."""

        while True:
            asked = [await self._hash_queue.get()]
            await asyncio.sleep(0)
            while len(asked) < MAX_PIECES and not self._hash_queue.empty():
                asked.append(self._hash_queue.get_nowait())
            lists: list[bytes | None] = [None] * len(asked)
            for failures in range(_HASH_ATTEMPTS):
                if failures:
                    await pause_after_failure()
                with suppress(*NETWORK_ERRORS):
                    lists = await self._uplink.hashes([content for content, _ in asked])
                    break
            if self._nearby.shares:
                self._lists.add(
                    {c.id: hashes for (c, _), hashes in zip(asked, lists, strict=True) if hashes}
                )
            for (_, future), hashes in zip(asked, lists, strict=True):
                if future.done():
                    continue
                if hashes is None:
                    future.set_exception(Unavailable())
                else:
                    future.set_result(hashes)

    async def _start(
        self, content: Content, label: str, relatives: Sequence[Path], to_the_end: bool
    ) -> Transfer:
        hashes = await self._hashes(content) if content.size > BLOCK_BYTES else None
        name = content.id.hex()
        folder = self.unfinished.folder_for(name, content.size, self._open_bytes, to_the_end)
        transfer = Transfer(content, label, hashes, folder)
        self._open_bytes += content.size
        try:
            if hashes or os.fstat(transfer.file).st_size:
                await _in_steps(transfer.resume())
            begun = self.unfinished.home / name
            outgrown = [begun] if begun != transfer.path and begun.exists() else []
            if (relatives or outgrown) and self.make_room:
                await self.make_room(folder, content.size - transfer.bytes_done)
            for path in outgrown:
                await _in_steps(transfer.reuse(path))
                path.unlink(missing_ok=True)
            resumed = transfer.bytes_done
            for relative in relatives:
                await _in_steps(transfer.reuse(relative))
            self._counters.bytes_from_output += transfer.bytes_done - resumed
        except BaseException:
            self._close(transfer)
            raise
        return transfer

    async def _hashes(self, content: Content) -> bytes:
        if kept := self._lists.get(content.id, content.size):
            return kept
        if self._uplink.client is None and self._cache.level(content.id) == FULL_LEVEL:
            hashes = b""
            for block in range(block_count(content.size)):
                cells = range(cell_count(block_size(content.size, block)))
                data = b"".join(self._cache.cell(content.id, block, cell) or b"" for cell in cells)
                hashes += block_hash(data)
                await asyncio.sleep(0)
            if content_id(content.size, hashes) == content.id:
                return hashes
        future = self.ask_hashes(content)
        self.lacking_hashes.add(content)
        try:
            if not self._nearby.shares:
                return await future
            async with running(self._ask_nearby(content, future)):
                return await future
        finally:
            self.lacking_hashes.discard(content)
            future.cancel()

    async def _ask_nearby(self, content: Content, future: asyncio.Future[bytes]) -> None:
        """Also while connected, since a link that has died in silence looks so for a while."""
        if self._uplink.client:
            await asyncio.sleep(_NEARBY_HASHES_SECONDS)
        while not (given := await self._nearby.hashes(content)):
            await asyncio.sleep(_NEARBY_HASHES_SECONDS)
        if not future.done():
            self._lists.add({content.id: given})
            future.set_result(given)

    def ask_hashes(self, content: Content) -> asyncio.Future[bytes]:
        """Of the origin. A sharing device keeps the answer."""
        future: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._hash_queue.put_nowait((content, future))
        return future


async def _in_steps(work: Iterator[None]) -> None:
    """Runs long blocking work on a thread, a little at a time, so that it can be cancelled."""
    with closing(work):  # type: ignore[type-var]
        while await in_thread(lambda: len(list(islice(work, 64)))) == 64:
            pass
