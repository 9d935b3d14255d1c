"""Making room on a disk that is short of it.

What can be spared goes in a fixed order: the oldest trash, unfinished files that nobody is
fetching, files that only the gateway fetched, and last of all cache. Nothing goes for a file that
would not fit even then: it is refused before any of it is fetched.
"""

import asyncio
import errno
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.staging import Staging
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.files.fitting import check_length
from cachedaemon.device.files.folder import Output
from cachedaemon.device.files.trash import Trash
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.space import DoesNotFit, Space, disk_of, space_at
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
    """Room on one disk: for some blocks of a transfer, or else for a copy of it."""

    disk: int
    size: int
    transfer: Transfer | None = None
    blocks: range = range(0)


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
        self._claims: dict[object, list[_Claim]] = {}
        """Those for one transfer are together."""
        self._claimed = 0
        self._lock = asyncio.Lock()

    def space(self, folder: Path) -> Space:
        return space_at(folder, self._reserve)

    def unclaimed(self, folder: Path) -> int:
        """What is free beyond the reserve, and that no transfer counts on."""
        return self.space(folder).spare - self._claimed

    @asynccontextmanager
    async def claim(self, transfer: Transfer, blocks: range) -> AsyncIterator[None]:
        """Makes room for these blocks, and keeps others from counting on it.

        Raises `DoesNotFit`.
        """
        claim = _Claim(transfer.disk, transfer.room_needed(blocks), transfer, blocks)
        if claim.size:
            check_length(transfer.file, transfer.content.size, transfer.path.parent)
            await self.require(transfer.path.parent, self._unclaimed(claim))
        with self._holding(claim):
            yield

    @asynccontextmanager
    async def claim_copy(self, folder: Path, size: int) -> AsyncIterator[None]:
        """The same for a copy that is to be made in `folder`."""
        await self.require(folder, size)
        with self._holding(_Claim(disk_of(folder), size)):
            yield

    def check(self, transfer: Transfer, blocks: range) -> None:
        """Raises `DoesNotFit` if not even giving up all would make room. It gives up nothing."""
        folder, needed = transfer.path.parent, transfer.room_needed(blocks)
        if needed and (left := self.space(folder).free - needed) < 0:
            spares = (s for s in (*self._spares, self._cache) if disk_of(s.folder) == transfer.disk)
            if left + sum(spare.size() for spare in spares) < 0:
                raise self._refusal(folder, needed)

    async def require(self, folder: Path, size: int) -> None:
        """Makes room, or raises `DoesNotFit`."""
        if size and not await self.make(folder, size):
            raise self._refusal(folder, size)

    def _refusal(self, folder: Path, size: int) -> DoesNotFit:
        free = format_size(max(0, self._left(folder, 0)))
        cause = f"No space left for it: it needs {format_size(size)}, and {free} is free"
        refusal = DoesNotFit(errno.ENOSPC, cause, str(folder))
        refusal.fits_now = lambda: self._left(folder, size) >= 0
        return refusal

    @contextmanager
    def _holding(self, claim: _Claim) -> Iterator[None]:
        key = claim.transfer or claim
        self._claims.setdefault(key, []).append(claim)
        self._claimed += claim.size
        try:
            yield
        finally:
            self._claimed -= claim.size
            self._claims[key].remove(claim)
            if not self._claims[key]:
                del self._claims[key]

    def _unclaimed(self, claim: _Claim) -> int:
        """Readers of one file often want the same blocks, which need room only once."""
        if not (others := self._claims.get(claim.transfer)):
            return claim.size
        return _outstanding([*others, claim]) - _outstanding(others)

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
        claims = (each for each in self._claims.values() if each[0].disk == space.disk)
        return space.free - size - sum(map(_outstanding, claims))

    async def _give_up(self, spare: Spare, size: int) -> None:
        if freed := await spare.give_up(size):
            self._counters.bytes_given_up += freed
            log.warning(
                "the disk of %s is short of room, so %s of %s had to go",
                spare.folder,
                format_size(freed),
                spare.name,
            )


def _outstanding(claims: list[_Claim]) -> int:
    """What the claims for one transfer have yet to take."""
    if not (transfer := claims[0].transfer):
        return claims[0].size
    lacking = end = 0
    for start, stop in sorted((claim.blocks.start, claim.blocks.stop) for claim in claims):
        lacking += transfer.verified.count(0, max(start, end), stop)
        end = max(end, stop)
    return min(lacking * BLOCK_BYTES, transfer.content.size - transfer.bytes_done)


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
