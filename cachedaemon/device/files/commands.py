"""The commands that act on a running device's files."""

import asyncio
import os
import posixpath
from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from cachedaemon.device.files.downloads import Downloads
from cachedaemon.device.files.fitting import fits_now
from cachedaemon.device.files.folder import Output
from cachedaemon.device.files.jobs import Job, Jobs
from cachedaemon.device.files.on_demand import OnDemand
from cachedaemon.device.files.packed.coverage import Coverage
from cachedaemon.device.files.sync import Sync
from cachedaemon.device.files.typed_paths import empty_folders, normal, resolve
from cachedaemon.device.pauses import FILL, SYNC
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.uplink import Uplink
from cachedaemon.device.waiting import (
    DEFAULT_PATIENCE,
    attend,
    catch_up,
    known_catalog,
    waiting_note,
)
from cachedaemon.host.admin.server import Progress
from cachedaemon.host.tasks import in_thread
from cachedaemon.protocol.manifest import Entry
from cachedaemon.protocol.on_demand import FetchAnswer

_LONG_PATIENCE = 86_400
# A download that lacks room looks at the disk this often, and in any case tries again in the end.
ROOM_SECONDS, _ROOM_LOOKS = 2.0, 300
_ASKED_AT_ONCE = 48  # The origin refuses a device that has too many fetches waiting.
_PAGE_FILES = 2000
_NO_LISTS = "it is a folder, and the origin fetches on demand; name the files in it"


@dataclass
class FileCommands:
    catalog: ManifestCopy
    uplink: Uplink
    on_demand: OnDemand
    downloads: Downloads
    jobs: Jobs
    sync: Sync
    output: Output
    coverage: Coverage
    pause_filling: Callable[[bool], None]

    async def get(
        self, progress: Progress, paths: list[str], wait: float = DEFAULT_PATIENCE
    ) -> dict[str, Any]:
        return await self.downloads.wait_for(paths or ["."], progress, wait)

    async def get_later(self, progress: Progress, paths: list[str]) -> dict[str, Any]:
        """A mistyped path is named at once."""
        manifest = await known_catalog(self.catalog, self.uplink, DEFAULT_PATIENCE)
        covers = self.on_demand.covers
        faults = {p: [] if covers(normal(p)) else resolve(manifest, [p])[1] for p in paths}
        good = [path for path in paths if not faults[path]]
        number = self.downloads.start(good) if good else None
        return {"number": number, "problems": [line for each in faults.values() for line in each]}

    async def steer(self, progress: Progress, state: str, names: list[str]) -> dict[str, Any]:
        """With no names, all downloads, syncing and filling. The last two cannot be cancelled."""
        own = {FILL: self.pause_filling} | ({SYNC: self.sync.pause} if self.sync.state else {})
        chosen = [name for name in own if state != "cancelled" and (name in names or not names)]
        others, changed = [name for name in names if name not in chosen], 0
        if others or not names:
            changed = self.downloads.steer(state, others)
        for name in chosen:
            own[name](state == "paused")
        return {"downloads": changed, "sync": SYNC in chosen, "fill": FILL in chosen}

    async def rm(self, progress: Progress, paths: list[str]) -> dict[str, Any]:
        output, removed, problems = self.output, [], []
        for text in paths:
            top = normal(text)
            found = [p for p in output.records if not top or f"{p}/".startswith(f"{top}/")]
            if not found:
                problems.append(f"{text!r} was not delivered here; see `cachedaemon ls`")
            for path in found:
                if self.sync.patterns.matches(path):
                    problems.append(f"{path} is synced, and would come back; change --sync first")
                elif (size := await output.remove(path)) is None:
                    problems.append(f"{path} was edited here or is in use, so it is kept")
                else:
                    removed.append(size)
        output.records.save()
        return {"files": len(removed), "bytes": sum(removed), "problems": problems}

    async def deliver(self, progress: Progress, paths: list[str], wait: float) -> dict[str, Any]:
        progress({"done": 0, "total": 0, **waiting_note(self.uplink)})
        while wait > _LONG_PATIENCE and not self.catalog.manifest.version:
            await self.catalog.changed.next().wait()
        await known_catalog(self.catalog, self.uplink, wait)
        paths, denied = await self._fetch(paths, progress, wait)
        found, unknown = resolve(self.catalog.manifest, paths)
        job = await self._run(found, progress, wait)
        while job.cramped and wait > _LONG_PATIENCE:
            waiting = job.failed[min(job.cramped)]
            progress({"done": job.delivered_bytes, "total": job.total_bytes, "waiting": waiting})
            for _ in range(_ROOM_LOOKS):
                await asyncio.sleep(ROOM_SECONDS)
                if fits_now(job.cramped.values()):
                    break
            job = await self._run(found, progress, wait)
        problems = [*denied, *unknown, *job.failed.values(), *job.conflicts.values()]
        folders, unmade = empty_folders(self.catalog.manifest, paths), {}
        if folders:
            unmade = await in_thread(self.output.empty_folders.make, folders)
            problems += unmade.values()
        common = posixpath.commonpath([entry.path for entry in job.delivered] or [""])
        result = {"files": len(job.delivered), "bytes": job.delivered_bytes, "problems": problems}
        if folders:
            result["folders"] = len(folders) - len(unmade)
        return result | {"place": str(self.output.root / common)}

    async def _run(self, paths: list[str], progress: Progress, wait: float) -> Job:
        job = Job(paths, hasty=wait <= DEFAULT_PATIENCE)

        def report() -> dict[str, Any]:
            files = {"files": len(job.paths), "files_done": len(job.delivered)}
            done = job.delivered_bytes + sum(self.coverage.arrived(job.transfers))
            return {"done": done, "total": job.total_bytes, **files}

        await attend(self.uplink, self.jobs.run(job), progress, report, wait)
        return job

    async def ls(self, progress: Progress, after: int | None = None) -> object:
        """One page of files, in no order, and the `after` of the next. The last has the empty
        folders. Without `after`, all files by path, which the command of release 0.1.0 expects."""
        await catch_up(self.catalog, self.uplink)
        manifest = await known_catalog(self.catalog, self.uplink, DEFAULT_PATIENCE)
        if after is None:
            return sorted(map(self._listed, manifest.entries.values()), key=itemgetter("path"))
        entries, rest = manifest.page(after, _PAGE_FILES)
        folders = manifest.folders if rest is None else ()
        is_here = {path: os.path.isdir(self.output.root / path) for path in folders}
        return {"files": list(map(self._listed, entries)), "folders": is_here, "after": rest}

    def _listed(self, entry: Entry) -> dict[str, Any]:
        return {
            "path": entry.path,
            "size": entry.content.size,
            "mtime": entry.mtime_ns / 1e9,
            "level": self.coverage.level(entry.content),
            "local": self.output.has(entry),
        }

    async def _fetch(
        self, typed: list[str], progress: Progress, patience: float
    ) -> tuple[list[str], list[str]]:
        """Has the origin fetch what it does on demand. Returns the paths that are left, and a
        complaint for each of the others."""
        denied = {}
        # Of a folder, only what has been fetched is known. Asking for that brings it up to date.
        files = resolve(self.catalog.manifest, typed)[0] if self.on_demand.folders else []
        paths = [path for path in dict.fromkeys([*map(normal, typed), *files]) if path]
        paths = [path for path in paths if self.on_demand.covers(path)]
        answers: dict[str, FetchAnswer | None] = {}

        async def ask_all() -> None:
            turns = asyncio.Semaphore(_ASKED_AT_ONCE)

            async def ask(path: str) -> None:
                async with turns:
                    answers[path] = await self.on_demand.ask(path, None, patience)

            await asyncio.gather(*map(ask, paths))

        if paths:
            waiting = {"done": 0, "total": 0, "files": len(paths), "files_done": 0}
            await attend(self.uplink, ask_all(), progress, lambda: waiting, patience)
        manifest = self.catalog.manifest
        for text in typed:
            if (path := normal(text)) not in answers or any(manifest.under(path)):
                continue
            if (answer := answers[path]) and not answer.verdict.is_published:
                denied[text] = f"{text!r}: {answer.cause or _NO_LISTS}"
            elif not answer and path not in manifest.entries:
                denied[text] = f"{text!r}: {self.uplink.why_away()}"
        return [text for text in typed if text not in denied], list(denied.values())
