"""What people have asked for, by command or on the page: listed, paused, resumed and cancelled.

Those in the background belong to the daemon, and outlive a restart.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from itertools import chain, count, repeat
from pathlib import Path
from typing import Any

import msgspec

from cachedaemon.device.stats import DownloadStats
from cachedaemon.errors import UserError
from cachedaemon.host.admin.server import Progress
from cachedaemon.host.failures import describe
from cachedaemon.host.storage.state_file import StateFile
from cachedaemon.host.troubles import Troubles

MOST_IN_BACKGROUND = 64
_ENDED_KEPT = 20
_FOR_EVER = 1e8

Result = dict[str, Any]
Work = Callable[[Progress, list[str], float], Coroutine[Any, Any, Result]]
"""Delivers some paths, and waits that long for an origin that is away."""


class _Saved(msgspec.Struct):
    downloads: list[tuple[list[str], bool]] = []
    """The paths of each, and whether it is paused."""
    progress: list[tuple[int, int]] = []
    """The bytes done and the size of each, in the same order. Older releases saved none."""


@dataclass(eq=False)
class _Download:
    shown: DownloadStats
    paths: list[str]
    changed: asyncio.Event = field(default_factory=asyncio.Event)
    task: asyncio.Task[None] | None = None
    """None if a command waits for it."""

    @property
    def is_open(self) -> bool:
        return self.shown.state in ("running", "paused")


class Downloads:
    _work: Work

    def __init__(self, state: Path, troubles: Troubles) -> None:
        self._file = StateFile(state / "downloads.json", if_damaged="ask for those downloads again")
        self._troubles = troubles
        self._all: list[_Download] = []
        self._numbers = count(1)

    @asynccontextmanager
    async def open(self, work: Work) -> AsyncIterator[None]:
        self._work = work
        saved = self._file.load_record(_Saved) or _Saved()
        progress = chain(saved.progress, repeat((0, 0)))
        for (paths, paused), amounts in zip(saved.downloads, progress, strict=False):
            if paths:
                shown = self._in_background(paths).shown
                shown.state = "paused" if paused else "running"
                shown.done, shown.size = amounts
        try:
            yield
        finally:
            tasks = [each.task for each in self._all if each.task and each.task.cancel()]
            await asyncio.gather(*tasks, return_exceptions=True)
            if tasks:
                self._save()

    def stats(self) -> list[DownloadStats]:
        return [each.shown for each in self._all]

    async def wait_for(self, paths: list[str], progress: Progress, patience: float) -> Result:
        download = self._add(paths)
        try:
            return await self._run(download, progress, patience)
        finally:
            self._all = [each for each in self._all if each is not download]

    def start(self, paths: list[str]) -> int:
        """In the background. Returns its number."""
        going = [each for each in self._all if each.task and each.is_open]
        if same := [each for each in going if each.paths == paths]:
            return same[0].shown.number
        if len(going) >= MOST_IN_BACKGROUND:
            raise UserError(f"{len(going)} downloads are under way already; wait for one to end")
        ended = [each for each in self._all if not each.is_open]
        kept = [each for each in ended if each.paths != paths][-_ENDED_KEPT:]
        self._all = [each for each in self._all if each.is_open or each in kept]
        number = self._in_background(paths).shown.number
        self._save()
        return number

    def steer(self, state: str, names: list[str]) -> int:
        """Gives the named downloads, or all, this state. Returns how many it changed."""
        chosen = dict.fromkeys(each for name in names for each in self._named(name))
        changed = [
            each
            for each in (chosen if names else self._all)
            if each.shown.state != state and (each.is_open or (names and state == "cancelled"))
        ]
        for each in changed:
            each.shown.state = state
            each.changed.set()
        self._all = [each for each in self._all if each.shown.state != "cancelled"]
        self._save()
        return len(changed)

    def _named(self, name: str) -> list[_Download]:
        found = [each for each in self._all if str(each.shown.number) == name] or [
            each for each in self._all if name.strip("/") in (p.strip("/") for p in each.paths)
        ]
        if not found:
            raise UserError(f"there is no download {name!r}; see `cachedaemon transfers`")
        return found

    def _add(self, paths: list[str]) -> _Download:
        label = paths[0] if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1:,} more"
        self._all.append(_Download(DownloadStats(next(self._numbers), label), paths))
        return self._all[-1]

    def _in_background(self, paths: list[str]) -> _Download:
        download = self._add(paths)
        download.task = asyncio.create_task(self._see_through(download))
        return download

    async def _see_through(self, download: _Download) -> None:
        try:
            result = await self._run(download, lambda report: None, _FOR_EVER)
        except Exception as error:
            result = {"files": 0, "problems": [describe(error)]}
        download.shown.state = "done" if result["files"] or not result["problems"] else "failed"
        download.shown.problem = "; ".join(result["problems"][:3]) or None
        self._save()

    async def _run(self, download: _Download, progress: Progress, patience: float) -> Result:
        """A pause ends the work. What has arrived stays on disk, and the next try goes on."""
        shown = download.shown

        def note(report: dict[str, Any]) -> None:
            if report["total"]:
                shown.done, shown.size = report["done"], report["total"]
            shown.problem = report.get("waiting")
            progress(report)

        while shown.state != "cancelled":
            download.changed.clear()
            if shown.state == "paused":
                waiting = f"paused; go on with `cachedaemon resume {shown.number}`"
                progress({"done": shown.done, "total": shown.size, "waiting": waiting})
                await download.changed.wait()
                continue
            work = asyncio.create_task(self._work(note, download.paths, patience))
            work.add_done_callback(lambda _: download.changed.set())
            try:
                await download.changed.wait()
            finally:
                work.cancel()
                await asyncio.wait([work])
            if not work.cancelled():
                return work.result()
        raise UserError("the download was cancelled; run this again to go on from where it was")

    def _save(self) -> None:
        going = [each for each in self._all if each.task and each.is_open]
        saved = _Saved([(each.paths, each.shown.state == "paused") for each in going])
        saved.progress = [(each.shown.done, each.shown.size) for each in going]
        trouble = None
        try:
            self._file.save_record(saved)
        except OSError as error:
            trouble = f"a restart would forget the downloads in the background: {describe(error)}"
        self._troubles.set("downloads", trouble if going else None)
