"""All that this device can give: cached cells, whole files, and verified blocks of transfers.

A file in the output folder is the user's to edit, so each of its blocks is compared with its hash
before a byte of it leaves.
"""

import asyncio
import os
from collections.abc import Collection
from contextlib import suppress

from cachedaemon.cells.geometry import (
    BLOCK_BYTES,
    FULL_LEVEL,
    all_cells,
    block_count,
    block_size,
    cells_of,
)
from cachedaemon.device.output.folder import Output
from cachedaemon.device.output.stamps import size_in
from cachedaemon.device.receiving.block_wants import BlockWants
from cachedaemon.device.receiving.neighbour import Neighbour
from cachedaemon.device.receiving.staging import Staging
from cachedaemon.device.receiving.transfer import Transfer
from cachedaemon.device.store.cache import Cache
from cachedaemon.device.store.hash_lists import HashLists
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.levels.pool import Sample
from cachedaemon.protocol.limits import MAX_SHOWN_TRANSFERS
from cachedaemon.protocol.manifest import block_hash, content_id, hash_at
from cachedaemon.protocol.sharing import Progress, Stage, label_of, pack_stages

_AS_STAGES = bytes([Stage.UNWANTED, Stage.VERIFIED]).ljust(256, b"\0")


class Supply:
    def __init__(
        self,
        cache: Cache,
        output: Output,
        staging: Staging,
        wants: BlockWants,
        lists: HashLists,
        catalog: ManifestCopy,
    ) -> None:
        self.cache, self.opened = cache, staging.opened
        self._output, self._staging, self._wants = output, staging, wants
        self._lists, self._catalog = lists, catalog
        self._edited: set[tuple[str, str]] = set()
        """The path and the recorded stamp of each file that has turned out to be changed."""
        self._transfers: dict[bytes, Transfer] = {}
        self._last_block: tuple[bytes, int, bytes] = (b"", 0, b"")

    @property
    def changes(self) -> int:
        """Rises whenever `levels` may have changed."""
        return (
            self.cache.changes
            + self._output.records.changes
            + self._lists.changes
            + len(self._edited)
        )

    @property
    def receiving(self) -> bool:
        return bool(self._staging.transfers)

    def levels(self) -> dict[int, int]:
        """By label."""
        levels = {label_of(content): held.level for content, held in self.cache.holdings.items()}
        for path, (content, stamp) in self._output.records.items():
            checkable = size_in(stamp) <= BLOCK_BYTES or content in self._lists.known
            if checkable and (path, stamp) not in self._edited:
                levels[label_of(content)] = FULL_LEVEL
        return levels

    def held_with(self, neighbours: Collection[Neighbour]) -> float:
        """The part of the catalog's bytes that this device or one of those holds."""
        manifest, whole = self._catalog.manifest, self._output.records.path_with
        sample = Sample(manifest.sizes, lambda at: manifest.contents[int(manifest.numbers[at])].id)
        own = [FULL_LEVEL if whole(each) else self.cache.level(each) for each in sample.ids]
        labels = list(map(label_of, sample.ids))
        return sample.held(
            [self.cache.seed, *(each.seed for each in neighbours)],
            [own, *(each.levels.at(labels) for each in neighbours)],
        )

    def progress(self) -> dict[int, Progress]:
        """By label."""
        transfers = list(self._staging.transfers.values())[:MAX_SHOWN_TRANSFERS]
        self._transfers = {each.content.id: each for each in transfers}
        stages = {each.content.number: each.verified.translate(_AS_STAGES) for each in transfers}
        for (number, block), stage in self._wants.stages():
            if number in stages:
                stages[number][block] = stage
        found = (
            Progress(label_of(t.content.id), t.bytes_arrived, pack_stages(stages[t.content.number]))
            for t in transfers
        )
        return {each.label: each for each in found}

    def cells(self, content: bytes, block: int, mask: int) -> tuple[int, bytes]:
        """Those of `mask` that it has, and their bytes end to end."""
        cached = self.cache.cells(content, block, mask)
        if cached[0] != mask and (data := self._block(content, block)):
            mask &= all_cells(len(data))
            return mask, cells_of(data, mask)
        return cached

    def hashes(self, content: bytes) -> bytes:
        held, transfer = self.cache.holdings.get(content), self._transfers.get(content)
        record = self._output.records.get(self._output.records.path_with(content))
        size = held.size if held else transfer.content.size if transfer else None
        if size is None and record and record.content == content:
            size = size_in(record.stamp)
        return (size and self._lists.get(content, size)) or b""

    async def complete_hashes(self) -> None:
        """Gets the lists of all that is here, and drops those of what has left the catalog."""
        contents = self._catalog.manifest.contents.values()
        here = self.cache.holdings.keys() | {each.content for each in self._output.records.values()}
        self._lists.drop(self._lists.known - here - {content.id for content in contents})
        lacking = here - self._lists.known
        asked = [
            self._staging.ask_hashes(c)
            for c in contents
            if c.id in lacking and c.size > BLOCK_BYTES
        ]
        await asyncio.gather(*asked, return_exceptions=True)

    def _block(self, content: bytes, block: int) -> bytes:
        if self._last_block[:2] != (content, block) or not self._last_block[2]:
            data = self._from_transfer(content, block) or self._from_output(content, block)
            self._last_block = content, block, data
        return self._last_block[2]

    def _from_transfer(self, content: bytes, block: int) -> bytes:
        known = self._transfers.get(content)
        transfer = known and self._staging.transfers.get(known.content.number)
        if (
            transfer
            and transfer is known
            and block < len(transfer.verified)
            and transfer.verified[block]
        ):
            with suppress(OSError):
                if transfer.matches(block, data := transfer.read_block(block)):
                    return data
        return b""

    def _from_output(self, content: bytes, block: int) -> bytes:
        record = self._output.records.get(path := self._output.records.path_with(content))
        if (
            not record
            or record.content != content
            or block >= block_count(size := size_in(record.stamp))
        ):
            return b""
        hashes = self._lists.get(content, size) if size > BLOCK_BYTES else None
        with suppress(OSError):
            if self._output.is_untouched(path):
                file = os.open(
                    self._output.root / path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
                )
                try:
                    data = os.pread(file, block_size(size, block), block * BLOCK_BYTES)
                finally:
                    os.close(file)
                digest = block_hash(data)
                if (
                    digest == hash_at(hashes, block)
                    if hashes
                    else content_id(size, digest) == content
                ):
                    return data
        self._edited.add((path, record.stamp))
        return b""
