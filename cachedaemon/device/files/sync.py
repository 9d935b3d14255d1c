"""Keeping the files that match `--sync` current in the output folder.

Only a file that is still exactly as we left it is ever replaced, or moved to the trash. Nothing is
done without an origin, since the saved manifest may be older than the files.
"""

import asyncio
import logging
import math
import os
import time
from contextlib import suppress
from functools import partial

from cachedaemon.device.files.empty_folders import steps_up
from cachedaemon.device.files.fitting import fits_now
from cachedaemon.device.files.folder import Output, has_attributes
from cachedaemon.device.files.jobs import Job, Jobs
from cachedaemon.device.files.names import original_of
from cachedaemon.device.files.on_demand import OnDemand
from cachedaemon.device.files.renames import plan_renames
from cachedaemon.device.files.trash import Trash
from cachedaemon.device.pauses import SYNC, Pauses
from cachedaemon.device.stats import Counters
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.store.packed_manifest import PackedManifest
from cachedaemon.device.store.space import DoesNotFit, space_at
from cachedaemon.device.store.stamps import output_stamp, size_in
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.failures import describe
from cachedaemon.host.settings.patterns import Patterns
from cachedaemon.host.tasks import in_thread, running, wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon.host.units import format_size
from cachedaemon.protocol.keys import is_only_by_name
from cachedaemon.protocol.manifest import Entry, Manifest

log = logging.getLogger(__name__)

# The output folder is looked over this often, for files that have gone missing.
SURVEY_SECONDS = 600.0
FIRST_RETRY_SECONDS = 5.0
# A renamed file may leave the catalog before it is back under its new name, settled and hashed.
RENAME_SECONDS = 10.0
_HASHING_RATE = 20e6


class Sync:
    def __init__(
        self,
        patterns: Patterns,
        catalog: ManifestCopy,
        uplink: Uplink,
        jobs: Jobs,
        output: Output,
        trash: Trash,
        pauses: Pauses,
        counters: Counters,
        troubles: Troubles,
        on_demand: OnDemand,
    ) -> None:
        self._on_demand = on_demand
        self.patterns, self._catalog, self._uplink = patterns, catalog, uplink
        self._jobs, self._output, self._trash = jobs, output, trash
        self._counters, self._troubles = counters, troubles
        self._matched, self._entries = PackedManifest(), dict[str, Entry]()
        """A manifest, and its entries that a pattern fits. Matching is slow."""
        self._empty: list[str] = []
        """Its empty folders that a pattern fits."""
        self._seen: dict[str, Entry] = {}
        """Each entry as it was when last delivered, tried or found in place."""
        self._under_way: set[str] = set()
        self._failures: dict[str, str] = {}
        self._conflicts: dict[str, str] = {}
        self._cramped: dict[str, DoesNotFit] = {}
        self._pauses = pauses
        self._bringing: set[asyncio.Task[None]] = set()
        self._unused: list[str] = []
        self._due = asyncio.Event()
        self._survey_at = 0.0
        self._gone_since: dict[str, float] = {}
        self._retry_seconds = FIRST_RETRY_SECONDS

    @property
    def state(self) -> str | None:
        if not self.patterns:
            return None
        return "paused" if SYNC in self._pauses else "running"

    async def run(self) -> None:
        if not self.patterns:
            return
        async with (
            running(self._follow_catalog(), self._watch_room()),
            asyncio.TaskGroup() as group,
        ):
            while True:
                await self._uplink.connected()
                self._due.clear()
                if self.state == "paused":
                    await self._due.wait()
                    continue
                if self._output.trouble():
                    await asyncio.sleep(FIRST_RETRY_SECONDS)
                    continue
                manifest, survey = self._catalog.manifest, time.monotonic() >= self._survey_at
                if survey:
                    self._survey_at = time.monotonic() + SURVEY_SECONDS
                folders = self._matched.folders
                outdated = await in_thread(self._outdated, manifest, survey)
                # Removals go first: a file may stand where a folder is about to.
                if folders_due := survey or manifest.folders is not folders:
                    await in_thread(self._output.empty_folders.remove_gone, manifest, self.patterns)
                changes = self._output.changes
                outdated = await self._follow_renames(manifest, outdated)
                trash_at = await self._remove_gone(manifest, outdated)
                # A folder goes with its last file, and the catalog may have kept it.
                if folders_due or self._output.changes != changes:
                    await self._make_folders()
                if outdated and self.state == "running":
                    self._under_way.update(entry.path for entry in outdated)
                    self._bringing.add(task := group.create_task(self._bring(outdated)))
                    task.add_done_callback(partial(self._brought, outdated))
                self._tell()
                await wait_for(self._due, min(self._survey_at, trash_at) - time.monotonic())

    def pause(self, paused: bool) -> None:
        self._pauses.note(SYNC, paused)
        self._survey_at = 0
        for task in self._bringing if paused else ():
            task.cancel()
        self._due.set()

    async def _follow_catalog(self) -> None:
        while await self._catalog.changed.next().wait():
            self._due.set()

    async def _watch_room(self) -> None:
        """Retries grow rare, but looking at a disk's free space costs nothing."""
        while True:
            await asyncio.sleep(FIRST_RETRY_SECONDS)
            if fits_now(self._cramped.values()):
                self._cramped, self._survey_at = {}, 0
                self._due.set()

    def _outdated(self, manifest: PackedManifest, survey: bool) -> list[Entry]:
        self._match(manifest)
        outdated = []
        for path, entry in self._entries.items():
            if path in self._under_way:
                continue
            is_new = self._seen.get(path) != entry
            if is_new or survey:
                if path in self._failures or self._lacks(entry, is_new):
                    outdated.append(entry)
                else:
                    self._seen[path] = entry
        return outdated

    def _match(self, manifest: PackedManifest) -> None:
        if manifest is not self._matched:
            entries = {path: e for path, e in self._entries.items() if path in manifest.entries}
            for entry in manifest.since(self._matched):
                if is_only_by_name(entry):
                    continue
                if entry.path in entries or self.patterns.matches(entry.path):
                    entries[entry.path] = entry
            if manifest.folders is not self._matched.folders:
                self._empty = [p for p in manifest.folders if self.patterns.matches(f"{p}/")]
            self._matched, self._entries = manifest, entries
            paths = [*entries, *(f"{path}/" for path in self._empty)]
            self._unused = self.patterns.unused(paths) if manifest.entries else []

    async def _make_folders(self) -> None:
        failed = await in_thread(self._output.empty_folders.make, self._empty)
        self._troubles.set("folders", _summary(failed, "cannot sync "))
        if failed:
            self._retry_soon()

    def _lacks(self, entry: Entry, is_new: bool) -> bool:
        """A file that the user has edited is left alone until the catalog's version changes."""
        try:
            status = os.lstat(f"{self._output.root}/{entry.path}")
        except OSError:
            return True
        record = self._output.records.get(entry.path)
        if record is None or record.content != entry.content.id:
            return is_new
        return is_new and output_stamp(status) == record.stamp and not has_attributes(status, entry)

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
            self._cramped.pop(entry.path, None)
        self._failures |= job.failed
        self._cramped |= job.cramped
        self._conflicts |= job.conflicts
        if job.failed:
            self._retry_soon()
        elif not self._failures:
            self._retry_seconds = FIRST_RETRY_SECONDS
        if job.delivered:
            log.info("synced %s", _listed([entry.path for entry in job.delivered]))

    def _brought(self, entries: list[Entry], task: asyncio.Task[None]) -> None:
        self._bringing.remove(task)
        self._under_way.difference_update(entry.path for entry in entries)
        self._due.set()

    def _retry_soon(self) -> None:
        self._survey_at = min(self._survey_at, time.monotonic() + self._retry_seconds)
        self._retry_seconds = min(2 * self._retry_seconds, SURVEY_SECONDS)

    def _gone(self, manifest: Manifest) -> list[str]:
        paths = self._output.records.keys() - self._entries.keys()
        return sorted(p for p in paths if p not in manifest.entries and self._is_gone(p, manifest))

    async def _follow_renames(self, manifest: Manifest, wanted: list[Entry]) -> list[Entry]:
        """Returns the entries that are still wanted."""
        records, renamed = self._output.records, set()
        gone = {path: records[path].content for path in (self._gone(manifest) if wanted else ())}
        old = {e.path: r.content for e in wanted if (r := records.get(e.path))}
        lacking = [entry for entry in wanted if old.get(entry.path) != entry.content.id]
        old = {entry.path: old[entry.path] for entry in lacking if entry.path in old}
        for path, entry in plan_renames(gone, old, lacking):
            with suppress(OSError, UserError):  # Fetching it meets the same, and reports it.
                if await self._output.rename(path, entry):
                    renamed.add(entry.path)
                    self._seen[entry.path] = entry
                    self._failures.pop(entry.path, None)
        records.save()
        if renamed:
            self._counters.files_renamed += len(renamed)
            log.info("followed the catalog's renaming of %s", _listed(sorted(renamed)))
        return [entry for entry in wanted if entry.path not in renamed]

    def _due_for_trash(self, manifest: Manifest, wanted: list[Entry]) -> tuple[list[str], float]:
        """Those that go now, and when the next will. None waits if its name or room is needed."""
        now, records = time.monotonic(), self._output.records
        since = self._gone_since = {p: self._gone_since.get(p, now) for p in self._gone(manifest)}
        if not since:
            return [], math.inf
        size = sum(size_in(records[path].stamp) for path in since)
        wait = min(RENAME_SECONDS + size / _HASHING_RATE, SURVEY_SECONDS)
        with suppress(OSError):
            if sum(entry.content.size for entry in wanted) > space_at(self._output.root, 0).free:
                wait = 0
        files = {entry.path.casefold() for entry in wanted}
        names = {step for path in (*files, *self._empty) for step in steps_up(path.casefold())}
        due = {
            path
            for path in since
            if since[path] + wait <= now
            or path.casefold() in names
            or not files.isdisjoint(steps_up(path.casefold()))
        }
        return sorted(due), min((since[p] + wait for p in since.keys() - due), default=math.inf)

    async def _remove_gone(self, manifest: Manifest, wanted: list[Entry]) -> float:
        """Returns when to call it again."""
        output = self._output
        gone, next_at = self._due_for_trash(manifest, wanted)
        # A version is the publisher's clock, which stands in for ours if that is behind.
        batch = self._trash.new_batch(max(time.time(), manifest.version / 1000))
        trouble, moved, given_up = None, [], 0
        for path in gone:
            if original_of(path) == path and not await self._on_demand.is_deleted(path):
                self._retry_soon()
                continue
            try:
                found = await output.examine(path, to_remove=True)
                if found is None or found != output.records.get(path):
                    if found:
                        log.warning("%s has left the catalog, but was edited here; kept", path)
                    output.records.note(path, None)
                    continue
                left, freed = await in_thread(
                    self._trash.take, output.root, path, found.stamp, batch
                )
                given_up += freed
                if left:
                    output.note_trashed(path, batch / path)
                    moved.append(path)
            except OSError as error:
                trouble = f"cannot move {path} to the trash: {describe(error)}"
        output.records.save()
        self._troubles.set("trash", trouble)
        self._counters.files_trashed += len(moved)
        if moved:
            log.info("moved %s to %s", _listed(moved), batch)
        if given_up:
            self._counters.bytes_given_up += given_up
            log.warning(
                "the disk of %s is short of room, so %s of trash had to go; "
                "set --trash-dir to a larger disk to keep more",
                self._trash.folder,
                format_size(given_up),
            )
        return next_at

    def _is_gone(self, path: str, manifest: Manifest) -> bool:
        """The catalog's version beside a user's file goes once it is no longer needed."""
        original = original_of(path)
        if original is None or original in self._under_way or not self.patterns.matches(original):
            return False
        return original not in manifest.entries or self._output.has(manifest.entries[original])

    def _tell(self) -> None:
        for notes in (self._seen, self._failures, self._conflicts, self._cramped):
            for path in notes.keys() - self._entries.keys():
                del notes[path]
        self._troubles.set("sync", _summary(self._failures, "cannot sync "))
        unused = f"--sync {_listed(self._unused)} matches no file in the catalog; check the pattern"
        self._troubles.set("pattern", unused if self._unused else None)
        self._troubles.set("conflict", _summary(self._conflicts, ""))


def _listed(names: list[str]) -> str:
    rest = f" and {len(names) - 10:,} more" if len(names) > 10 else ""
    return ", ".join(names[:10]) + rest


def _summary(lines: dict[str, str], lead: str) -> str | None:
    others = f" (and {len(lines) - 1:,} more)" if len(lines) > 1 else ""
    return f"{lead}{min(lines.values())}{others}" if lines else None
