"""The cells that this device holds.

A level is recorded only after its cells are on disk, and lowered before they are deleted. Every
read checks its cell, and a bad one lowers its content's level to just below it.
"""

import os
import re
import sqlite3
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from sqlite_utils import Database

from cachedaemon.cells.geometry import (
    BLOCK_BYTES,
    BLOCK_CELLS,
    CELL_BYTES,
    GENERATION_BYTES,
    MASK_BYTES,
    all_cells,
    bits,
    block_count,
    block_size,
)
from cachedaemon.coding.placement import block_ranks, held_mask
from cachedaemon.device.contents.cache_layout import (
    CHECK_BYTES,
    SLOT_BYTES,
    Layout,
    check_start,
    checksum,
)
from cachedaemon.device.contents.holdings import Holding, Holdings
from cachedaemon.device.store.database import replace_records, stored_seed
from cachedaemon.host.storage.durable import sync_folder
from cachedaemon.host.storage.file_calls import read_ahead, write_at
from cachedaemon.host.tasks import in_thread
from cachedaemon.kernels import system_calls
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.manifest import Manifest

SMALL_BYTES = GENERATION_BYTES
"""A content up to this size is cached in the database."""
_OPEN_FILES = 256
_BATCH_CELLS = 8
"""Fewer are read sooner one by one."""
_HINT_BLOCKS, _HINT_SECONDS = 16, 30.0


@dataclass(eq=False)
class Growth:
    """Cells on their way in. They count for nothing until `Cache.commit`."""

    content: Content
    low: int
    high: int
    layout: Layout
    seed: int
    small: bytearray = field(default_factory=bytearray)

    @property
    def size(self) -> int:
        return self.layout.content_bytes(self.high) - self.layout.content_bytes(self.low)


class Cache:
    def __init__(self, folder: Path, db: Database, seed: int, table: str = "holdings") -> None:
        """`seed` holds unless the database has another."""
        self.seed = seed
        self.changes = 0
        """Rises whenever a level or the seed has changed."""
        self.damage_watchers: list[Callable[[bytes], None]] = []
        """Each is called with a content's id after damage has lowered its level."""
        self.folder, self._db, self._table = folder, db, table
        self._files: OrderedDict[bytes, int] = OrderedDict()
        self._small = lru_cache(maxsize=128)(self._read_small)
        self._hinted: set[tuple[bytes, int]] = set()
        self._hints_expire_at = 0.0
        self._surveyed: tuple[object, int, NDArray[np.uint16]] = None, -1, np.zeros(0, np.uint16)
        self.rows = lru_cache(maxsize=_OPEN_FILES)(Layout.rows)
        self.load()

    def load(self) -> None:
        """Takes the seed and the levels from the database."""
        self.changes += 1
        self.seed = stored_seed(self._db, self._table, self.seed)
        rows = self._db.execute(f"SELECT content, size, level FROM {self._table}")
        self.holdings = Holdings(self.seed)
        for content, size, level in rows:
            self.holdings.set(content, size, level)
        self.bytes = sum(held.layout.content_bytes(held.level) for held in self.holdings.values())
        self.audit()

    def close(self) -> None:
        """Lets go of what is open or remembered, so that the next reads come from the disk."""
        self._small.cache_clear()
        while self._files:
            os.close(self._files.popitem()[1])

    def level(self, content: bytes) -> int:
        return self.holdings.level(content)

    def levels(self, manifest: Manifest) -> NDArray[np.uint16]:
        """Of its contents, in their order."""
        # Not by its version: after an upgrade, the same version comes again with its packs.
        if self._surveyed[0] is not manifest.numbers or self._surveyed[1] != self.changes:
            levels = (self.holdings.level(content.id) for content in manifest.contents.values())
            self._surveyed = manifest.numbers, self.changes, np.fromiter(levels, np.uint16)
        return self._surveyed[2]

    def mean_level(self, manifest: Manifest) -> float:
        """Over the bytes of all that caches hold."""
        weighted = float(self.levels(manifest) @ manifest.stock_sizes.astype(float))
        return weighted / max(1, int(manifest.stock_sizes.sum()))

    def layout(self, content: Content) -> Layout:
        held = self.holdings.get(content.id)
        return held.layout if held else Layout(self.seed, content.id, content.size)

    def mask(self, content: Content, block: int, level: int) -> int:
        """The cells of a block that belong to this level."""
        if not level:
            return 0
        cells = all_cells(block_size(content.size, block))
        return held_mask(self.seed, content.id, block, level) & cells

    def held_cells(self, content: bytes, block: int) -> int:
        held = self.holdings.get(content)
        if held is None or block >= block_count(held.size):
            return 0
        return self.mask(Content(0, content, held.size), block, held.level)

    def cell(self, content: bytes, block: int, cell: int) -> bytes | None:
        """None if it is not held, or no longer."""
        held = self.holdings.get(content)
        if held is None:
            return None
        rank = block_ranks(self.seed, content, block)[cell]
        length = min(CELL_BYTES, held.size - block * BLOCK_BYTES - cell * CELL_BYTES)
        if rank >= held.level or length <= 0:
            return None
        offset = held.layout.offset(rank, block)
        try:
            if held.size <= SMALL_BYTES:
                slot = self._small(content)[offset : offset + length + CHECK_BYTES]
            else:
                slot = os.pread(self._file(content), length + CHECK_BYTES, offset)
        except (OSError, sqlite3.Error):
            slot = b""
        data = slot[:length]
        if slot[length:] == checksum(content, block * BLOCK_CELLS + cell, data):
            return data
        self._damaged(content, rank)
        return None

    def cells(self, content: bytes, block: int, mask: int) -> tuple[int, bytes]:
        """Those of `mask` that are held, and their bytes end to end."""
        held = self.holdings.get(content)
        if held is None or not (mask := mask & self.held_cells(content, block)):
            return 0, b""
        self.prefetch(content, range(block, block + 1))
        batched = held.size > SMALL_BYTES and mask.bit_count() >= _BATCH_CELLS
        if batched and all(batch := self._read_batch(content, held, block, mask)):
            return mask, b"".join(batch)
        found = {cell: data for cell in bits(mask) if (data := self.cell(content, block, cell))}
        return sum(1 << cell for cell in found), b"".join(found.values())

    def descriptor(self, content: bytes) -> int:
        """That of its cache file, or -1. It stays open while the next hundreds are opened."""
        try:
            file = self._file(content)
        except OSError:
            return -1
        self._files.move_to_end(content)
        return file

    def compare(self, content: bytes, block: int, verified: bytes | bytearray) -> None:
        """Drops cells that pass their checksum but were wrong when they were cached."""
        ranks = block_ranks(self.seed, content, block)
        for cell in sorted(bits(self.held_cells(content, block)), key=ranks.__getitem__):
            found = self.cell(content, block, cell)
            if found and found != verified[cell * CELL_BYTES : (cell + 1) * CELL_BYTES]:
                self._damaged(content, ranks[cell])

    def audit(self) -> None:
        """Makes the files and the levels agree, after a crash or someone else's tidying."""
        self.close()
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        lengths = {entry.name: entry.stat().st_size for entry in os.scandir(self.folder)}
        for content in self.holdings:
            if (held := self.holdings[content]).size > SMALL_BYTES:
                length = lengths.pop(content.hex(), 0)
                if length < held.layout.disk_bytes(held.level):
                    self._damaged(content, held.layout.level_within(length))
                if length != held.layout.disk_bytes(self.level(content)):
                    self._trim(content)
        for name in lengths:
            if re.fullmatch("[0-9a-f]{64}", name):  # Anything else here is not ours.
                (self.folder / name).unlink()

    def rebuild(self) -> None:
        """Replaces a damaged database. The cache files keep their levels."""
        small = {c: 0 for c, held in self.holdings.items() if held.size <= SMALL_BYTES}
        large = [(c, h.size, h.level, None) for c, h in self.holdings.items() if c not in small]
        replace_records(self._db, large)
        for content in small:
            self._set_level(content, 0)
            self._tell_of_damage(content)

    def lower(self, levels: dict[bytes, int]) -> None:
        """Withdraw these levels from the origin first."""
        self._record(levels)
        for content in levels:
            self._trim(content)

    def begin(self, content: Content, level: int) -> Growth:
        growth = Growth(content, self.level(content.id), level, self.layout(content), self.seed)
        if content.size <= SMALL_BYTES:
            kept = (
                self._small(content.id)[: growth.layout.disk_bytes(growth.low)]
                if growth.low
                else b""
            )
            growth.small += kept.ljust(growth.layout.disk_bytes(level), b"\0")
        return growth

    def lacking(self, growth: Growth, block: int) -> int:
        content = growth.content
        return self.mask(content, block, growth.high) & ~self.mask(content, block, growth.low)

    def put(self, growth: Growth, pieces: Iterable[tuple[int, int, bytes]]) -> None:
        """Each piece is a block, a mask, and those cells end to end. Blocks should ascend."""
        content = growth.content
        if growth.seed != self.seed:
            return
        # Cells of one rank in neighbouring blocks are neighbours on disk, and go in one write.
        rows: dict[tuple[int, int], tuple[int, list[bytes | memoryview]]] = {}
        for block, mask, cells in pieces:
            ranks, view = block_ranks(self.seed, content.id, block), memoryview(cells)
            for place, cell in enumerate(bits(mask)):
                data = view[place * CELL_BYTES : (place + 1) * CELL_BYTES]
                row = rows.pop((ranks[cell], block), None) or (block, [])
                row[1].extend((data, checksum(content.id, block * BLOCK_CELLS + cell, data)))
                rows[ranks[cell], block + 1] = row
        # A file that has been deleted must not come back with a hole for its lower levels.
        create = not growth.layout.disk_bytes(growth.low)
        for (rank, _), (first, parts) in sorted(rows.items()):
            offset, slots = growth.layout.offset(rank, first), b"".join(parts)
            if content.size <= SMALL_BYTES:
                growth.small[offset : offset + len(slots)] = slots
            else:
                write_at(self._file(content.id, create), slots, offset)

    def prefetch(self, content: bytes, blocks: range) -> None:
        """A block's cells lie all over its file, so the disk is asked for them in long runs."""
        held = self.holdings.get(content)
        if held is None or held.size <= SMALL_BYTES:
            return
        now, count = time.monotonic(), block_count(held.size)
        if now > self._hints_expire_at:
            self._hinted, self._hints_expire_at = set(), now + _HINT_SECONDS
        # Rounds with deadlines follow each other closely, and name mostly the same blocks.
        parts = range(blocks.start // _HINT_BLOCKS, -(-blocks.stop // _HINT_BLOCKS))
        if not (new := [part for part in parts if (content, part) not in self._hinted]):
            return
        self._hinted.update((content, part) for part in new)
        first, last = new[0] * _HINT_BLOCKS, min((new[-1] + 1) * _HINT_BLOCKS, count)
        stretches = [(0, held.layout.disk_bytes(held.level))]
        if 2 * (last - first) < count:
            rows = self.rows(held.layout)[: held.level].tolist()
            stretches = [(row + first * SLOT_BYTES, row + last * SLOT_BYTES) for row in rows]
        with suppress(OSError):
            for start, end in stretches:
                read_ahead(self._file(content), start, end - start)

    async def commit(self, growths: Sequence[Growth]) -> None:
        large = [
            g.content.id
            for g in growths
            if g.content.size > SMALL_BYTES and g.size and g.seed == self.seed
        ]
        if large:
            await in_thread(self._sync, large)
        # Damage found meanwhile may have left a gap below the new cells.
        sound = [g for g in growths if (self.seed, self.level(g.content.id)) == (g.seed, g.low)]
        with self._db.atomic():
            self._db.conn.executemany(
                f"REPLACE INTO {self._table} VALUES (?, ?, ?, ?)",
                ((g.content.id, g.content.size, g.high, bytes(g.small) or None) for g in sound),
            )
        self._small.cache_clear()
        for growth in sound:
            self.holdings.set(growth.content.id, growth.content.size, growth.high)
            self.bytes += growth.size
            self.changes += 1

    def abandon(self, growths: Iterable[Growth]) -> None:
        for growth in growths:
            with suppress(OSError):
                self._trim(growth.content.id)

    def _damaged(self, content: bytes, level: int) -> None:
        try:
            self._record({content: level})
        except sqlite3.Error:  # The next run finds the damage again.
            self._set_level(content, level)
        self._tell_of_damage(content)

    def _tell_of_damage(self, content: bytes) -> None:
        for watcher in self.damage_watchers:
            watcher(content)

    def _record(self, levels: dict[bytes, int]) -> None:
        with self._db.atomic():
            for content, level in levels.items():
                if level:
                    self._db.execute(
                        f"UPDATE {self._table} SET level = ?, cells = substr(cells, 1, ?)"
                        " WHERE content = ?",
                        [level, self.holdings[content].layout.disk_bytes(level), content],
                    )
                else:
                    self._db.execute(f"DELETE FROM {self._table} WHERE content = ?", [content])
        for content, level in levels.items():
            self._set_level(content, level)

    def _set_level(self, content: bytes, level: int) -> None:
        held = self.holdings[content]
        self.bytes -= held.layout.content_bytes(held.level) - held.layout.content_bytes(level)
        self.holdings.set(content, held.size, level)
        self.changes += 1
        if not level:
            self.holdings.remove(content)

    def _trim(self, content: bytes) -> None:
        held, path = self.holdings.get(content), self.folder / content.hex()
        if content in self._files:
            os.close(self._files.pop(content))
        with suppress(FileNotFoundError):
            if held is None:
                path.unlink()
            elif held.size > SMALL_BYTES:
                os.truncate(path, held.layout.disk_bytes(held.level))

    def _read_batch(self, content: bytes, held: Holding, block: int, mask: int) -> list[bytes]:
        """Each cell, or nothing for one that is damaged. Only `cell` records damage."""
        flags = np.frombuffer(mask.to_bytes(MASK_BYTES, "little"), np.uint8)
        cells = np.unpackbits(flags, bitorder="little").nonzero()[0].astype(np.int64)
        ranks = np.frombuffer(block_ranks(self.seed, content, block), np.uint8)[cells]
        reads = np.empty((len(cells), 4), np.int64)
        reads[:] = self.descriptor(content), block * SLOT_BYTES, CELL_BYTES, 0
        reads[:, 1] += self.rows(held.layout)[ranks]
        last = block * BLOCK_CELLS + mask.bit_length() - 1
        reads[-1, 2] = min(CELL_BYTES, held.size - last * CELL_BYTES)
        reads[:, 3] = (cells + check_start(content, block * BLOCK_CELLS)) & 0xFFFFFFFF
        ends = np.arange(1, len(cells) + 1, dtype=np.int64)
        return system_calls.gather([b""] * len(cells), ends.tobytes(), reads.tobytes())

    def _read_small(self, content: bytes) -> bytes:
        row = self._db.execute(
            f"SELECT cells FROM {self._table} WHERE content = ?", [content]
        ).fetchone()
        return row[0] if row and isinstance(row[0], bytes) else b""

    def _file(self, content: bytes, create: bool = False) -> int:
        if content not in self._files:
            if len(self._files) >= _OPEN_FILES:
                os.close(self._files.popitem(last=False)[1])
            flags = os.O_RDWR | (os.O_CREAT if create else 0)
            self._files[content] = os.open(self.folder / content.hex(), flags, 0o600)
        return self._files[content]

    def _sync(self, contents: list[bytes]) -> None:
        for content in contents:
            with open(self.folder / content.hex(), "rb") as file:
                os.fsync(file.fileno())
        sync_folder(self.folder)
