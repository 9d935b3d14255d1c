"""The parts of a device, and how they are joined. Each is given only the parts that it uses."""

import asyncio
import logging
import tempfile
import time
from collections.abc import Coroutine
from contextlib import AsyncExitStack, closing
from pathlib import Path
from typing import Any

from sqlite_utils import Database

from cachedaemon import kernels
from cachedaemon.cells.seeds import Slot
from cachedaemon.device.bulletin import Bulletin
from cachedaemon.device.connection import Connection
from cachedaemon.device.contents.cache import Cache
from cachedaemon.device.contents.former_cache import FormerCache
from cachedaemon.device.contents.hash_lists import HashLists
from cachedaemon.device.contents.local_bytes import LocalBytes
from cachedaemon.device.contents.pipeline import Pipeline
from cachedaemon.device.contents.staging import Staging
from cachedaemon.device.contents.unfinished import Unfinished
from cachedaemon.device.files.arrival import Means
from cachedaemon.device.files.arriving import Arriving
from cachedaemon.device.files.commands import FileCommands
from cachedaemon.device.files.downloads import Downloads
from cachedaemon.device.files.fetching import Fetching
from cachedaemon.device.files.folder import Output
from cachedaemon.device.files.jobs import Jobs
from cachedaemon.device.files.offered_dates import OfferedDates
from cachedaemon.device.files.on_demand import OnDemand
from cachedaemon.device.files.packed.costs import Costs
from cachedaemon.device.files.packed.coverage import Coverage
from cachedaemon.device.files.packed.parts import Parts
from cachedaemon.device.files.packed.savings import Savings
from cachedaemon.device.files.room import Room, Spare
from cachedaemon.device.files.shortage import Shortage
from cachedaemon.device.files.streamer import Streamer
from cachedaemon.device.files.sync import Sync
from cachedaemon.device.files.tiny_bodies import TinyBodies
from cachedaemon.device.files.trash import Trash
from cachedaemon.device.filling.commands import CacheCommands
from cachedaemon.device.filling.filler import Filler
from cachedaemon.device.filling.growing import Growing
from cachedaemon.device.filling.lowering import Lowering
from cachedaemon.device.filling.nightly_budget import NightlyBudget
from cachedaemon.device.filling.slot import SlotTaker
from cachedaemon.device.filling.steps import FillSteps
from cachedaemon.device.filling.target_levels import TargetLevels
from cachedaemon.device.filling.window import Window
from cachedaemon.device.new_identity import own_name
from cachedaemon.device.pauses import Pauses
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.stats import CacheStats, Counters, DeviceStats, DiskStats, TransferStats
from cachedaemon.device.store.database import open_records
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.store.mount_guard import MountGuard
from cachedaemon.device.suppliers.block_hashes import BlockHashes
from cachedaemon.device.suppliers.https import Https
from cachedaemon.device.suppliers.neighbours.calls import Calls
from cachedaemon.device.suppliers.neighbours.neighbourhood import Neighbourhood
from cachedaemon.device.suppliers.neighbours.server import Server
from cachedaemon.device.suppliers.neighbours.subnets import Subnets
from cachedaemon.device.suppliers.neighbours.trust import Trust
from cachedaemon.device.suppliers.own_disk import OwnDisk
from cachedaemon.device.suppliers.rounds.canceller import DiskCells
from cachedaemon.device.suppliers.rounds.link_watch import LinkWatch
from cachedaemon.device.suppliers.rounds.listener import Listener
from cachedaemon.device.suppliers.rounds.receiver import Receiver
from cachedaemon.device.suppliers.rounds.supplier import Rounds
from cachedaemon.device.uplink import Uplink
from cachedaemon.device.viewing.viewers import Viewers
from cachedaemon.device.waiting import PackingWait
from cachedaemon.errors import UserError
from cachedaemon.host.admin.server import Handler, Progress, saved_counters
from cachedaemon.host.network.origin_client import clients_for
from cachedaemon.host.settings.patterns import Patterns
from cachedaemon.host.storage.identity import Identity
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
        self.settings = settings
        self.gateway_url: str | None = None
        self.status_url: str | None = None
        self.restart_due = asyncio.Event()
        self.counters, self.troubles = saved_counters(settings.state, Counters), Troubles()
        self.uplink, self.catalog = Uplink(self.troubles), ManifestCopy(settings.state)
        self._pauses = Pauses(settings.state, self.troubles)
        self._packing = PackingWait(self.catalog, self.uplink)
        identity, bulk = Identity(settings.state), settings.state
        if settings.cache_dir:
            if trouble := MountGuard(settings.cache_dir, settings.state, "cache").trouble():
                raise UserError(trouble)
            bulk = settings.cache_dir / own_name(identity.id)
        clients = clients_for(identity, invites, settings.origin)
        for client in clients:
            stack.push_async_callback(client.close)
        db, was_damaged = open_records(settings.state)
        stack.callback(db.close)
        if was_damaged:
            log.warning("the database in %s was damaged, so the cache starts empty", settings.state)

        self._open_stores(identity, bulk, db, stack)
        self._join_suppliers(identity)
        self._join_filling()
        self._join_files(db, stack)
        self.connection = Connection(
            settings,
            clients,
            self.uplink,
            self.catalog,
            self.cache,
            self._slot,
            self.on_demand,
            self.neighbourhood,
            lambda: LinkWatch(settings, self._listener, self.wants, self.uplink, self.counters),
            self.troubles,
        )

    def _open_stores(
        self, identity: Identity, bulk: Path, db: Database, stack: AsyncExitStack
    ) -> None:
        settings, state = self.settings, self.settings.state
        self.cache = stack.enter_context(closing(Cache(bulk / "cache", db, identity.seed)))
        self.former = stack.enter_context(closing(FormerCache(self.cache, db, settings.cache_size)))
        lists = HashLists(db, durable=bool(settings.share))
        self.local = LocalBytes(self.cache, [self.former.cache], lists)
        trash = settings.trash_dir or state / "trash"
        self.trash = Trash(trash, settings.trash_time, settings.reserve)
        hidden = settings.output / f".{own_name(identity.id)}"
        private = (state, settings.cache_dir or state, trash)
        self.output = Output(settings.output, hidden, state, db, private)
        stack.callback(self.output.records.save)
        self._unfinished = Unfinished(
            bulk / "partial", hidden, settings.reserve, self.output.trouble
        )
        spool = stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_MEMORY, dir=str(bulk)))  # noqa: SIM115
        self._pipeline = Pipeline(self.cache, spool, self.counters)
        self.wants = self._pipeline.wants

    def _join_suppliers(self, identity: Identity) -> None:
        settings, wants, local, uplink = self.settings, self.wants, self.local, self.uplink
        catalog, counters, troubles = self.catalog, self.counters, self.troubles
        self._own_disk = OwnDisk(wants, local)
        self.rounds = rounds = Rounds(wants, uplink.send)
        self._https = Https(wants, uplink, settings.fill_rate, counters, troubles)
        calls = None
        if settings.share:
            subnets = Subnets(settings.share, settings.share_network)
            calls = Calls(Trust(settings.state, identity.key), subnets, wants, lambda: rounds.link)
        neighbours = [calls.asking] if calls else []
        wants.suppliers = [self._own_disk, *neighbours, rounds, self._https.queue]

        self._hashes = hashes = BlockHashes(local, catalog, uplink, calls.hashes if calls else None)
        self.staging = staging = Staging(self._unfinished, local, catalog, hashes.get, counters)
        local.places = [self.output, staging]
        known = DiskCells(self.cache, catalog, staging)
        receiver = Receiver(wants, rounds, known, uplink.send, counters)
        self._listener = Listener(
            rounds, receiver, uplink.send, settings.link_wait, counters, troubles
        )
        self.neighbourhood: Neighbourhood | None = None
        self._shortage: Shortage | None = None
        self._costs = Costs(local, calls.asking.held if calls else lambda content, block: 0)
        if calls:
            server = Server(calls, local, staging, wants, settings.share_rate, counters)
            self.neighbourhood = Neighbourhood(calls, server, hashes, uplink, troubles)
            self._shortage = Shortage(self._costs, catalog, staging, uplink, hashes.lacking)

    def _join_filling(self) -> None:
        settings, cache, former, catalog = self.settings, self.cache, self.former, self.catalog
        uplink, counters, rounds = self.uplink, self.counters, self.rounds
        lowering = Lowering(cache, former, catalog, uplink, counters)
        spare = Spare("cache", cache.folder, lowering.disk_bytes, lowering.give_up)
        self.room = Room(settings, self.trash, self.staging, self.output, spare, counters)
        self._slot = SlotTaker(cache, former, self.troubles)
        aims = TargetLevels(
            settings, cache, catalog, uplink, self._slot, self._packing, lambda: rounds.link
        )
        growing = Growing(cache, self._pipeline, uplink, self.room.make_for_cache, counters)
        window = Window(settings.off_peak, self.wants, rounds, self._pauses)
        steps = FillSteps(settings, cache, former, growing, rounds, window)
        budget = NightlyBudget(settings.state, settings.fill_budget, counters)
        self.filler = Filler(
            self.local, former, aims, lowering, steps, budget, uplink, self.troubles
        )

    def _join_files(self, db: Database, stack: AsyncExitStack) -> None:
        catalog, output, room, uplink = self.catalog, self.output, self.room, self.uplink
        counters, shortage, synced = self.counters, self._shortage, Patterns(self.settings.sync)
        tiny = TinyBodies(output.records, counters)
        self.on_demand = OnDemand(self.settings.state, catalog, uplink, tiny)
        self.dates = stack.enter_context(closing(OfferedDates(self.settings.state, db, catalog)))
        self.downloads = Downloads(self.settings.state, self.troubles)
        self._coverage = Coverage(catalog, self.cache, self.staging)
        savings = Savings(counters, self.wants.tallies)
        parts = Parts(self.staging, self._pipeline, room, savings, self.filler.offer)
        fetching = Fetching(catalog, parts, self._costs, output, self._packing, uplink)
        jobs = Jobs(catalog, fetching, output, room, shortage, synced, self.filler.offer, counters)
        self.streamer = Streamer(self.local, fetching, output, jobs, room, shortage, uplink, tiny)
        site = self.neighbourhood
        is_about_to_come = site.calls.asking.is_about_to_fetch if site else lambda *slices: False
        means = Means(parts, self.streamer, uplink, is_about_to_come)
        self.arriving = Arriving(catalog, self._costs, means)
        self.viewers = Viewers(self.streamer, catalog, self.on_demand, counters)
        self.sync = Sync(
            synced,
            catalog,
            uplink,
            jobs,
            output,
            self.trash,
            self._pauses,
            counters,
            self.troubles,
            self.on_demand,
        )
        self.files = FileCommands(
            catalog,
            uplink,
            self.on_demand,
            self.downloads,
            jobs,
            self.sync,
            output,
            self._coverage,
            self.filler.pause,
        )

    def work(self) -> list[Coroutine[Any, Any, object]]:
        """What runs for as long as the device does."""
        return [
            self.connection.run(),
            Bulletin(self.uplink, self.counters, self.troubles).run(),
            self.catalog.keep_saved(),
            self._pipeline.run(),
            self._own_disk.run(),
            self._https.run(),
            self._hashes.run(),
            self.staging.flush(),
            self.filler.run(),
            self.filler.keep_delivered(),
            self.sync.run(),
            self.streamer.run(),
            self.arriving.run(),
            self.viewers.run(),
        ]

    def commands(self) -> dict[str, Handler]:
        async def restart(progress: Progress) -> None:
            self.restart_due.set()

        files, settle = self.files, self.neighbourhood.settle if self.neighbourhood else None
        cache = CacheCommands(
            self.filler, self.cache, self.catalog, self.uplink, self.counters, settle
        )
        handlers: list[Handler] = [files.get, files.get_later, files.steer, files.rm, files.ls]
        return {each.__name__: each for each in (*handlers, cache.fill, cache.verify, restart)}

    def stats(self) -> DeviceStats:
        manifest, link = self.catalog.manifest, self.rounds.link
        files = (transfer for transfer in self.staging.transfers.values() if not transfer.is_part)
        transfers = sorted(files, key=lambda transfer: -transfer.content.size)[:_TRANSFERS_SHOWN]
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
                level=self.cache.mean_level(manifest),
                files=len(self.cache.holdings),
                coordinated=Slot.of(self.cache.seed) is not None,
                filling=self.filler.filling,
                paused=self.filler.is_paused,
                budget_spent=self.filler.is_out_of_budget,
                budget_left=self.filler.budget.left,
                next_window=self.settings.off_peak.next_open(time.time() // 60 * 60),
            ),
            sharing=self.neighbourhood.stats(manifest) if self.neighbourhood else None,
            disk=DiskStats(
                kept=self.output.records.bytes - self.output.records.gateway_bytes,
                trash=self.trash.bytes,
                unfinished=self.staging.unfinished.bytes,
                gateway=self.output.records.gateway_bytes,
                cache=self.cache.bytes + self.former.size,
            ),
            transfers=[
                TransferStats(transfer.label, transfer.content.size, done)
                for transfer, done in zip(transfers, self._coverage.arrived(transfers), strict=True)
            ]
            + self.arriving.stats()[:_TRANSFERS_SHOWN],
            downloads=self.downloads.stats(),
            sync=self.sync.state,
            awaiting_packs=self._packing.waiting,
            viewers=self.viewers.stats(),
            savings=self.counters.savings(),
            counters=self.counters,
            troubles=self.troubles.all(),
        )
