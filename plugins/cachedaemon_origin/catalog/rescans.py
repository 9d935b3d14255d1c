"""Keeping the served catalog current: a scan after each change, and now and then regardless."""

import asyncio
import logging
import time
from collections.abc import Callable

from cachedaemon.errors import UserError
from cachedaemon.host.tasks import Signal, wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon_origin.catalog.scanner import Scan, Scanner
from cachedaemon_origin.catalog.served import Catalog, Edition
from cachedaemon_origin.source import Item, Source, SourceError

log = logging.getLogger(__name__)

_PAUSE = 0.3
_RETRY_SECONDS = 3.0
_LOGGED_NOTES = 100
# A file that is held back this much longer than it takes to settle is named in `stats`.
_HELD_SECONDS = 20.0
_NAMED_FILES = 10
# While held files show no change, scans grow rarer, down to one in this time.
_LONGEST_PAUSE = 10.0


class Rescans:
    def __init__(
        self,
        source: Source,
        scanner: Scanner,
        troubles: Troubles,
        settle: float,
        on_edition: Callable[[], None],
    ) -> None:
        self.catalog = Catalog(source, scanner, self._suspect)
        self.catalog.edition = scanner.edition
        self.scanned = asyncio.Event()
        self._source, self._scanner, self._troubles = source, scanner, troubles
        self._settle, self._on_edition = settle, on_edition
        self._loop = asyncio.get_running_loop()
        self._due = asyncio.Event()
        self._started, self._finished = Signal(), Signal()
        self._force = False
        self._thorough_at = 0.0
        self._notes: set[str] = set()
        self._held_since: dict[str, float] = {}

    async def run(self) -> None:
        # Files that were written just before the start are worth a moment's wait.
        patient_until = time.monotonic() + self._settle + 1
        unsettled: dict[str, int] = {}
        stirred = time.monotonic()
        with self._source.watch(self._hasten):
            while True:
                if self._due.is_set():
                    stirred = time.monotonic()
                self._due.clear()
                self._started.fire()
                began = time.monotonic()
                scan = await self._refresh()
                self._finished.fire()
                if scan and not (scan.unsettled and began < patient_until):
                    self.scanned.set()
                # However busy the folder is, scanning takes at most half of a core.
                await asyncio.sleep(min(max(_PAUSE, time.monotonic() - began), 60))
                if scan is None:
                    await wait_for(self._due, _RETRY_SECONDS)
                elif not scan.unsettled:
                    await wait_for(self._due, self._thorough_at - time.monotonic())
                elif scan.unsettled != unsettled:
                    unsettled, stirred = scan.unsettled, time.monotonic()
                elif (quiet := time.monotonic() - stirred - self._settle - 1) > 0:
                    await wait_for(self._due, min(quiet / 4, _LONGEST_PAUSE))

    async def rescan(self, force: bool) -> None:
        """Returns after a whole scan that began after the call."""
        self._force |= force
        self._thorough_at = 0.0
        self._due.set()
        await self._started.next().wait()
        await self._finished.next().wait()
        if trouble := self._troubles.get("catalog"):
            raise UserError(trouble)

    async def _refresh(self) -> Scan | None:
        force, self._force = self._force, False
        if force:
            self._scanner.suspect_all()
        if thorough := time.monotonic() >= self._thorough_at:
            self._thorough_at = time.monotonic() + self._source.rescan_seconds
        refresh = self._scanner.refresh
        work = self._loop.run_in_executor(None, refresh, self._show, force, thorough)
        try:
            scan = await asyncio.shield(work)
        except SourceError as error:
            self._troubles.set("catalog", str(error))
            return None
        except asyncio.CancelledError:
            self._scanner.stop()
            await asyncio.gather(work, return_exceptions=True)
            raise
        self._troubles.set("catalog", None)
        for note in [note for note in scan.notes if note not in self._notes][:_LOGGED_NOTES]:
            log.warning("not published: %s", note)
        self._notes = set(scan.notes)
        summary = f"{len(scan.notes)} not published, such as: {min(scan.notes, default='')}"
        self._troubles.set("skipped", summary if scan.notes else None)
        self._name_held(scan)
        return scan

    def _name_held(self, scan: Scan) -> None:
        now = time.monotonic()
        self._held_since = {path: self._held_since.get(path, now) for path in scan.unsettled}
        long_ago = now - self._settle - _HELD_SECONDS
        held = sorted((since, p) for p, since in self._held_since.items() if since <= long_ago)
        names = ", ".join(repr(path[:300]) for _, path in held[:_NAMED_FILES])
        more = f" and {len(held) - _NAMED_FILES} more" if len(held) > _NAMED_FILES else ""
        text = (
            f"held back, since still changing or open for writing: {names}{more}; "
            "let the writer finish, or --exclude such files and publish copies"
        )
        self._troubles.set("unfinished files", text if held else None)

    def _show(self, edition: Edition) -> None:
        # Built here, in the worker thread, so that the event loop never pays for them.
        _ = edition.places, edition.manifest.sizes, edition.manifest.total_bytes
        self._loop.call_soon_threadsafe(self._adopt, edition)

    def _adopt(self, edition: Edition) -> None:
        before, self.catalog.edition = self.catalog.manifest, edition
        if edition.manifest is not before:
            self._on_edition()

    def _suspect(self, item: Item) -> None:
        self._scanner.suspect(item)
        self._hasten()

    def _hasten(self) -> None:
        # If it is set, the scan that clears it has yet to begin.
        if not self._due.is_set():
            self._loop.call_soon_threadsafe(self._due.set)
