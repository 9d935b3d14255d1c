"""What a running device does for the command line."""

import asyncio
import posixpath
import time
from collections.abc import Callable, Coroutine
from difflib import get_close_matches
from itertools import islice
from operator import itemgetter
from typing import Any

from cachedaemon.cells.geometry import bits, block_count
from cachedaemon.device.device import Device
from cachedaemon.device.output.jobs import Job
from cachedaemon.errors import UserError
from cachedaemon.host.admin.server import Handler, Progress
from cachedaemon.protocol.manifest import Entry, Manifest
from cachedaemon.protocol.on_demand import FetchAnswer

DEFAULT_PATIENCE = 45.0
_LONG_PATIENCE = 86_400
_REPORT_SECONDS = 0.5
_PAGE_FILES = 2000
_NO_LISTS = "it is a folder, and the origin fetches on demand; name the files in it"


class Commands:
    def __init__(self, device: Device) -> None:
        self._device = device
        self.handlers: dict[str, Handler] = {
            "get": self.get,
            "get_later": self.get_later,
            "steer": self.steer,
            "rm": self.rm,
            "fill": self.fill,
            "ls": self.ls,
            "verify": self.verify,
            "restart": self.restart,
        }

    async def get(
        self, progress: Progress, paths: list[str], wait: float = DEFAULT_PATIENCE
    ) -> dict[str, Any]:
        return await self._device.downloads.wait_for(paths or ["."], progress, wait)

    async def get_later(self, progress: Progress, paths: list[str]) -> dict[str, Any]:
        """A mistyped path is named at once."""
        manifest, covers = (
            await self._device.manifest(DEFAULT_PATIENCE),
            self._device.on_demand.covers,
        )
        faults = {p: [] if covers(_normal(p)) else _resolve(manifest, [p])[1] for p in paths}
        good = [path for path in paths if not faults[path]]
        number = self._device.downloads.start(good) if good else None
        return {"number": number, "problems": [line for each in faults.values() for line in each]}

    async def steer(self, progress: Progress, state: str, names: list[str]) -> dict[str, Any]:
        """With no names, all downloads and syncing. Syncing cannot be cancelled."""
        sync, others = self._device.sync, [name for name in names if name != "sync"]
        with_sync = bool(sync.state) and state != "cancelled" and (not names or others != names)
        downloads, changed = self._device.downloads, 0
        if others or not (names and with_sync):
            changed = downloads.steer(state, others if with_sync else names)
        if with_sync:
            sync.pause(state == "paused")
        return {"downloads": changed, "sync": with_sync}

    async def rm(self, progress: Progress, paths: list[str]) -> dict[str, Any]:
        output, removed, problems = self._device.output, [], []
        for text in paths:
            top = _normal(text)
            found = [p for p in output.records if not top or f"{p}/".startswith(f"{top}/")]
            problems += [f"{text!r} was not delivered here; see `cachedaemon ls`"] * (not found)
            for path in found:
                if self._device.synced.matches(path):
                    problems.append(f"{path} is synced, and would come back; change --sync first")
                elif (size := await output.remove(path)) is None:
                    problems.append(f"{path} was edited here or is in use, so it is kept")
                else:
                    removed.append(size)
        output.records.save()
        return {"files": len(removed), "bytes": sum(removed), "problems": problems}

    async def deliver(self, progress: Progress, paths: list[str], wait: float) -> dict[str, Any]:
        progress({"done": 0, "total": 0, **self._waiting()})
        while wait > _LONG_PATIENCE and not self._device.catalog.manifest.version:
            await self._device.catalog.changed.next().wait()
        await self._device.manifest(wait)
        paths, denied = await self._fetch(paths, progress, wait)
        found, unknown = _resolve(self._device.catalog.manifest, paths)
        job = Job(found, hasty=wait <= DEFAULT_PATIENCE)

        def report() -> dict[str, Any]:
            files = {"files": len(job.paths), "files_done": len(job.delivered)}
            return {"done": job.bytes_done, "total": job.total_bytes, **files}

        await self._attend(self._device.jobs.run(job), progress, report, wait)
        problems = [*denied, *unknown, *job.failed.values(), *job.conflicts.values()]
        common = posixpath.commonpath([entry.path for entry in job.delivered] or [""])
        result = {"files": len(job.delivered), "bytes": job.delivered_bytes, "problems": problems}
        return result | {"place": str(self._device.output.root / common)}

    async def fill(self, progress: Progress, wait: float = DEFAULT_PATIENCE) -> dict[str, Any]:
        device = self._device
        before = device.counters.bytes_filled

        def report() -> dict[str, Any]:
            total = device.filler.targets.bytes
            return {"done": min(device.cache.bytes, total), "total": total}

        await self._attend(device.filler.fill_now(), progress, report, wait)
        fetched = device.counters.bytes_filled - before
        return {"bytes": fetched, "cached": device.cache.bytes, "level": device.mean_level()}

    async def ls(self, progress: Progress, after: int | None = None) -> object:
        """One page of files, in no order, and the `after` of the next. Without `after`, the whole
        list by path, which is what the command of release 0.1.0 expects."""
        manifest = await self._device.manifest(DEFAULT_PATIENCE)
        if after is None:
            return sorted(map(self._listed, manifest.entries.values()), key=itemgetter("path"))
        entries, rest = manifest.page(after, _PAGE_FILES)
        return {"files": list(map(self._listed, entries)), "after": rest}

    def _listed(self, entry: Entry) -> dict[str, Any]:
        return {
            "path": entry.path,
            "size": entry.content.size,
            "mtime": entry.mtime_ns / 1e9,
            "level": self._device.cache.level(entry.content.id),
            "local": self._device.output.has(entry),
        }

    async def verify(self, progress: Progress) -> dict[str, Any]:
        cache = self._device.cache
        total, checked, damaged = cache.bytes, 0, 0
        for content in cache.holdings:
            if not (held := cache.holdings.get(content)):
                continue
            level = held.level
            cache.close()  # An open file would hide that it has been deleted.
            for block in range(block_count(held.size)):
                for cell in bits(cache.held_cells(content, block)):
                    checked += len(cache.cell(content, block, cell) or b"")
                progress({"done": checked, "total": total})
                await asyncio.sleep(0)
            damaged += cache.level(content) < level
        await self._device.uplink.registered()
        return {"checked": checked, "damaged": damaged}

    async def restart(self, progress: Progress) -> None:
        self._device.restart_due.set()

    async def _fetch(
        self, typed: list[str], progress: Progress, patience: float
    ) -> tuple[list[str], list[str]]:
        """Has the origin fetch what it does on demand. Returns the paths that are left, and a
        complaint for each of the others."""
        device, denied = self._device, {}
        # Of a folder, only what has been fetched is known. Asking for that brings it up to date.
        files = _resolve(device.catalog.manifest, typed)[0] if device.on_demand.folders else []
        paths = [path for path in dict.fromkeys([*map(_normal, typed), *files]) if path]
        paths = [path for path in paths if device.on_demand.covers(path)]
        answers: dict[str, FetchAnswer | None] = {}

        async def ask_all() -> None:
            async def ask(path: str) -> None:
                answers[path] = await device.on_demand.ask(path, None, patience)

            await asyncio.gather(*map(ask, paths))

        if paths:
            waiting = {"done": 0, "total": 0, "files": len(paths), "files_done": 0}
            await self._attend(ask_all(), progress, lambda: waiting, patience)
        manifest = device.catalog.manifest
        for text in typed:
            if (path := _normal(text)) not in answers or any(manifest.under(path)):
                continue
            if (answer := answers[path]) and not answer.verdict.is_published:
                denied[text] = f"{text!r}: {answer.cause or _NO_LISTS}"
            elif not answer and path not in manifest.entries:
                denied[text] = f"{text!r}: {device.why_away()}"
        return [text for text in typed if text not in denied], list(denied.values())

    def _waiting(self) -> dict[str, str]:
        trouble = self._device.troubles.get("origin")
        return {"waiting": trouble} if trouble and not self._device.uplink.client else {}

    async def _attend(
        self,
        work: Coroutine[Any, Any, None],
        progress: Progress,
        report: Callable[[], dict[str, Any]],
        patience: float,
    ) -> None:
        """Reports on the work, and gives it up once it has stood still without an origin."""
        task = asyncio.create_task(work)
        last, moved_at = None, time.monotonic()
        try:
            while not (await asyncio.wait([task], timeout=_REPORT_SECONDS))[0]:
                progress((now := report()) | self._waiting())
                if now != last or self._device.uplink.client:
                    last, moved_at = now, time.monotonic()
                if time.monotonic() - moved_at > (
                    1 if self._device.connection.refused else patience
                ):
                    raise UserError(self._device.why_away())
            progress(report())
            task.result()
        finally:
            task.cancel()
            await asyncio.wait([task])


def _resolve(manifest: Manifest, typed: list[str]) -> tuple[list[str], list[str]]:
    """The files that these paths and folders name, and a complaint for each that names none."""
    found: dict[str, None] = {}
    unknown: list[str] = []
    for text in typed:
        path = _normal(text)
        if path in manifest.entries:
            found[path] = None
        elif below := [entry.path for entry in manifest.under(path)]:
            found |= dict.fromkeys(sorted(below))
        elif path:
            similar = _similar(manifest, path) if len(unknown) < 3 else []
            unknown.append(f"{text!r} is not in the catalog; {_hint(path, similar)}")
    return list(found), unknown


def _normal(text: str) -> str:
    """The top folder is empty."""
    path = posixpath.normpath(text.lstrip("/") or ".")
    return "" if path == "." else path


def _similar(manifest: Manifest, path: str) -> list[str]:
    """Comparing is slow, so in a large catalog those with the same folder or name go first."""
    folder, name = posixpath.split(path.casefold())
    near = (
        p for p in manifest.entries if {folder or name, name} & {*posixpath.split(p.casefold())}
    )
    return [*islice(near, 3000), *islice(manifest.entries, 2000)]


def _hint(path: str, files: list[str]) -> str:
    if "*" in path:
        return "name files or folders, since only `run --sync` takes patterns"
    known = {each.casefold(): each for each in (*files, *map(posixpath.dirname, files))}
    name = posixpath.basename(path).casefold()
    guess = get_close_matches(path.casefold(), known, 1, cutoff=0.75) or [
        each for each in known if name in posixpath.basename(each) and len(name) > 3
    ]
    return f"did you mean {known[guess[0]]!r}?" if guess else "see `cachedaemon ls`"
