"""What the device's page asks of the daemon."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import NamedTuple

import msgspec
from aiohttp import web

from cachedaemon.device.commands import Commands
from cachedaemon.device.device import Device
from cachedaemon.device.status.gets import Gets
from cachedaemon.errors import UserError
from cachedaemon.host.tasks import in_thread
from cachedaemon.protocol.manifest import Manifest
from cachedaemon.status.search import folded, matches
from cachedaemon.status.server import answer, serve_page, whole_number

PAGE_FILES = 25


@asynccontextmanager
async def status_page(device: Device) -> AsyncIterator[None]:
    settings = device.settings
    if settings.status is None:
        yield
        return
    async with aclosing(_Api(device)) as api:
        routes = [
            web.get("/api/status", api.status),
            web.post("/api/get", api.get),
            web.post("/api/drop", api.drop),
        ]
        async with serve_page(__package__, routes, settings, settings.state) as device.status_url:
            yield


class _Named(msgspec.Struct):
    path: str


class _Index(NamedTuple):
    manifest: Manifest
    paths: list[str]
    names: list[str]


class _Api:
    def __init__(self, device: Device) -> None:
        self._device = device
        self._gets = Gets(Commands(device))
        self._index = _Index(Manifest(), [], [])
        self._last_search: tuple[str, list[int]] | None = None
        """An open page repeats its search every second."""
        self._lock = asyncio.Lock()

    async def aclose(self) -> None:
        await self._gets.close()

    async def status(self, request: web.Request) -> web.Response:
        device, offset = self._device, whole_number(request, "offset", 0)
        found = await self._search(request.query.get("q", ""))
        offset = min(offset, max(len(found) - 1, 0)) // PAGE_FILES * PAGE_FILES
        entries = [
            self._index.manifest.entries[self._index.paths[place]]
            for place in found[offset : offset + PAGE_FILES]
        ]
        files = [
            {
                "path": entry.path,
                "size": entry.content.size,
                "level": device.cache.level(entry.content.id),
                "local": device.output.has(entry),
            }
            for entry in entries
        ]
        return answer(
            {
                "now": time.time(),
                "stats": device.stats(),
                "off_peak": str(device.settings.off_peak),
                "output": str(device.settings.output).encode(errors="replace").decode(),
                "gets": list(self._gets.by_path.values()),
                "catalog": {
                    "found": len(found),
                    "offset": offset,
                    "page": PAGE_FILES,
                    "files": files,
                },
            }
        )

    async def get(self, request: web.Request) -> web.Response:
        entry = self._device.catalog.manifest.entries.get(await _path_in(request))
        if entry is None:
            raise web.HTTPNotFound(text="that file is not in the catalog")
        try:
            self._gets.start(entry.path, entry.content.size)
        except UserError as error:
            raise web.HTTPTooManyRequests(text=str(error)) from None
        return answer({})

    async def drop(self, request: web.Request) -> web.Response:
        await self._gets.drop(await _path_in(request))
        return answer({})

    async def _search(self, query: str) -> list[int]:
        async with self._lock:
            manifest = self._device.catalog.manifest
            if manifest.version != self._index.manifest.version:
                self._index, self._last_search = await in_thread(_index_of, manifest), None
            if self._last_search is None or self._last_search[0] != query:
                self._last_search = query, await in_thread(matches, query, self._index.names)
            return self._last_search[1]


def _index_of(manifest: Manifest) -> _Index:
    paths = sorted(manifest.entries, key=folded)
    return _Index(manifest, paths, list(map(folded, paths)))


async def _path_in(request: web.Request) -> str:
    # No form can send this type, and no other site's script may without asking first.
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="send application/json")
    try:
        return msgspec.json.decode(await request.read(), type=_Named).path
    except (ValueError, msgspec.DecodeError, RecursionError):
        raise web.HTTPBadRequest(text='send an object like {"path": "folder/file"}') from None
