"""What the device's page asks of the daemon."""

import asyncio
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import NamedTuple

import msgspec
from aiohttp import web

from cachedaemon.device.files.commands import FileCommands
from cachedaemon.device.files.typed_paths import empty_folders
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.stats import DeviceStats
from cachedaemon.device.status.opening import Tickets
from cachedaemon.errors import UserError
from cachedaemon.host.tasks import in_thread
from cachedaemon.protocol.manifest import Manifest
from cachedaemon.status.search import folded, matches
from cachedaemon.status.server import BY_TICKET, answer, body_of, serve_page, whole_number

PAGE_FILES = 25
_STATES = {"pause": "paused", "resume": "running", "drop": "cancelled"}


def status_page(
    settings: DeviceSettings, files: FileCommands, stats: Callable[[], DeviceStats]
) -> AbstractAsyncContextManager[str]:
    """Yields its URL."""
    api = _Api(settings, files, stats)
    routes = [
        web.get("/api/status", api.status),
        web.post("/api/get", api.get),
        web.post("/api/remove", api.remove),
        web.post("/api/open", api.open),
        web.get(BY_TICKET + "{ticket}/{name}", api.tickets.serve),
        *(web.post(f"/api/{verb}", partial(api.steer, state)) for verb, state in _STATES.items()),
    ]
    return serve_page(__package__, routes, settings, settings.state)


class _Named(msgspec.Struct):
    path: str


class _Index(NamedTuple):
    manifest: Manifest
    paths: list[str]
    names: list[str]


class _Api:
    def __init__(
        self, settings: DeviceSettings, files: FileCommands, stats: Callable[[], DeviceStats]
    ) -> None:
        self._settings, self._files, self._stats = settings, files, stats
        self.tickets = Tickets(files.catalog, files.output)
        self._index = _Index(Manifest(), [], [])
        self._last_search: tuple[tuple[str, str | None], list[str]] | None = None
        """An open page repeats its search every second."""
        self._lock = asyncio.Lock()

    async def status(self, request: web.Request) -> web.Response:
        offset = whole_number(request, "offset", 0)
        found = await self._search(request.query.get("q", ""), request.query.get("folder"))
        folder = request.query.get("folder", "")
        offset = min(offset, max(len(found) - 1, 0)) // PAGE_FILES * PAGE_FILES
        files = list(map(self._row, found[offset : offset + PAGE_FILES]))
        return answer(
            {
                "now": time.time(),
                "stats": self._stats(),
                "off_peak": str(self._settings.off_peak),
                "output": str(self._settings.output).encode(errors="replace").decode(),
                "gets": self._files.downloads.stats(),
                "catalog": {
                    "found": len(found),
                    "is_empty_folder": folder.removesuffix("/") in self._index.manifest.folders,
                    "offset": offset,
                    "page": PAGE_FILES,
                    "files": files,
                },
            }
        )

    async def get(self, request: web.Request) -> web.Response:
        path, manifest = await _path_in(request), self._files.catalog.manifest
        is_folder = path.endswith("/") and (
            any(manifest.under(path[:-1])) or empty_folders(manifest, [path])
        )
        if path not in manifest.entries and not is_folder:
            raise web.HTTPNotFound(text="that file is not in the catalog")
        try:
            self._files.downloads.start([path])
        except UserError as error:
            raise web.HTTPTooManyRequests(text=str(error)) from None
        return answer({})

    async def steer(self, state: str, request: web.Request) -> web.Response:
        name = await _path_in(request)
        return answer(await self._files.steer(lambda report: None, state, [name]))

    async def remove(self, request: web.Request) -> web.Response:
        result = await self._files.rm(lambda report: None, [await _path_in(request)])
        if result["problems"]:
            raise UserError(result["problems"][0])
        return answer({})

    async def open(self, request: web.Request) -> web.Response:
        return answer({"url": await self.tickets.link_to(await _path_in(request))})

    def _row(self, path: str) -> dict[str, object]:
        if not (entry := self._index.manifest.entries.get(path)):
            return {"path": path, "folder": True}
        level, local = self._files.coverage.level(entry.content), self._files.output.has(entry)
        return {"path": path, "size": entry.content.size, "level": level, "local": local}

    async def _search(self, query: str, folder: str | None) -> list[str]:
        """A search covers the whole catalog."""
        async with self._lock:
            manifest = self._files.catalog.manifest
            if manifest.version != self._index.manifest.version:
                self._index, self._last_search = await in_thread(_index_of, manifest), None
            if self._last_search is None or self._last_search[0] != (query, folder):
                paths = self._index.paths
                if query.strip() or folder is None:
                    found = [paths[at] for at in await in_thread(matches, query, self._index.names)]
                else:
                    found = await in_thread(_children, paths, folder)
                self._last_search = (query, folder), found
            return self._last_search[1]


def _index_of(manifest: Manifest) -> _Index:
    paths = sorted([*manifest.entries, *(f"{path}/" for path in manifest.folders)], key=folded)
    return _Index(manifest, paths, list(map(folded, paths)))


def _children(paths: list[str], folder: str) -> list[str]:
    """Folders, which end in a slash, and then files."""
    below = (path for path in paths if path.startswith(folder) and path != folder)
    names = dict.fromkeys(path[: path.find("/", len(folder)) + 1] or path for path in below)
    return sorted(names, key=lambda name: not name.endswith("/"))


async def _path_in(request: web.Request) -> str:
    if not (path := (await body_of(request, _Named)).path):
        raise web.HTTPNotFound(text="no file is named")
    return path
