"""Keeping the served catalog current: a scan after each change, and now and then regardless."""

import asyncio
import logging
import time

from cachedaemon.errors import UserError
from cachedaemon.host.tasks import Signal, wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon_origin.catalog.scanner import Scanner
from cachedaemon_origin.catalog.settling import TOGETHER_SECONDS
from cachedaemon_origin.catalog.withdrawals import asking
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.source import Listing, SourceError

log = logging.getLogger(__name__)

_PAUSE = 0.3
_RETRY_SECONDS = 3.0
_LOGGED_NOTES = 100
# A file that is held back this much longer than it takes to settle is named in `stats`.
_HELD_SECONDS, _POLLED_HELD_SECONDS = 20.0, 5.0
_NAMED_FILES = 10
# While held files make no events, scans of a folder grow rarer, down to one in this time.
_LONGEST_PAUSE = 10.0


class Rescans:
    def __init__(self, scanner: Scanner, troubles: Troubles, settings: OriginSettings) -> None:
        self.scanned = asyncio.Event()
        self._source, self._scanner, self._troubles = scanner.source, scanner, troubles
        self._is_polled, self._settle = settings.is_remote, settings.settle
        scanner.on_suspect = self._hasten
        self._loop = asyncio.get_running_loop()
        self._due = asyncio.Event()
        self._started, self._finished = Signal(), Signal()
        self._force = self._withdraw = False
        self._thorough_at = 0.0
        self._notes: set[str] = set()
        self._held_since: dict[str, float] = {}

    async def run(self) -> None:
        # Files that were written just before the start are worth a moment's wait.
        patient_until = time.monotonic() + self._settle + 1
        stirred, was_done = time.monotonic(), True
        with self._source.watch(self._hasten):
            while True:
                if was_done or (self._due.is_set() and not self._is_polled):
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
                was_done = scan is not None and not scan.unsettled
                if not self._due.is_set() and await wait_for(self._due, self._wait(scan, stirred)):
                    await asyncio.sleep(min(self._settle, TOGETHER_SECONDS))

    def _wait(self, scan: Listing | None, stirred: float) -> float:
        """The time until the next scan, unless an event hastens it."""
        now = time.monotonic()
        if scan and not scan.unsettled:
            return self._thorough_at - now
        least = self._settle if scan else _RETRY_SECONDS
        if self._is_polled:  # Each scan costs requests, which may be billed.
            return min(max(least, now - stirred), self._source.rescan_seconds)
        return min((now - stirred - self._settle - 1) / 4, _LONGEST_PAUSE) if scan else least

    async def rescan(self, force: bool, withdraw: bool) -> None:
        """Returns after a whole scan that began after the call."""
        self._force |= force
        self._withdraw |= withdraw
        self._thorough_at = 0.0
        self._due.set()
        await self._started.next().wait()
        await self._finished.next().wait()
        if trouble := self._troubles.get("catalog"):
            raise UserError(trouble)

    async def _refresh(self) -> Listing | None:
        force, self._force = self._force, False
        withdraw, self._withdraw = self._withdraw, False
        if force:
            self._scanner.suspect_all()
        if thorough := time.monotonic() >= self._thorough_at:
            self._thorough_at = time.monotonic() + self._source.rescan_seconds
        work = self._loop.run_in_executor(None, self._scanner.refresh, force, thorough, withdraw)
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
        self._troubles.set("withdrawal", asking(self._scanner.withdrawals.held, "rescan"))
        for note in [note for note in scan.notes if note not in self._notes][:_LOGGED_NOTES]:
            log.warning("not published: %s", note)
        self._notes = set(scan.notes)
        summary = f"{len(scan.notes)} not published, such as: {min(scan.notes, default='')}"
        self._troubles.set("skipped", summary if scan.notes else None)
        self._name_held(scan)
        return scan

    def _name_held(self, scan: Listing) -> None:
        now = time.monotonic()
        self._held_since = {path: self._held_since.get(path, now) for path in scan.unsettled}
        long_ago = now - self._settle - (_POLLED_HELD_SECONDS if self._is_polled else _HELD_SECONDS)
        held = sorted((since, p) for p, since in self._held_since.items() if since <= long_ago)
        names = ", ".join(repr(path[:300]) for _, path in held[:_NAMED_FILES])
        more = f" and {len(held) - _NAMED_FILES} more" if len(held) > _NAMED_FILES else ""
        text = (
            f"held back, since still changing or open for writing: {names}{more}; "
            "let the writer finish, or --exclude such files and publish copies"
        )
        self._troubles.set("unfinished files", text if held else None)

    def _hasten(self) -> None:
        # If it is set, the scan that clears it has yet to begin.
        if not self._due.is_set():
            self._loop.call_soon_threadsafe(self._due.set)
