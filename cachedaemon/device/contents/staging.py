"""The transfers that are open now. There is one for each content, whoever wants it."""

import asyncio
import os
import resource
import secrets
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import chain, islice
from pathlib import Path
from weakref import WeakValueDictionary

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.copies import Copy, in_steps, stamp_at
from cachedaemon.device.contents.local_bytes import LocalBytes
from cachedaemon.device.contents.slice_file import SliceFile
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.contents.unfinished import Unfinished
from cachedaemon.device.contents.want import Unavailable
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.store.packed_manifest import PackedManifest
from cachedaemon.host.storage.file_calls import start_writing
from cachedaemon.host.storage.holes import room_taken
from cachedaemon.host.tasks import Signal, in_thread
from cachedaemon.protocol.arrivals import FIRST_SLICE, Head
from cachedaemon.protocol.contents import Content

# An unfinished file that nobody has asked for again is deleted after this long.
_KEEP_SECONDS = 3 * 86400
_COPIES_TRIED = 4
LINGER_SECONDS = 60.0
_FLUSH_BYTES, _BUSY_SECONDS, _CALM_SECONDS = 16 << 20, 0.2, 1.5

MakeRoom = Callable[[Path, int], Awaitable[object]]


class Staging:
    """It is the `Place` of unfinished files."""

    def __init__(
        self,
        unfinished: Unfinished,
        local: LocalBytes,
        catalog: ManifestCopy,
        hashes: Callable[[Content], Awaitable[bytes]],
        counters: Counters,
    ) -> None:
        self.unfinished = unfinished
        self.transfers: dict[int, Transfer] = {}
        self.opened = Signal()
        self._local, self._catalog, self._hashes, self._counters = local, catalog, hashes, counters
        self.changes = self._open_bytes = 0
        self._lingering: dict[Path, float] = {}
        """When each pack or recipe was last used. Neighbours and the cache may still want it."""
        self._copies: dict[bytes, Copy] = {}
        """Of each transfer that is open, or has left a file."""
        self._slice_files: list[SliceFile] = []
        self._users: Counter[Transfer] = Counter()
        self._opening: WeakValueDictionary[bytes, asyncio.Lock] = WeakValueDictionary()
        self._room = asyncio.Semaphore(
            min(8192, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2)
        )
        catalog.watchers.append(self._catalog_changed)

    def whole(self) -> Iterable[bytes]:
        parts = (content for content, copy in self._copies.items() if copy.verified is None)
        return chain(parts, *(file.held for file in self._slice_files))

    def copies(self, content: bytes) -> Iterable[Copy]:
        found = [self._copies[content]] if content in self._copies else []
        for file in self._slice_files:
            if content in file.held and not (file.became and file.became.id == content):
                found += file.copies(
                    content, self._local.copies(file.became.id) if file.became else ()
                )
        return found

    def begin_slices(self, head: Head, replaces: Content | None) -> SliceFile:
        name = secrets.token_hex(32)
        folder = self.unfinished.folder_for(name, head.size or 0, self._open_bytes, False)
        self._slice_files.append(file := SliceFile(folder / name, head.path, replaces))
        return file

    def end_slices(self, file: SliceFile) -> None:
        self._slice_files.remove(file)
        self.changes += 1
        file.close()

    @asynccontextmanager
    async def open_slice(self, content: Content, label: str) -> AsyncIterator[Transfer]:
        """Its own file goes when it is closed."""
        async with self._use(content, label, _no_room, (), to_the_end=False) as transfer:
            transfer.is_part = transfer.placed = True
            yield transfer

    async def adopt(self, file: SliceFile, content: Content) -> None:
        """Makes it the unfinished file of that content, unless the device has one already."""
        async with self._opening.setdefault(content.id, asyncio.Lock()):
            if content.number not in self.transfers and not self._local.unchanged_copy(content.id):
                file.move(target := file.path.with_name(content.id.hex()), content.size)
                file.became = content
                # No block counts as verified before it is opened.
                self._copies[content.id] = Copy(str(target), content.size, verified=b"")

    async def until_adopted(self, path: str, content: Content) -> None:
        """A file that has just been published may be here already, in slices."""
        for file in list(self._slice_files):
            if file.label == path and file.replaces != content:
                await file.settled.wait()

    @asynccontextmanager
    async def open(
        self,
        content: Content,
        label: str,
        make_room: MakeRoom,
        relatives: Sequence[Path] = (),
        to_the_end: bool = True,
    ) -> AsyncIterator[Transfer]:
        """`relatives` are local files that may have some of the same blocks."""
        async with (
            self._room,
            self._use(content, label, make_room, relatives, to_the_end) as transfer,
        ):
            yield transfer

    @asynccontextmanager
    async def open_part(self, part: Content, label: str) -> AsyncIterator[Transfer]:
        """A pack or a recipe. The file that it is for has waited for its turn already."""
        async with self._use(part, label, _no_room, (), to_the_end=False) as transfer:
            transfer.is_part = True
            self._lingering.pop(transfer.path, None)
            yield transfer
        if part.number not in self.transfers and part.id in self._copies:
            self._lingering[transfer.path] = time.monotonic()
            if not transfer.blocks_left:
                path = str(transfer.path)
                self._copies[part.id] = Copy(path, part.size, stamp_at(path))
                self.changes += 1

    def expire_parts(self) -> None:
        for path, used_at in list(self._lingering.items()) if not self.transfers else ():
            if (
                time.monotonic() > used_at + LINGER_SECONDS
                and bytes.fromhex(path.name) not in self._opening
            ):
                self.discard(path)

    @asynccontextmanager
    async def _use(
        self,
        content: Content,
        label: str,
        make_room: MakeRoom,
        relatives: Sequence[Path],
        to_the_end: bool,
    ) -> AsyncIterator[Transfer]:
        async with self._opening.setdefault(content.id, asyncio.Lock()):
            transfer = self.transfers.get(content.number)
            if transfer and (transfer.failure or transfer.content != content):
                raise Unavailable
            if not transfer:
                transfer = await self._start(content, label, make_room, relatives, to_the_end)
                self.transfers[content.number] = transfer
                self._copies[content.id] = transfer.as_copy()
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
                self.discard(path)
        self.unfinished.tidy()

    def discard(self, path: Path) -> bool:
        """Deletes an idle file, and says whether it could."""
        self._copies.pop(bytes.fromhex(path.name), None)
        if self._lingering.pop(path, None):
            self.changes += 1
        with suppress(OSError):
            path.unlink()
            return True
        return False

    async def clear_output(self) -> None:
        """Takes what nobody is fetching out of the output folder."""
        for path in self.idle(self.unfinished.away) if self.unfinished.away.exists() else ():
            async with self._opening.setdefault(bytes.fromhex(path.name), asyncio.Lock()):
                if not self.transfers:
                    self._copies.pop(bytes.fromhex(path.name), None)
                    await in_thread(self.unfinished.bring_home, path)
        self.unfinished.tidy()

    def _idle(self) -> dict[Path, os.stat_result]:
        busy = {content.hex() for content in self._opening} | {t.path.name for t in self._users}
        busy.update(file.path.name for file in self._slice_files)
        return {p: status for p, status in self.unfinished.files().items() if p.name not in busy}

    def _close(self, transfer: Transfer) -> None:
        if not transfer.close():
            self._copies.pop(transfer.content.id, None)
        self._open_bytes -= transfer.content.size
        if not self._open_bytes:
            self.unfinished.tidy()

    async def flush(self) -> None:
        """Keeps the disk busy during a long transfer, instead of all at its end."""
        flushed: dict[Transfer, int] = {}
        while True:
            large = [t for t in self.transfers.values() if t.content.size > _FLUSH_BYTES]
            flushed = {transfer: flushed.get(transfer, 0) for transfer in large}
            pause = _CALM_SECONDS
            for transfer in large:
                if (
                    transfer.bytes_done >= flushed[transfer] + _FLUSH_BYTES
                    and self._users[transfer]
                ):
                    flushed[transfer], pause = transfer.bytes_done, _BUSY_SECONDS
                    # The transfer may close its own descriptor meanwhile.
                    with suppress(OSError), open(os.dup(transfer.file), "rb", 0) as file:
                        await in_thread(start_writing, file.fileno())
            if not self.transfers:
                await self.opened.next().wait()
            await asyncio.sleep(pause)

    def _catalog_changed(self, before: PackedManifest) -> None:
        if self._catalog.manifest.has_all_of(before):
            return
        contents = self._catalog.manifest.contents
        for number, transfer in self.transfers.items():
            is_gone = number < FIRST_SLICE and contents.get(number) != transfer.content
            if is_gone and transfer.blocks_left:
                transfer.fail(Unavailable())
        self.sweep()

    async def _start(
        self,
        content: Content,
        label: str,
        make_room: MakeRoom,
        relatives: Sequence[Path],
        to_the_end: bool,
    ) -> Transfer:
        hashes = await self._hashes(content) if content.size > BLOCK_BYTES else None
        name = content.id.hex()
        folder = self.unfinished.folder_for(name, content.size, self._open_bytes, to_the_end)
        transfer = Transfer(content, label, hashes, folder)
        self._open_bytes += content.size
        try:
            if hashes or os.fstat(transfer.file).st_size:
                await in_steps(transfer.resume())
            begun = self.unfinished.home / name
            outgrown = [begun] if begun != transfer.path and begun.exists() else []
            whole = (c.path for c in self._local.copies(content.id) if c.verified is None)
            copies = (path for path in whole if path != str(transfer.path))
            sources = dict.fromkeys([*islice(copies, _COPIES_TRIED), *map(str, relatives)])
            if sources or outgrown:
                await make_room(folder, content.size - transfer.bytes_done)
            for path in outgrown:
                await in_steps(transfer.reuse(path))
                path.unlink(missing_ok=True)
            resumed = transfer.bytes_done
            for source in sources:
                if transfer.blocks_left:
                    await in_steps(transfer.reuse(source))
            self._counters.bytes_from_output += transfer.bytes_done - resumed
        except BaseException:
            self._close(transfer)
            raise
        return transfer


async def _no_room(folder: Path, size: int) -> None:
    """Whoever fetches a part claims room for just the blocks that it needs."""
