"""One step of a fill: wanting its cells, and making them durable.

The origin hears of a higher level only after its cells are on disk.
"""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path

from cachedaemon.cells.geometry import CELL_BYTES, block_count
from cachedaemon.device.contents import blame
from cachedaemon.device.contents.cache import Cache, Growth
from cachedaemon.device.contents.pipeline import Pipeline
from cachedaemon.device.contents.want import Asked, Key, Need, Via, Want, count
from cachedaemon.device.filling.window import Window, WindowClosed
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.space import Space
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.units import format_size
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.limits import MAX_PIECES

_DISK_BLOCK = 4096

MakeRoom = Callable[[Path, int], Awaitable[Space | None]]
"""Returns the disk's space if that many bytes do not fit."""


@dataclass(eq=False)
class Growing:
    _cache: Cache
    _pipeline: Pipeline
    _uplink: Uplink
    _make_room: MakeRoom
    _counters: Counters

    async def grow(
        self, step: list[Growth], batch_bytes: float, window: Window | None
    ) -> list[Content]:
        """Returns the contents whose cells could all be had. With no `window`, it takes only what
        is on this device's disk, which costs nothing at any hour."""
        await self._check_reserve(step)
        growths = {growth.content: growth for growth in step}
        try:
            for asked in _batches(self._lacking(step), batch_bytes):
                try:
                    self._store(await self._collect(asked, window), growths)
                except (WindowClosed, UserError):
                    whole = step[: [growth.content for growth in step].index(asked[0][0])]
                    await self._commit([growth for growth in whole if growth.content in growths])
                    raise
            await self._commit(list(growths.values()))
        finally:
            self._cache.abandon(g for g in step if self._cache.level(g.content.id) != g.high)
        return list(growths)

    async def _check_reserve(self, step: list[Growth]) -> None:
        size = sum(
            g.layout.disk_bytes(g.high) - g.layout.disk_bytes(g.low) + _DISK_BLOCK
            for g in step
            if g.size
        )
        if size and (disk := await self._make_room(self._cache.folder, size)):
            raise UserError(
                f"the disk of {self._cache.folder} is nearly full ({format_size(disk.free)} free, "
                f"{format_size(disk.reserve)} in reserve); free some space, or lower --cache-size"
            )

    def _lacking(self, step: list[Growth]) -> Iterator[Asked]:
        return (
            (growth.content, block, mask)
            for growth in step
            for block in range(block_count(growth.content.size))
            if (mask := self._cache.lacking(growth, block))
        )

    async def _collect(self, asked: list[Asked], window: Window | None) -> list[Want]:
        """Asks again for the blocks that had cells from a giver who is then found out."""
        if window is None:
            return await self._pipeline.collect(Need(iter(asked), via=Via.DISK), lambda: None)
        sound: list[Want] = []
        via = Via.ANY
        while asked:
            await window.wait_for_turn()
            wants = await self._pipeline.collect(Need(iter(asked), via=via), window.check)
            if not await self._verify(wants, window):
                via &= ~Via.NEIGHBOURS
            elif not any(giver.spoiled for want in wants for giver in want.givers):
                return sorted(sound + wants, key=lambda want: want.key)
            sound += [want for want in wants if not want.givers]
            asked = [_asked_of(want) for want in wants if want.givers]
        return sorted(sound, key=lambda want: want.key)

    async def _verify(self, wants: list[Want], window: Window) -> bool:
        """Condemns the givers whose cells are not the origin's. False if the origin cannot tell."""
        if not (given := [want for want in wants if want.givers]):
            return True
        asked = [(want.content, want.block, sum(want.givers.values())) for want in given]
        shunned = {want.key: want.givers for want in given}
        second = Need(iter(asked), via=Via.NEIGHBOURS, shunned=shunned)
        doubts = blame.doubts(given, await self._pipeline.collect(second, window.check))
        cells: dict[Want, int] = {}
        for doubt in doubts:
            cells[doubt.want] = cells.get(doubt.want, 0) | doubt.mask
        third = Need(((w.content, w.block, mask) for w, mask in cells.items()), via=Via.HTTPS)
        truth: dict[Key, Want] = {
            w.key: w for w in await self._pipeline.collect(third, window.check)
        }
        if any(want.missing for want in truth.values()):
            return False
        for doubt in doubts:
            (piece,) = (p for p in truth[doubt.want.key].pieces if p.mask & doubt.mask)
            if blame.cells_in(piece, doubt.mask) != doubt.data and not doubt.giver.spoiled:
                doubt.giver.condemn()
        return True

    def _store(self, wants: list[Want], growths: dict[Content, Growth]) -> None:
        for content, same in groupby(wants, lambda want: want.content):
            blocks = list(same)
            if any(want.missing for want in blocks):
                growths.pop(content, None)
            elif content in growths:
                pieces = [(want.block, piece) for want in blocks for piece in want.pieces]
                self._cache.put(growths[content], [(b, p.mask, p.data) for b, p in pieces])
                for _, piece in pieces:
                    count(self._counters, piece.via, len(piece.data), is_fill=True)

    async def _commit(self, growths: list[Growth]) -> None:
        await self._cache.commit(growths)
        self._uplink.register({g.content.number: self._cache.level(g.content.id) for g in growths})


def _asked_of(want: Want) -> Asked:
    return want.content, want.block, want.missing | sum(piece.mask for piece in want.pieces)


def _batches(pieces: Iterator[Asked], size: float) -> Iterable[list[Asked]]:
    while True:
        asked, cells = [], 0
        for piece in islice(pieces, MAX_PIECES):
            asked.append(piece)
            if (cells := cells + piece[2].bit_count()) * CELL_BYTES >= size:
                break
        if not asked:
            return
        yield asked
