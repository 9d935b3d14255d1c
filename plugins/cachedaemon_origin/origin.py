"""The origin as a whole: its parts, started together and stopped together."""

import asyncio
import logging
import sqlite3
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing, nullcontext, suppress
from time import monotonic, time
from typing import Any

from cachedaemon import kernels
from cachedaemon.errors import UserError
from cachedaemon.host.admin.server import Handler, Progress, saved_counters, serve_admin
from cachedaemon.host.service.monitoring import monitoring
from cachedaemon.host.storage.state_folder import claim
from cachedaemon.host.tasks import running
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import permits
from cachedaemon.protocol.invite import Edge
from cachedaemon_origin import keys
from cachedaemon_origin.access import dealing, invites
from cachedaemon_origin.access.live_registry import LiveRegistry
from cachedaemon_origin.access.registry import Account, CacheRecord, OpenInvite
from cachedaemon_origin.api.introductions import Introductions
from cachedaemon_origin.api.routes import Routes
from cachedaemon_origin.api.sessions import Sessions
from cachedaemon_origin.catalog.source_plugins import open_source
from cachedaemon_origin.checks import check_settings
from cachedaemon_origin.delivery.carriers import MulticastCarrier
from cachedaemon_origin.demand.adviser import Adviser
from cachedaemon_origin.demand.pools import Pools, Present
from cachedaemon_origin.metrics import origin_metrics
from cachedaemon_origin.on_demand.implied import with_implied
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_origin.stats import Counters, DeviceStats, LinkStats, OriginStats
from cachedaemon_origin.supply import Supply

log = logging.getLogger(__name__)

DESERTED_SECONDS = 120.0
_SAVE_SECONDS = 2.0


class Origin:
    def __init__(self, settings: OriginSettings, stack: AsyncExitStack) -> None:
        check_settings(settings)
        state = settings.state
        self.url = ""
        self.status_url: str | None = None
        self._unsaved: dict[str, CacheRecord | None] = {}
        self._visited_at = monotonic()
        self._reachable = asyncio.Event()
        self._troubles = Troubles()
        selection = Selection(settings.include, settings.exclude)
        opening = open_source(settings, selection) if settings.is_listed else nullcontext()
        self._carrier = None
        if settings.multicast:
            carrier = MulticastCarrier(
                settings.multicast, settings.interface, settings.multicast_hops, self._troubles
            )
            self._carrier = stack.enter_context(closing(carrier))
        stack.enter_context(claim(state, "origin"))
        self._registry = stack.enter_context(closing(LiveRegistry(state, self._troubles)))
        self._counters = saved_counters(state, Counters)
        self.settings = settings = with_implied(settings)
        source = stack.enter_context(opening) if settings.is_listed else None
        supply = Supply(settings, source, stack, self._counters, self._troubles, self._announce)
        self._supply, self.catalog = supply, supply.catalog
        self._issuer = keys.signing_key(state, "permits.pem")
        introductions = Introductions(self._permit_for, self._registry.reader.revoked)
        self.sessions: Sessions = Sessions(
            settings, self.catalog, self._counters, self._carrier, introductions
        )
        self._adviser = adviser = Adviser(settings, self.catalog, self._troubles)
        self.sessions.on_want, self.sessions.on_round = adviser.note_want, adviser.note_round
        self._pools = Pools(state, self.catalog, self._present, self._revoked)
        adviser.pool_of = self._pools.members
        self.routes = Routes(
            self._registry, self.sessions, adviser, supply.streams, supply.is_ready
        )

    @classmethod
    @asynccontextmanager
    async def open(cls, settings: OriginSettings) -> AsyncIterator["Origin"]:
        async with AsyncExitStack() as stack:
            origin = cls(settings, stack)
            verbs: dict[str, Handler] = {
                "cut_off": origin._cut_off,
                "rescan": origin._rescan,
                "administer": origin.administer,
            }
            await stack.enter_async_context(serve_admin(settings.state, origin.stats, verbs))
            await stack.enter_async_context(
                monitoring(settings.metrics, origin.stats, origin_metrics)
            )
            stack.push_async_callback(origin._save)
            work = [
                origin._publish(),
                origin._keep_saving(),
                origin._adviser.run(),
                origin._pools.run(),
                origin.sessions.keep_announcing(),
            ]
            if origin.sessions.multicast:
                work.append(origin.sessions.multicast.run())
            await stack.enter_async_context(running(*work))
            yield origin

    @property
    def ready(self) -> bool:
        return bool(self.url) and self._supply.is_ready()

    async def reachable_at(self, url: str) -> None:
        """Says where devices find this origin. Invites name it from now on."""
        certificate = self.settings.certificate
        if not certificate and not self.settings.behind_proxy:
            certificate = keys.own_certificate(self.settings.state)
        pin = keys.pin_of(certificate) if certificate else None
        edge = Edge(url.rstrip("/"), pin, self._supply.publisher_key)
        try:
            await self._registry.write(lambda registry: registry.set_edge(edge))
        except sqlite3.Error as error:
            raise UserError(self._registry.complaint(error)) from None
        self.url = url
        self._reachable.set()

    def stats(self) -> OriginStats:
        manifest, accounts = self.catalog.manifest, self._registry.accounts()
        site, streams, packing = (
            self.settings.coordinate,
            self._supply.streams,
            self._supply.packing,
        )
        coordinated = dealing.coordinated(site, {a.id: a.slot for a in accounts if not a.revoked})
        devices = [self._device_stats(each, each.id in coordinated) for each in accounts]
        rounds = list(self.sessions.outlet.recent_rounds)
        unreported = sum(link.scheduler.unreported_bytes for link in self.sessions.links)
        return OriginStats(
            ready=self.ready,
            url=self.url,
            policy=self.settings.delivery.value,
            status_page=self.status_url,
            coordinate=site,
            suggested_coordinate=None if site else self._adviser.suggestion(devices, rounds),
            kernels=kernels.NAME,
            catalog_files=len(manifest.entries),
            catalog_bytes=manifest.total_bytes,
            packed_bytes=int(manifest.stock_sizes.sum()),
            on_demand=streams.stats if streams else None,
            store=packing.stats() if packing else None,
            links=[
                LinkStats(
                    link.name,
                    len(link.scheduler.backlogs),
                    link.scheduler.control.rate,
                    self._adviser.together(link),
                )
                for link in self.sessions.links
            ],
            unreported_bytes=unreported,
            https_waiting=self.sessions.https_waiting,
            devices=devices,
            pools=self._pools.stats,
            popular=self._adviser.popular,
            recent_rounds=rounds,
            savings=self._counters.savings(unreported),
            counters=self._counters,
            troubles=self._troubles.all(),
        )

    def _device_stats(self, account: Account, coordinated: bool) -> DeviceStats:
        session = self.sessions.connected.get(account.id)
        peer = session.peer if session else None
        return DeviceStats(
            id=account.id,
            name=account.name,
            role=account.role,
            connected=session is not None,
            revoked=account.revoked,
            link=session.kind.value if session and peer else None,
            level=peer.mean_level if peer else account.level,
            cache_size=peer.cache_size if peer else account.cache_size,
            last_seen=time() if session else account.last_seen,
            trouble=session.trouble if session else None,
            link_trouble=session.link_trouble if session else None,
            coordinated=coordinated,
            changing_over=account.change_over and not coordinated,
        )

    def _present(self) -> dict[str, Present]:
        return {
            device: Present(self.sessions.introductions.network_of(device), session.peer)
            for device, session in self.sessions.connected.items()
            if session.peer
        }

    def _revoked(self) -> set[str]:
        return {account.id for account in self._registry.accounts() if account.revoked}

    def _permit_for(self, account: Account, now: float) -> bytes:
        key = self._registry.reader.key_of(account.id)
        return permits.issue(self._issuer, key, account.name, self._supply.publisher_key, now)

    def _announce(self) -> None:
        self.sessions.announce_catalog()

    async def administer(self, progress: Progress, action: str, arguments: dict[str, Any]) -> Any:
        """For the status page, and for commands whose user cannot open the state folder."""
        return await asyncio.to_thread(invites.administer, self.settings.state, action, arguments)

    def open_invites(self) -> list[OpenInvite]:
        with suppress(sqlite3.Error):  # The registry's own trouble says why.
            return self._registry.reader.open_invites(time())
        return []

    def _note_desertion(self) -> None:
        if self.sessions.connected:
            self._visited_at = monotonic()
        deserted = monotonic() > self._visited_at + DESERTED_SECONDS and any(
            not account.revoked for account in self._registry.accounts()
        )
        text = "no device is connected; if this origin has moved, give each --origin " + self.url
        self._troubles.set("devices", text if deserted else None)

    async def _cut_off(self, progress: Progress, device: str) -> None:
        self.routes.shut_out({device})
        self.sessions.introductions.revoke(self._registry.reader.revoked())

    async def _rescan(
        self, progress: Progress, force: bool, withdraw: bool = False, forget_editions: bool = False
    ) -> dict[str, object]:
        await self._supply.rescan(force, withdraw, forget_editions)
        return {
            "files": len(self.catalog.manifest.entries),
            "held": self._troubles.get("withdrawal") or self._troubles.get("upstream withdrawal"),
        }

    async def _publish(self) -> None:
        await self._reachable.wait()  # An origin that cannot listen says so before a long scan.
        await self._supply.run()

    async def _keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_SECONDS)
            await self._save()
            self._note_desertion()
            self.sessions.introductions.check_clock()
            self._troubles.set("clone", "; ".join(self.routes.clones.troubles(monotonic())) or None)
            # `revoke` tells us at once, unless it is interrupted after its write.
            with suppress(sqlite3.Error):
                if self.sessions.connected:
                    self.routes.shut_out(revoked := self._registry.reader.revoked())
                    self.sessions.introductions.revoke(revoked)

    async def _save(self) -> None:
        """Losing this is harmless: a device says it all again when it connects."""
        unsaved = self._unsaved = self._unsaved | self.sessions.take_unsaved()
        if unsaved or self._troubles.get("registry"):
            with suppress(sqlite3.Error):
                await self._registry.write(lambda registry: registry.save(unsaved, time()))
                self._unsaved = {}
