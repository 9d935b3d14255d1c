"""Making room on a disk that is short of it.

What can be spared goes in a fixed order: the oldest trash, unfinished files that nobody is
fetching, files that only the gateway fetched, and last of all cache. Nothing goes for a file that
would not fit even then.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from cachedaemon.device.contents.staging import Staging
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.files.folder import Output
from cachedaemon.device.files.trash import Trash
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.space import Space, disk_of, space_at
from cachedaemon.host.tasks import in_thread
from cachedaemon.host.units import format_size

log = logging.getLogger(__name__)

# For folders, the ends of clusters, and the database's log.
_SLACK_BYTES = 1 << 17


@dataclass(frozen=True)
class Spare:
    """One kind of thing that can be given up."""

    name: str
    folder: Path
    size: Callable[[], int]
    give_up: Callable[[int], Awaitable[int]]
    """Frees about this many bytes if it can, and says how many."""


@dataclass(eq=False)
class _Claim:
    transfer: Transfer
    until_done: int


class Room:
    def __init__(
        self,
        settings: DeviceSettings,
        trash: Trash,
        staging: Staging,
        output: Output,
        cache: Spare,
        counters: Counters,
    ) -> None:
        self._cache = cache
        self.gateway_parts: set[str] = set()
        """The names of unfinished files that the gateway has left."""
        self._reserve, self._gateway_keep = settings.reserve, settings.gateway_keep
        self._trash, self._staging, self._output, self._counters = trash, staging, output, counters
        parts = staging.unfinished
        self._spares = [
            Spare(
                "trash", trash.folder, lambda: trash.bytes, lambda n: in_thread(trash.give_up, n)
            ),
            *(_idle_parts(staging, folder) for folder in (parts.home, parts.away)),
            Spare(
                "files that only the gateway fetched",
                output.root,
                lambda: output.records.gateway_bytes,
                output.give_up,
            ),
        ]
        self._claims: set[_Claim] = set()
        self._claimed = 0
        self._lock = asyncio.Lock()

    def space(self, folder: Path) -> Space:
        return space_at(folder, self._reserve)

    @asynccontextmanager
    async def claim(self, transfer: Transfer, size: int) -> AsyncIterator[None]:
        """Makes room for this much more of a transfer, and keeps others from counting on it."""
        await self.make(transfer.path.parent, size)
        self._claims.add(claim := _Claim(transfer, transfer.bytes_done + size))
        self._claimed += size
        try:
            yield
        finally:
            self._claims.remove(claim)
            self._claimed -= size

    async def make(self, folder: Path, size: int, for_cache: bool = False) -> bool:
        """Whether `size` bytes fit now. The cache must leave the reserve; a delivery may use it,
        and does so before any cache goes."""
        space = self.space(folder)
        if space.free - self._claimed - size >= space.reserve + _SLACK_BYTES:
            return True
        async with self._lock:
            await in_thread(self._trash.measure)
            floor = space.reserve if for_cache else 0
            order = [(spare, space.reserve) for spare in self._spares]
            if size and not for_cache:
                order.append((self._cache, 0))
            order = [(spare, keep) for spare, keep in order if disk_of(spare.folder) == space.disk]
            if size and self._left(folder, size) + sum(s.size() for s, _ in order) < floor:
                return False
            for spare, keep in order:
                if (short := keep + _SLACK_BYTES - self._left(folder, size)) > 0:
                    await self._give_up(spare, short)
            return self._left(folder, size) >= floor

    async def make_for_cache(self, folder: Path, size: int) -> Space | None:
        """Returns the disk's space if that much does not fit."""
        return None if await self.make(folder, size, for_cache=True) else self.space(folder)

    async def keep_reserve(self) -> None:
        """Other programs fill disks too."""
        for folder in {spare.folder for spare in self._spares}:
            with suppress(OSError):
                await self.make(folder, 0)

    async def bound_gateway_files(self) -> None:
        """Keeps to `--gateway-keep`. Parts of files go before whole ones."""
        if self._gateway_keep is None:
            return
        async with self._lock:
            unfinished, parts = self._staging.unfinished, dict[Path, int]()
            for folder in (unfinished.home, unfinished.away) if self.gateway_parts else ():
                idle = self._staging.idle(folder)
                parts |= {
                    path: size for path, size in idle.items() if path.name in self.gateway_parts
                }
            self.gateway_parts = {path.name for path in parts}
            excess = self._output.records.gateway_bytes + sum(parts.values()) - self._gateway_keep
            if (excess := excess - _delete(self._staging, parts, excess)) > 0:
                await self._output.give_up(excess)

    def _left(self, folder: Path, size: int) -> int:
        space = self.space(folder)
        claims = (claim for claim in self._claims if claim.transfer.disk == space.disk)
        return space.free - size - sum(max(0, c.until_done - c.transfer.bytes_done) for c in claims)

    async def _give_up(self, spare: Spare, size: int) -> None:
        if freed := await spare.give_up(size):
            self._counters.bytes_given_up += freed
            log.warning(
                "the disk of %s is short of room, so %s of %s had to go",
                spare.folder,
                format_size(freed),
                spare.name,
            )


def _delete(staging: Staging, files: dict[Path, int], size: int) -> int:
    """As many as it takes to free this much. Says how much it freed."""
    freed = 0
    for path, taken in files.items():
        if freed < size and staging.discard(path):
            freed += taken
    return freed


def _idle_parts(staging: Staging, folder: Path) -> Spare:
    async def give_up(size: int) -> int:
        return _delete(staging, staging.idle(folder), size)

    return Spare("unfinished files", folder, lambda: sum(staging.idle(folder).values()), give_up)
