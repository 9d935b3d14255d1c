"""Keeping an edge's catalog current: it follows what `origin publish` stores."""

import asyncio
import logging
import threading
from collections.abc import Callable
from contextlib import suppress

from cachedaemon.errors import PeerError, UserError
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol.contents import Content
from cachedaemon_origin.catalog.served import Catalog, item_of_part
from cachedaemon_origin.edges.checked_reads import CheckedReads
from cachedaemon_origin.edges.local_copy import LocalCopy
from cachedaemon_origin.edges.published_format import HEAD, signer_of
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.source import Changed, Item, Source, SourceError

log = logging.getLogger(__name__)

_FOLDER_SECONDS = 1.0
_RETRY_SECONDS = 5.0


class Follower:
    """It is to an edge what `Rescans` is to an origin that hashes for itself."""

    def __init__(
        self,
        settings: OriginSettings,
        source: Source,
        publisher: bytes,
        troubles: Troubles,
        on_edition: Callable[[], None],
    ) -> None:
        self._copy = LocalCopy(settings.state / "published", source, publisher)
        self._reads = CheckedReads(source, self._hashes)
        self.catalog = Catalog(self._reads, self._copy.hashes)
        self.scanned = asyncio.Event()
        self._troubles, self._on_edition = troubles, on_edition
        self._poll = settings.poll if settings.is_remote else min(settings.poll, _FOLDER_SECONDS)
        self._parts: dict[Item, Content] = {}
        """The packs and recipes of the edition that was taken last."""
        self._lock, self._turn = asyncio.Lock(), threading.Lock()

    async def run(self) -> None:
        await self._follow(self._copy.restore)
        while True:
            trouble = await self._follow(self._copy.update)
            await asyncio.sleep(min(self._poll, _RETRY_SECONDS) if trouble else self._poll)

    async def rescan(self, force: bool, withdraw: bool) -> None:
        if trouble := await self._follow(self._copy.update):
            raise UserError(trouble)

    async def _follow(self, step: Callable[[], None]) -> str | None:
        async with self._lock:
            # A stop does not wait for the thread, which a slow source may hold until it closes.
            trouble = await asyncio.to_thread(self._take, step)
            self._troubles.set("catalog", trouble)
            current, before = self._copy.current, self.catalog.edition
            if current and current.edition is not before:
                self.catalog.edition = current.edition
                self._reads.keep_only(current.edition, self._parts)
                if current.head.version != before.manifest.version:
                    log.info("files in the catalog: %d", len(current.edition.manifest.entries))
                    self._on_edition()
                self.scanned.set()
            self._report_altered()
            return trouble

    def _report_altered(self) -> None:
        altered = self._reads.altered.copy()
        files = [item.path for item in altered if item not in self._parts]
        text = (
            f"{len(files)} changed or gone since the last publication, such as "
            f"{min(files, default='')!r}; run `cachedaemon origin publish`"
        )
        self._troubles.set("skipped", text if files else None)
        text = (
            "some compressed files in .cachedaemon/ are damaged or gone, so their files are sent "
            "as they are; if that lasts, run `cachedaemon origin publish --force`"
        )
        self._troubles.set("store", text if len(files) < len(altered) else None)

    def _take(self, step: Callable[[], None]) -> str | None:
        try:
            with self._turn:
                step()
        except SourceError as error:
            return str(error)
        if (current := self._copy.current) and current.edition is not self.catalog.edition:
            # Built here, in the worker thread, so that the event loop never pays for them.
            _ = current.edition.manifest.stock_sizes, current.edition.manifest.total_bytes
            parts = current.edition.manifest.forms.parts.values()
            self._parts = {item_of_part(part): part for part in parts}
        return None

    def _hashes(self, item: Item) -> bytes:
        if part := self._parts.get(item):
            return self._copy.hashes(part)
        edition = self.catalog.edition
        if edition.items.get(item.path) != item:
            raise Changed("the file is being replaced")
        return self._copy.hashes(edition.manifest.entries[item.path].content)


async def warn_if_published(source: Source, troubles: Troubles) -> None:
    """For an origin that is no edge, and may have been meant as one."""
    with suppress(SourceError, PeerError):
        if signed := await asyncio.to_thread(source.read_side, HEAD):
            troubles.set(
                "publisher",
                "this catalog is published for edges, but this origin hashes and signs it for "
                f"itself; to be an edge, add --publisher {signer_of(signed).hex()}",
            )
