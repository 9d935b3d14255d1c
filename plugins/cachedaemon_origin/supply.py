"""Where an origin's catalog comes from: a listed source, a publication, upstreams, or several."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack, closing

from cachedaemon.host.tasks import running
from cachedaemon.host.troubles import Troubles
from cachedaemon_origin import keys
from cachedaemon_origin.catalog.ledger import Ledger, sole_publisher
from cachedaemon_origin.catalog.publisher import Publisher
from cachedaemon_origin.catalog.rescans import Rescans
from cachedaemon_origin.catalog.scanner import Scanner
from cachedaemon_origin.catalog.served import Catalog
from cachedaemon_origin.catalog.withdrawals import Withdrawals
from cachedaemon_origin.edges.follower import Follower, warn_if_published
from cachedaemon_origin.on_demand.copies import Copies
from cachedaemon_origin.on_demand.fetches import Fetches
from cachedaemon_origin.on_demand.streams import Streams
from cachedaemon_origin.packing.packer import Packer
from cachedaemon_origin.packing.store import Store
from cachedaemon_origin.packing.upkeep import Packing
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.settings import OriginSettings, parse_publisher
from cachedaemon_origin.source import Source
from cachedaemon_origin.stats import Counters
from cachedaemon_origin.upstreams import families_of


class Supply:
    catalog: Catalog
    publisher_key: bytes

    def __init__(
        self,
        settings: OriginSettings,
        source: Source | None,
        stack: AsyncExitStack,
        counters: Counters,
        troubles: Troubles,
        on_change: Callable[[], None],
    ) -> None:
        self._settings, self._source = settings, source
        self._troubles, self._on_change = troubles, on_change
        self.fetches: Fetches | None = None
        self.streams: Streams | None = None
        self.packing: Packing | None = None
        self._upkeeps: list[Rescans | Follower | Fetches] = []
        accepts = Selection(settings.include, settings.exclude).accepts
        if source is not None and settings.publisher:
            self.publisher_key = key = parse_publisher(settings.publisher)
            self._upkeeps.append(follower := Follower(settings, source, key, troubles, on_change))
            self.catalog = follower.catalog
            return
        publisher = self._open_publisher(stack)
        withdrawals = Withdrawals(publisher.ledger, settings)
        if source is not None:
            scanner = Scanner(source, publisher, accepts, settings.settle, withdrawals)
            self._upkeeps.append(Rescans(scanner, troubles, settings))
        if settings.upstreams:
            copies = Copies(settings, publisher)
            withdrawals.leave_out(len(copies.all()))
            stack.callback(copies.close)
            self.fetches = Fetches(settings, copies, self.catalog, accepts, counters, troubles)
            self._upkeeps.append(self.fetches)
            assert self.packing
            self.streams = Streams(
                self.fetches,
                copies.arrivals,
                self.catalog,
                keys.signing_key(settings.state),
                self.packing.has_earlier,
            )

    def is_ready(self) -> bool:
        return self._upkeeps[-1].scanned.is_set()

    async def run(self) -> None:
        """A first manifest that lacked the listed files would make devices throw them away. So
        each part starts when the one before it has published."""
        async with AsyncExitStack() as stack:
            if self._source is not None and not self._settings.publisher:
                warning = warn_if_published(self._source, self._troubles)
                await stack.enter_async_context(running(warning))
            if self.streams:
                await stack.enter_async_context(running(self.streams.run()))
            for upkeep in self._upkeeps:
                await stack.enter_async_context(running(upkeep.run()))
                await upkeep.scanned.wait()
            await (self.packing.run() if self.packing else asyncio.Future())

    async def rescan(self, force: bool, withdraw: bool, forget_editions: bool) -> None:
        for upkeep in self._upkeeps:
            await upkeep.rescan(force, withdraw)
            if not upkeep.scanned.is_set():
                return
        if self.packing:
            await self.packing.settle(forget_editions)

    def _open_publisher(self, stack: AsyncExitStack) -> Publisher:
        def serve_latest() -> None:
            before, self.catalog.edition = self.catalog.edition, publisher.edition
            if self.catalog.manifest is not before.manifest:
                self._on_change()
            if self.catalog.edition.items is not before.items:
                packing.stir()

        settings, loop = self._settings, asyncio.get_running_loop()
        stack.enter_context(sole_publisher(settings.state))
        key = keys.signing_key(settings.state)
        self.publisher_key = key.public_key().public_bytes_raw()
        ledger = stack.enter_context(closing(Ledger(settings.state / "catalog.db")))
        store = Store(settings.state / "store", settings.store_size, ledger)
        # Editions change on the event loop, so that its code never sees two in one step.
        publisher = Publisher(ledger, key, lambda: loop.call_soon_threadsafe(serve_latest), store)
        packer = Packer(publisher, store, settings.kept_of_source, families_of(settings.upstreams))
        stack.callback(packer.close)
        packing = self.packing = Packing(packer, self._troubles)
        self.catalog = Catalog(publisher, ledger.hashes)
        self.catalog.edition = publisher.edition
        self.catalog.since = publisher.since
        return publisher
