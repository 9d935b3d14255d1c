"""Where an origin's catalog comes from: a listed source, a publication, upstreams, or several."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack, closing
from dataclasses import replace

from cachedaemon.host.tasks import running
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol.manifest import FIRST_EDGE_NUMBER
from cachedaemon_origin import keys
from cachedaemon_origin.catalog.ledger import Ledger, sole_publisher
from cachedaemon_origin.catalog.publisher import Publisher
from cachedaemon_origin.catalog.rescans import Rescans
from cachedaemon_origin.catalog.scanner import Scanner
from cachedaemon_origin.catalog.served import Catalog
from cachedaemon_origin.catalog.withdrawals import Withdrawals
from cachedaemon_origin.edges.follower import Follower, warn_if_published
from cachedaemon_origin.edges.joined import Joined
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
        self._joined: Joined | None = None
        self._counters = counters
        if source is not None and settings.publisher:
            self._follow(source, parse_publisher(settings.publisher), stack)
            return
        publisher, self.catalog = self._open_publisher(settings, stack)
        self.publisher_key = publisher.public_key
        withdrawals = Withdrawals(publisher.ledger, settings)
        if source is not None:
            accepts = Selection(settings.include, settings.exclude).accepts
            scanner = Scanner(source, publisher, accepts, settings.settle, withdrawals)
            self._upkeeps.append(Rescans(scanner, troubles, settings))
        if settings.upstreams:
            copies = self._open_upstreams(settings, publisher, self.catalog, stack)
            withdrawals.leave_out(len(copies.all()))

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
            if self._joined:
                await stack.enter_async_context(running(self._joined.run()))
            await (self.packing.run() if self.packing else asyncio.Future())

    async def rescan(self, force: bool, withdraw: bool, forget_editions: bool) -> None:
        for upkeep in self._upkeeps:
            await upkeep.rescan(force, withdraw)
            if not upkeep.scanned.is_set():
                return
        if self.packing:
            await self.packing.settle(forget_editions)

    def _follow(self, source: Source, key: bytes, stack: AsyncExitStack) -> None:
        def on_edition() -> None:
            (self._joined.note_published if self._joined else self._on_change)()

        follower = Follower(self._settings, source, key, self._troubles, on_edition)
        self._upkeeps.append(follower)
        self.publisher_key, self.catalog = key, follower.catalog
        if self._settings.upstreams:
            # A folder of its own, since `origin publish` may be using the edge's.
            settings = replace(self._settings, state=self._settings.state / "own")
            settings.state.mkdir(0o700, exist_ok=True)
            publisher, own = self._open_publisher(settings, stack)
            publisher.ledger.skip_numbers(FIRST_EDGE_NUMBER)
            self._open_upstreams(settings, publisher, own, stack)
            self.catalog = self._joined = Joined(self.catalog, own, publisher, self._on_change)

    def _open_upstreams(
        self, settings: OriginSettings, publisher: Publisher, own: Catalog, stack: AsyncExitStack
    ) -> Copies:
        assert self.packing
        copies = stack.enter_context(closing(Copies(settings, publisher)))
        accepts = Selection(settings.include, settings.exclude).accepts
        self.fetches = Fetches(settings, copies, own, accepts, self._counters, self._troubles)
        self._upkeeps.append(self.fetches)
        key = keys.signing_key(settings.state)
        self.streams = Streams(self.fetches, copies.arrivals, own, key, self.packing.has_earlier)
        return copies

    def _open_publisher(
        self, settings: OriginSettings, stack: AsyncExitStack
    ) -> tuple[Publisher, Catalog]:
        def serve_latest() -> None:
            before, catalog.edition = catalog.edition, publisher.edition
            if self._joined:
                self._joined.note_own()
            elif catalog.manifest is not before.manifest:
                self._on_change()
            if catalog.edition.items is not before.items:
                packing.stir()

        loop = asyncio.get_running_loop()
        stack.enter_context(sole_publisher(settings.state))
        key = keys.signing_key(settings.state)
        ledger = stack.enter_context(closing(Ledger(settings.state / "catalog.db")))
        store = Store(settings.state / "store", settings.store_size, ledger)
        # Editions change on the event loop, so that its code never sees two in one step.
        publisher = Publisher(ledger, key, lambda: loop.call_soon_threadsafe(serve_latest), store)
        packer = Packer(publisher, store, settings.kept_of_source, families_of(settings.upstreams))
        stack.callback(packer.close)
        packing = self.packing = Packing(packer, self._troubles)
        catalog = Catalog(publisher, ledger.hashes)
        catalog.edition, catalog.since = publisher.edition, publisher.since
        return publisher, catalog
