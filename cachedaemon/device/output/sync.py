"""Keeping the files that match `--sync` current in the output folder.

Only a file that is still exactly as we left it is ever replaced, or moved to the trash. Nothing is
done without an origin, since the saved manifest may be older than the files.
"""

import asyncio
import logging
import os
import time

from cachedaemon.device.output.folder import Output, has_attributes, original_of
from cachedaemon.device.output.jobs import Job, Jobs
from cachedaemon.device.output.trash import Trash, move_to_trash
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.failures import describe
from cachedaemon.host.settings.patterns import Patterns
from cachedaemon.host.storage.file_calls import stamp_of
from cachedaemon.host.tasks import in_thread, running, wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol.manifest import Entry, Manifest

log = logging.getLogger(__name__)

# The output folder is looked over this often, for files that have gone missing.
SURVEY_SECONDS = 600.0
FIRST_RETRY_SECONDS = 5.0


class Sync:
    def __init__(
        self,
        patterns: Patterns,
        catalog: ManifestCopy,
        uplink: Uplink,
        jobs: Jobs,
        output: Output,
        trash: Trash,
        counters: Counters,
        troubles: Troubles,
    ) -> None:
        self._patterns, self._catalog, self._uplink = patterns, catalog, uplink
        self._jobs, self._output, self._trash = jobs, output, trash
        self._counters, self._troubles = counters, troubles
        self._chosen: dict[str, bool] = {}
        self._seen: dict[str, Entry] = {}
        """Each entry as it was when last delivered, tried or found in place."""
        self._under_way: set[str] = set()
        self._failures: dict[str, str] = {}
        self._conflicts: dict[str, str] = {}
        self._due = asyncio.Event()
        self._survey_at = 0.0
        self._retry_seconds = FIRST_RETRY_SECONDS

    async def run(self) -> None:
        if not self._patterns:
            return
        async with running(self._follow_catalog()), asyncio.TaskGroup() as group:
            while True:
                await self._uplink.connected()
                self._due.clear()
                if self._output.trouble():
                    await asyncio.sleep(FIRST_RETRY_SECONDS)
                    continue
                manifest, survey = self._catalog.manifest, time.monotonic() >= self._survey_at
                if survey:
                    self._survey_at = time.monotonic() + SURVEY_SECONDS
                # Removals go first: a file may stand where a folder is about to.
                await self._remove_gone(manifest)
                if outdated := await in_thread(self._outdated, manifest, survey):
                    self._under_way.update(entry.path for entry in outdated)
                    group.create_task(self._bring(outdated))
                self._tell(manifest)
                await wait_for(self._due, self._survey_at - time.monotonic())

    async def _follow_catalog(self) -> None:
        while await self._catalog.changed.next().wait():
            self._due.set()

    def _outdated(self, manifest: Manifest, survey: bool) -> list[Entry]:
        known, entries = self._chosen, manifest.entries
        self._chosen = {p: known[p] if p in known else self._patterns.matches(p) for p in entries}
        outdated = []
        for path, entry in entries.items():
            if not self._chosen[path] or path in self._under_way:
                continue
            is_new = self._seen.get(path) != entry
            if is_new or survey:
                if path in self._failures or self._lacks(entry, is_new):
                    outdated.append(entry)
                else:
                    self._seen[path] = entry
        return outdated

    def _lacks(self, entry: Entry, is_new: bool) -> bool:
        """A file that the user has edited is left alone until the catalog's version changes."""
        try:
            status = os.lstat(f"{self._output.root}/{entry.path}")
        except OSError:
            return True
        record = self._output.records.get(entry.path)
        if record is None or record.content != entry.content.id:
            return is_new
        return is_new and stamp_of(status) == record.stamp and not has_attributes(status, entry)

    async def _bring(self, entries: list[Entry]) -> None:
        job = Job([entry.path for entry in entries], by_user=False)
        try:
            await self._jobs.run(job)
        except UserError as error:
            job.failed = dict.fromkeys(job.paths, str(error))
        for entry in entries + job.delivered:
            self._seen[entry.path] = entry
            self._failures.pop(entry.path, None)
            self._conflicts.pop(entry.path, None)
        self._failures |= job.failed
        self._conflicts |= job.conflicts
        if job.failed:
            self._retry_soon()
        elif not self._failures:
            self._retry_seconds = FIRST_RETRY_SECONDS
        if job.delivered:
            log.info("synced %d of the catalog's files", len(job.delivered))
        self._under_way.difference_update(job.paths)
        self._due.set()

    def _retry_soon(self) -> None:
        self._survey_at = min(self._survey_at, time.monotonic() + self._retry_seconds)
        self._retry_seconds = min(2 * self._retry_seconds, SURVEY_SECONDS)

    async def _remove_gone(self, manifest: Manifest) -> None:
        output = self._output
        gone = [p for p in output.records.keys() - manifest.entries if self._is_gone(p, manifest)]
        # A version is the publisher's clock, which stands in for ours if that is behind.
        batch = self._trash.new_batch(max(time.time(), manifest.version / 1000))
        trouble, moved = None, 0
        for path in gone:
            try:
                found = await output.examine(path)
                if found is None or found != output.records.get(path):
                    if found:
                        log.warning("%s has left the catalog, but was edited here; kept", path)
                    output.note(path, None)
                elif await in_thread(move_to_trash, output.root, path, found.stamp, batch):
                    output.note_trashed(path, batch / path)
                    moved += 1
            except OSError as error:
                trouble = f"cannot move {path} to the trash: {describe(error)}"
        output.save()
        self._troubles.set("trash", trouble)
        self._counters.files_trashed += moved
        if moved:
            log.info("moved %d that left the catalog to %s", moved, batch)

    def _is_gone(self, path: str, manifest: Manifest) -> bool:
        """The catalog's version beside a user's file goes once it is no longer needed."""
        original = original_of(path)
        if original is None or original in self._under_way or not self._patterns.matches(original):
            return False
        return original not in manifest.entries or self._output.has(manifest.entries[original])

    def _tell(self, manifest: Manifest) -> None:
        for notes in (self._seen, self._failures, self._conflicts):
            for path in notes.keys() - manifest.entries:
                del notes[path]
        self._troubles.set("sync", _summary(self._failures, "cannot sync "))
        self._troubles.set("conflict", _summary(self._conflicts, ""))


def _summary(lines: dict[str, str], lead: str) -> str | None:
    others = f" (and {len(lines) - 1:,} more files)" if len(lines) > 1 else ""
    return f"{lead}{min(lines.values())}{others}" if lines else None
