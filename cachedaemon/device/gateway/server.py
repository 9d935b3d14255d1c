"""The catalog over plain HTTP, for programs that know nothing of us: what each request leads to."""

import time
from collections.abc import Mapping
from functools import partial
from urllib.parse import parse_qs, quote

from aiohttp import web

from cachedaemon.device.contents.want import Unavailable
from cachedaemon.device.files.on_demand import OnDemand
from cachedaemon.device.files.streamer import FAILURES, FIRST_PATIENCE
from cachedaemon.device.gateway.access_log import AccessLog, Exchange
from cachedaemon.device.gateway.cors import cors_headers
from cachedaemon.device.gateway.documents import headers_at
from cachedaemon.device.gateway.file_answers import FileAnswers, cause_of
from cachedaemon.device.gateway.folder_page import folder_page
from cachedaemon.device.gateway.targets import Target, parse_target
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.uplink import Uplink
from cachedaemon.device.waiting import OriginAway, known_catalog
from cachedaemon.host.network.cache_control import directives_of, seconds_of
from cachedaemon.host.network.host_header import is_own_host, machine_names
from cachedaemon.host.tasks import in_thread, wait_for
from cachedaemon.protocol.keys import Key, KeyRules
from cachedaemon.protocol.on_demand import MAX_SPELLED_BYTES, FetchAnswer, Verdict

PREFIX = "/files/"
_REGISTRY = "/v2/"
_REGISTRY_HEADERS = {"Docker-Distribution-Api-Version": "registry/2.0"}
# A file that has just changed at the origin is back once it has settled.
_CHANGING_SECONDS = 10.0
_LATER = {"Retry-After": "10"}
_AT_THE_ORIGIN = {
    Verdict.FRESH: "hit",
    Verdict.FETCHED: "fwd=miss; stored",
    Verdict.CONFIRMED: "fwd=stale; fwd-status=304",
    Verdict.STALE: "fwd=stale; detail=upstream-down",
}
_DENIALS: dict[Verdict, type[web.HTTPError]] = {
    Verdict.REFUSED: web.HTTPForbidden,
    Verdict.BUSY: web.HTTPTooManyRequests,
    Verdict.FAILED: web.HTTPBadGateway,
}


class Gateway:
    def __init__(
        self,
        settings: DeviceSettings,
        catalog: ManifestCopy,
        uplink: Uplink,
        on_demand: OnDemand,
        files: FileAnswers,
        access_log: AccessLog,
    ) -> None:
        assert settings.gateway
        self._names = (settings.gateway.host, *settings.gateway_host, *machine_names())
        self._cors_sites, self._catalog, self._uplink = settings.gateway_cors, catalog, uplink
        self._on_demand, self._files, self._access_log = on_demand, files, access_log

    def application(self) -> web.Application:
        app = web.Application()
        app.router.add_route("*", r"/{path:[\s\S]*}", self._answer)
        app.on_response_prepare.append(self._add_headers)
        return app

    async def _answer(self, request: web.Request) -> web.StreamResponse:
        exchange = Exchange(request)
        try:
            response = await self._route(exchange)
            exchange.status = response.status
            if isinstance(response, web.Response) and request.method == "GET":
                exchange.sent = response.content_length or 0
            return response
        except web.HTTPException as error:
            exchange.status, exchange.cause = error.status, (error.text or "").strip()
            error.headers.update(exchange.cache_status)
            raise
        finally:
            self._access_log.write(exchange)

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        sites, headers = self._cors_sites, response.headers
        headers.update(cors_headers(sites, request.method, request.headers))
        headers.setdefault("Cache-Control", "no-cache")
        headers["X-Content-Type-Options"] = "nosniff"

    async def _route(self, exchange: Exchange) -> web.StreamResponse:
        request = exchange.request
        if not (target := parse_target(request.raw_path)):
            raise web.HTTPBadRequest(text="that is no path\n")
        deadline = time.monotonic() + _CHANGING_SECONDS
        while True:
            changed = self._catalog.changed.next()
            exchange.caches.clear()
            try:
                # A device that is just starting has yet to learn the upstreams.
                if target.host or target.path.startswith(_REGISTRY):
                    await known_catalog(self._catalog, self._uplink, FIRST_PATIENCE)
                path = self._path_of(request, target)
                if request.method == "OPTIONS" and self._cors_sites:
                    return web.Response(status=204)
                if request.method not in ("GET", "HEAD"):
                    raise web.HTTPMethodNotAllowed(request.method, ["GET", "HEAD"])
                if path is None and target.path.startswith(_REGISTRY[:-1]):
                    return web.json_response({}, headers=_REGISTRY_HEADERS)
                if path is None:
                    return _redirect(302, PREFIX[1:])
                return await self._find(exchange, target, path)
            except FAILURES as error:
                if not isinstance(error, Unavailable) or time.monotonic() > deadline:
                    cause = f"{cause_of(error)}\n"
                    raise web.HTTPServiceUnavailable(text=cause, headers=_LATER) from None
                await wait_for(changed, 1)

    def _path_of(self, request: web.Request, target: Target) -> str | None:
        """In the catalog. None for what leads to its top."""
        if target.host and (path := self._on_demand.path_at(target.host, target.path)) is not None:
            return path
        if target.host and not (
            target.path.startswith(PREFIX) and is_own_host(target.host, self._names)
        ):
            raise web.HTTPForbidden(text="that is not below an upstream of the origin\n")
        if not is_own_host(request.headers.get("Host"), self._names):
            raise web.HTTPForbidden(text="this is not the gateway's name; add --gateway-host\n")
        if target.path in ("/", PREFIX[:-1]):
            return None
        if f"{target.path}/".startswith(_REGISTRY) and (hosts := self._on_demand.registries()):
            return _in_registry(target, hosts)
        if not target.path.startswith(PREFIX):
            raise web.HTTPNotFound(text=f"the catalog is under {PREFIX}\n")
        return target.path.removeprefix(PREFIX)

    async def _find(self, exchange: Exchange, target: Target, path: str) -> web.StreamResponse:
        request, answer, key, base = exchange.request, None, Key(path), ""
        await known_catalog(self._catalog, self._uplink, FIRST_PATIENCE)
        on_demand = self._on_demand.covers(path)
        if rules := self._on_demand.rules_for(path) if on_demand else None:
            accept = ",".join(request.headers.getall("Accept", ()))
            key = rules.key_for(path, target.raw_path, target.query, accept)
            base = _base_url(request, target, path, rules)
            if max(map(len, key)) > MAX_SPELLED_BYTES:
                raise web.HTTPRequestURITooLong(text="that URL is too long\n")
        if on_demand:
            max_age, no_cache = _max_age(request.headers)
            ask = partial(self._on_demand.ask, key, max_age, FIRST_PATIENCE, no_cache)
            answer = await ask(early=self._files.early_for(request, key.listed_as))
            if answer and answer.arrival:
                if (sent := await self._files.send_early(exchange, answer, ask, base)) is not None:
                    return sent
                answer = await ask()
            if answer:
                status = _AT_THE_ORIGIN.get(answer.verdict, "fwd=miss")
                exchange.caches.append(f"cachedaemon-origin; {status}")
        manifest = self._catalog.manifest
        entry = manifest.entries.get(key.listed_as)
        if entry and (not answer or answer.verdict.is_published):
            if location := headers_at(base, entry.headers).get("Location"):
                return _redirect(302, location)
            try:
                return await self._files.send(exchange, entry, base)
            except Unavailable:
                self._on_demand.doubt(key)
                raise
        if answer and answer.verdict.is_published:
            raise Unavailable  # It has made way for another already.
        answer = answer or self._on_demand.last_known(key)
        given = headers_at(base, answer.headers if answer else ())
        if "Location" in given:
            return _redirect(302, given["Location"])
        folder, page = path.removesuffix("/"), None
        # A package tool would take our list of a folder for its index.
        if not (rules and rules.kind):
            page = await in_thread(folder_page, manifest, folder, self._on_demand.folders)
        is_folder = page is not None or (answer and answer.verdict is Verdict.FOLDER)
        if is_folder and not target.path.endswith("/"):
            return _redirect(302, target.as_folder)
        if page is not None:
            headers = {"Content-Security-Policy": "default-src 'none'"}
            return web.Response(text=page, content_type="text/html", headers=headers)
        if on_demand and not answer:
            raise OriginAway(self._uplink.why_away())
        raise _denial(answer or FetchAnswer(Verdict.MISSING, "that is not in the catalog"), given)


def _in_registry(target: Target, hosts: Mapping[str, str]) -> str | None:
    """The catalog's path for one below /v2/. None for that itself, which clients ask for first."""
    if not (rest := target.path[len(_REGISTRY) :]):
        return None
    # A mirror is told the image's own registry, and gets its name without a folder of ours.
    wanted = parse_qs(target.query).get("ns", [""])[0].lower().removesuffix(":443")
    for folder, host in hosts.items():
        if wanted in (host, host.removeprefix("registry-1.")):  # Docker Hub has both names.
            return f"{folder}v2/{rest.removeprefix(folder)}"
    if folder := max(filter(rest.startswith, hosts), key=len, default=""):
        return f"{folder}v2/{rest.removeprefix(folder)}"
    raise web.HTTPNotFound(text=f"name an image below {' or '.join(hosts)}\n")


def _base_url(request: web.Request, target: Target, path: str, rules: KeyRules) -> str:
    """How this client reaches the upstream's folder."""
    scheme = "https" if request.headers.get("X-Forwarded-Proto") == "https" else "http"
    top = PREFIX + rules.folder
    if target.host:
        top = target.path.removesuffix(path.removeprefix(rules.folder))
    host = quote(target.host or request.host, ":[]", errors="replace")
    return f"{scheme}://{host}{quote(top, errors='replace')}"


def _redirect(status: int, location: str) -> web.Response:
    """Relative, since a proxy may show us under another path."""
    return web.Response(status=status, headers={"Location": location})


def _denial(answer: FetchAnswer, given: Mapping[str, str]) -> web.HTTPError:
    headers = _LATER if answer.verdict in (Verdict.BUSY, Verdict.FAILED) else given
    kind = _DENIALS.get(answer.verdict, web.HTTPNotFound)
    return kind(text=f"{answer.cause}\n", headers=headers)


def _max_age(headers: Mapping[str, str]) -> tuple[int | None, bool]:
    """Also whether the client says `no-cache`."""
    directives = directives_of(headers.get("Cache-Control") or headers.get("Pragma", ""))
    if "no-cache" in directives:
        return 0, True
    return seconds_of(directives["max-age"]) if "max-age" in directives else None, False
