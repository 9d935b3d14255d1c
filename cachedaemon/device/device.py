"""The parts of a device, and how they are joined."""

import asyncio
import logging
import tempfile
import time
from contextlib import AsyncExitStack, closing

import numpy as np

from cachedaemon import kernels
from cachedaemon.cells.seeds import Slot
from cachedaemon.device.connection import Connection
from cachedaemon.device.downloads import Downloads
from cachedaemon.device.filling.filler import Filler
from cachedaemon.device.filling.from_output import OutputFill
from cachedaemon.device.filling.target_levels import TargetLevels
from cachedaemon.device.new_identity import own_name
from cachedaemon.device.on_demand import OnDemand
from cachedaemon.device.output.folder import Output
from cachedaemon.device.output.jobs import Jobs
from cachedaemon.device.output.room import Room
from cachedaemon.device.output.shortage import Shortage
from cachedaemon.device.output.streamer import Streamer
from cachedaemon.device.output.sync import Sync
from cachedaemon.device.output.trash import Trash
from cachedaemon.device.receiving.assembler import Assembler, Spool
from cachedaemon.device.receiving.block_wants import BlockWants
from cachedaemon.device.receiving.joint_fill import JointFill
from cachedaemon.device.receiving.link_watch import LinkWatch
from cachedaemon.device.receiving.nearby import Nearby
from cachedaemon.device.receiving.round_receiver import Receiver
from cachedaemon.device.receiving.staging import Staging
from cachedaemon.device.receiving.transfer import Unavailable
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.sharing.neighbourhood import Neighbourhood
from cachedaemon.device.sharing.supply import Supply
from cachedaemon.device.sharing.trust import Trust
from cachedaemon.device.slot import SlotTaker
from cachedaemon.device.stats import CacheStats, Counters, DeviceStats, DiskStats, TransferStats
from cachedaemon.device.store.cache import Cache
from cachedaemon.device.store.database import open_records
from cachedaemon.device.store.former_cache import FormerCache
from cachedaemon.device.store.hash_lists import HashLists
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.store.mount_guard import MountGuard
from cachedaemon.device.store.offered_dates import OfferedDates
from cachedaemon.device.store.packed_manifest import PackedManifest
from cachedaemon.device.store.unfinished import Unfinished
from cachedaemon.device.uplink import Uplink
from cachedaemon.device.viewing.viewers import Viewers
from cachedaemon.errors import UserError
from cachedaemon.host.admin.server import saved_counters
from cachedaemon.host.network.origin_client import clients_for
from cachedaemon.host.settings.patterns import Patterns
from cachedaemon.host.storage.identity import Identity
from cachedaemon.host.tasks import wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol.invite import Invite

log = logging.getLogger(__name__)

_SPOOL_MEMORY = 4 << 20
_TRANSFERS_SHOWN = 20


class Device:
    def __init__(
        self, settings: DeviceSettings, invites: list[Invite], stack: AsyncExitStack
    ) -> None:
        """The state folder must be claimed. `stack` closes what is opened here."""
        state = settings.state
        self.settings = settings
        self.gateway_url: str | None = None
        self.status_url: str | None = None
        self.restart_due = asyncio.Event()
        self.started_at = time.monotonic()
        self.counters = counters = saved_counters(state, Counters)
        self.troubles = troubles = Troubles()
        self.downloads = Downloads(state, troubles)
        self.uplink = uplink = Uplink()
        identity = Identity(state)
        bulk = settings.cache_dir / own_name(identity.id) if settings.cache_dir else state
        if settings.cache_dir and (
            trouble := MountGuard(settings.cache_dir, state, "cache").trouble()
        ):
            raise UserError(trouble)
        clients = clients_for(identity, invites, settings.origin)
        for client in clients:
            stack.push_async_callback(client.close)
        db, was_damaged = open_records(state)
        stack.callback(db.close)
        if was_damaged:
            log.warning("the database in %s was damaged, so the cache starts empty", state)

        self.catalog = catalog = ManifestCopy(state)
        self.on_demand = OnDemand(state, catalog, uplink)
        self.dates = OfferedDates(db, catalog)
        self.cache = cache = stack.enter_context(closing(Cache(bulk / "cache", db, identity.seed)))
        former = FormerCache(cache, bulk / "cache", db, settings.cache_size)
        self.former = stack.enter_context(closing(former))
        slot = SlotTaker(cache, former, troubles)
        self.trash = Trash(
            settings.trash_dir or state / "trash", settings.trash_time, settings.reserve
        )
        private = (state, settings.cache_dir or state, self.trash.folder)
        hidden = settings.output / f".{own_name(identity.id)}"
        self.output = Output(settings.output, hidden, state, db, private)
        stack.callback(self.output.records.save)
        unfinished = Unfinished(bulk / "partial", hidden, settings.reserve, self.output.trouble)
        lists, nearby = HashLists(db), Nearby(identity.id, bool(settings.share))
        self.nearby = nearby
        self.staging = Staging(unfinished, cache, catalog, lists, nearby, uplink, counters)
        self.room = room = Room(settings, self.trash, self.staging, self.output, counters)
        self.staging.make_room = room.make
        self.synced = synced = Patterns(settings.sync)
        spool = stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_MEMORY, dir=str(bulk)))  # noqa: SIM115
        assembler = Assembler(self.staging, Spool(spool))
        joint = JointFill(uplink)
        receiver = Receiver(assembler, counters, joint)
        self.wants = wants = BlockWants(
            assembler, self.staging, cache, nearby, uplink, counters, troubles
        )
        shortage = Shortage(cache, self.staging, nearby, uplink, self.why_away)
        self.jobs = Jobs(
            catalog, self.staging, wants, self.output, room, shortage, synced, counters
        )
        self.streamer = Streamer(
            self.staging, wants, self.output, self.jobs, room, shortage, uplink
        )
        self.viewers = Viewers(self.streamer, catalog, self.on_demand, counters)
        self.sync = Sync(
            synced,
            catalog,
            uplink,
            self.jobs,
            self.output,
            self.trash,
            counters,
            troubles,
        )
        self.filler = Filler(
            settings,
            bulk / "cache",
            room,
            cache,
            former,
            slot,
            catalog,
            uplink,
            joint,
            nearby,
            TargetLevels(settings, cache, catalog, uplink, lambda: wants.link),
            OutputFill(cache, self.output, uplink, counters),
            lambda: wants.busy,
            counters,
            troubles,
        )
        self.neighbourhood: Neighbourhood | None = None
        if settings.share:
            supply = Supply(cache, self.output, self.staging, wants, lists, catalog)
            trust = Trust(state, identity.key)
            self.neighbourhood = Neighbourhood(
                settings, settings.share, trust, supply, nearby, uplink, counters, troubles
            )
            self.filler.on_filled = self.neighbourhood.settle
        self.connection = Connection(
            settings,
            clients,
            uplink,
            catalog,
            cache,
            slot,
            self.on_demand,
            self.neighbourhood,
            lambda: LinkWatch(settings, receiver, wants, joint, uplink, counters, troubles),
            troubles,
        )
        self.jobs.on_delivered = self.filler.offer
        catalog.on_change = self._catalog_changed
        cache.on_damage = self._cache_damaged

    async def manifest(self, patience: float) -> PackedManifest:
        """The catalog. A device that is just starting gets a moment to bring it up to date."""
        while self.uplink.client is None:
            starting = time.monotonic() < self.started_at + 3 and not self.troubles.get("origin")
            if self.catalog.manifest.version and not starting:
                break
            if self.uplink.seconds_away > min(patience, 10):
                raise UserError(self.why_away())
            await wait_for(self.uplink.changed.next(), 0.2)
        return self.catalog.manifest

    def why_away(self) -> str:
        return self.troubles.get("origin") or "the origin does not answer; is it running?"

    def mean_level(self) -> float:
        manifest = self.catalog.manifest
        weighted = float(self.cache.levels(manifest) @ manifest.sizes.astype(float))
        return weighted / max(1, int(manifest.sizes.sum()))

    def stats(self) -> DeviceStats:
        manifest, link = self.catalog.manifest, self.wants.link
        transfers = sorted(self.staging.transfers.values(), key=lambda t: -t.content.size)
        return DeviceStats(
            ready=link is not None and (not self.neighbourhood or self.neighbourhood.ready),
            name=self.connection.name,
            origin=self.connection.url,
            connected=self.uplink.client is not None,
            link=link.value if link else "none",
            gateway=self.gateway_url,
            status_page=self.status_url,
            kernels=kernels.NAME,
            catalog_files=len(manifest.entries),
            catalog_bytes=manifest.total_bytes,
            cache=CacheStats(
                limit=self.settings.cache_size,
                bytes=self.cache.bytes,
                target_bytes=self.filler.targets.bytes,
                level=self.mean_level(),
                files=len(self.cache.holdings),
                coordinated=Slot.of(self.cache.seed) is not None,
                filling=self.filler.filling,
                budget_left=self.filler.budget.left,
                next_window=self.settings.off_peak.next_open(time.time() // 60 * 60),
            ),
            sharing=self.neighbourhood.stats() if self.neighbourhood else None,
            disk=DiskStats(
                kept=self.output.records.bytes - self.output.records.gateway_bytes,
                trash=self.trash.bytes,
                unfinished=self.staging.unfinished.bytes,
                gateway=self.output.records.gateway_bytes,
                cache=self.cache.bytes + self.former.size,
            ),
            transfers=[
                TransferStats(transfer.label, transfer.content.size, transfer.bytes_arrived)
                for transfer in transfers[:_TRANSFERS_SHOWN]
            ],
            downloads=self.downloads.stats(),
            sync=self.sync.state,
            viewers=self.viewers.stats(),
            counters=self.counters,
            troubles=self.troubles.all(),
        )

    def _catalog_changed(self, before: PackedManifest) -> None:
        contents = self.catalog.manifest.contents
        for number, transfer in self.staging.transfers.items():
            if contents.get(number) != transfer.content and transfer.blocks_left:
                transfer.fail(Unavailable())
        # Content that we hold may have come back under a new number.
        added = (
            contents[n]
            for n in np.setdiff1d(self.catalog.manifest.numbers, before.numbers, True).data
        )
        self.uplink.register({c.number: level for c in added if (level := self.cache.level(c.id))})
        self.staging.sweep()
        self.filler.reconsider()

    def _cache_damaged(self, content: bytes) -> None:
        level = self.cache.level(content)
        self.counters.rotten_cells += 1
        log.warning("a cached file (%s) is damaged; the next fill repairs it", content.hex()[:12])
        numbers = (c.number for c in self.catalog.manifest.contents.values() if c.id == content)
        self.uplink.register(dict.fromkeys(numbers, level))
        self.filler.reconsider()
