"""Staying connected to an origin. Each connection starts by saying everything anew, so nothing
depends on what an earlier one achieved."""

import asyncio
import errno
import logging
import random
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import suppress

from cachedaemon.cells.seeds import RANDOM, scheme_of, word_of
from cachedaemon.device.contents.cache import Cache
from cachedaemon.device.files.on_demand import OnDemand
from cachedaemon.device.filling.slot import SlotTaker
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.device.suppliers.neighbours.neighbourhood import Neighbourhood
from cachedaemon.device.suppliers.rounds.link_watch import LinkWatch
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import PeerError
from cachedaemon.host.failures import describe
from cachedaemon.host.network.channel import Channel
from cachedaemon.host.network.origin_client import (
    NETWORK_ERRORS,
    OriginClient,
    Refused,
    network_cause,
    retry_delays,
)
from cachedaemon.host.settings.patterns import Patterns
from cachedaemon.host.tasks import running
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import messages
from cachedaemon.protocol.levels import Levels

log = logging.getLogger(__name__)

RETURN_SECONDS = 30.0
"""How often a device looks whether an edge that it prefers is back."""
UNREADABLE_SECONDS = 4.0
_SHUNNED_SECONDS = 300
_WELCOME_SECONDS = 30
_REFUSED_SECONDS = 600
_STEADY_SECONDS = 60
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)


class _Leaving(Exception):
    pass


class Connection:
    def __init__(
        self,
        settings: DeviceSettings,
        clients: Sequence[OriginClient],
        uplink: Uplink,
        catalog: ManifestCopy,
        cache: Cache,
        slot: SlotTaker,
        on_demand: OnDemand,
        neighbourhood: Neighbourhood | None,
        new_link_watch: Callable[[], LinkWatch],
        troubles: Troubles,
    ) -> None:
        self.name = settings.name or clients[0].usual_name
        self.url = clients[0].url
        self._neighbourhood, self._on_demand = neighbourhood, on_demand
        self._refusing: set[OriginClient] = set()
        self._shunned_until: dict[OriginClient, float] = {}
        self._failures: dict[OriginClient, str] = {}
        self._unenrolled: dict[OriginClient, str | None] = dict.fromkeys(clients)
        self._settings, self._clients, self._uplink = settings, clients, uplink
        self._catalog, self._cache, self._slot = catalog, cache, slot
        self._new_link_watch, self._troubles = new_link_watch, troubles

    async def run(self) -> None:
        """Tries each origin in order of preference, for ever."""
        spares = self._clients if len(self._clients) > 1 else ()
        async with running(*map(self._enrol_early, spares)):
            delays = retry_delays()
            while True:
                for client in sorted(self._clients, key=self._is_shunned):
                    began = time.monotonic()
                    if await self._visit(client):
                        delays = retry_delays()
                        # From the top, unless it drops us so soon that the rest would get no turn.
                        if not self._failures or time.monotonic() > began + _STEADY_SECONDS:
                            break
                await asyncio.sleep(next(delays))

    async def _visit(self, client: OriginClient) -> bool:
        """Stays as long as it can. Says whether the device got to take part."""
        trouble: str | None = f"the origin at {client.url} closed the connection"
        try:
            await client.enrol("device", self.name)
            async with client.channel("control") as channel:
                await self._converse(client, channel)
        except _Leaving:
            trouble = None
        except Refused as refusal:
            self._refusing.add(client)
            self._uplink.refused = len(self._refusing) == len(self._clients)
            trouble = str(refusal)
            if self._uplink.refused and not any(other.enrolled for other in self._clients):
                raise Refused(self._all_failures(client, trouble)) from None
        except NETWORK_ERRORS as error:
            trouble = _cause(client, error)
        took_part = self._uplink.client is not None
        self._uplink.detach()
        if trouble:
            self._troubles.set("origin", self._all_failures(client, trouble))
        if not took_part:
            await client.look_elsewhere()
        return took_part

    def _all_failures(self, client: OriginClient, trouble: str) -> str:
        self._failures[client] = trouble
        return "; ".join(self._failures[each] for each in self._clients if each in self._failures)

    async def _enrol_early(self, client: OriginClient) -> None:
        """An invite may have expired by the time that its edge is needed."""
        await self._is_fit(client)  # This shows whether the edge has forgotten us.
        for delay in retry_delays():
            try:
                await client.enrol("device", self.name)
                break
            except Refused as refusal:
                self._note_spare(client, str(refusal))
                await asyncio.sleep(_REFUSED_SECONDS)
            except NETWORK_ERRORS as error:
                self._note_spare(client, _cause(client, error))
                await asyncio.sleep(delay)
        self._note_spare(client, None)

    def _note_spare(self, client: OriginClient, cause: str | None) -> None:
        self._unenrolled[client] = cause
        causes = "; ".join(filter(None, self._unenrolled.values()))
        self._troubles.set("edges", f"not enrolled at every edge: {causes}" if causes else None)

    async def _go_back(self, client: OriginClient) -> None:
        """Ends the visit once a preferred edge has answered twice running, and all is quiet.

        That edge is most likely the one whose link this device hears.
        """
        preferred = self._clients[: self._clients.index(client)]
        answered: set[OriginClient] = set()
        while preferred:
            await asyncio.sleep(RETURN_SECONDS * random.uniform(0.7, 1.3))
            before, answered = answered, {each for each in preferred if await self._is_fit(each)}
            if before & answered and self._uplink.seconds_idle > RETURN_SECONDS / 6:
                log.info("leaving %s, since a preferred edge is back", self.url)
                raise _Leaving

    async def _leave_if_unreadable(self, client: OriginClient) -> None:
        """An edge that has lost its bucket still answers, but another may have the files."""
        self._uplink.unreadable_seconds = 0
        while len(self._clients) > 1:
            await asyncio.sleep(UNREADABLE_SECONDS / 4)
            others = (each for each in self._clients if each is not client)
            if self._uplink.unreadable_seconds > UNREADABLE_SECONDS:
                if any([await self._is_fit(each) for each in others]):
                    log.warning("leaving %s, since it cannot read its files", client.url)
                    self._shunned_until[client] = time.monotonic() + _SHUNNED_SECONDS
                    raise _Leaving
                self._uplink.unreadable_seconds = 0

    def _is_shunned(self, client: OriginClient) -> bool:
        return time.monotonic() < self._shunned_until.get(client, 0)

    async def _is_fit(self, client: OriginClient) -> bool:
        """Only an edge that is ready and knows this device answers, with an empty list."""
        if client.enrolled and not self._is_shunned(client):
            with suppress(*NETWORK_ERRORS):
                await client.enrol("device", self.name)
                async with client.request(f"manifest?since={(1 << 63) - 1}"):
                    return True
        return False

    async def _converse(self, client: OriginClient, channel: Channel) -> None:
        incoming = channel.messages(messages.FROM_ORIGIN)
        async with asyncio.timeout(_WELCOME_SECONDS):
            welcome = await anext(incoming, None)
        if not isinstance(welcome, messages.Welcome):
            raise PeerError("it did not start with Welcome")
        link_watch, notices = self._new_link_watch(), asyncio.Queue[messages.CatalogChanged]()
        async with running(self._take_part(client, channel, welcome, link_watch, notices)):
            await self._dispatch(client, incoming, link_watch, notices)

    async def _dispatch(
        self,
        client: OriginClient,
        incoming: AsyncIterator[object],
        link_watch: LinkWatch,
        notices: asyncio.Queue[messages.CatalogChanged],
    ) -> None:
        async for message in incoming:
            self._uplink.heard_at = time.monotonic()
            if isinstance(message, messages.Registered):
                self._uplink.acknowledge(message.serial)
            elif isinstance(message, messages.CatalogChanged):
                notices.put_nowait(message)
            elif isinstance(message, messages.Addresses):
                client.reached(message.urls)
            elif isinstance(message, messages.Introduction | messages.Revoked):
                if self._neighbourhood:
                    self._neighbourhood.hear(message)
            else:
                link_watch.handle(message)

    async def _take_part(
        self,
        client: OriginClient,
        channel: Channel,
        welcome: messages.Welcome,
        link_watch: LinkWatch,
        notices: asyncio.Queue[messages.CatalogChanged],
    ) -> None:
        self._catalog.are_forms_served = welcome.knows_forms
        self._uplink.fetched_key = welcome.edge_key or client.edge.publisher
        await self._catalog.meet(welcome.edge_key)
        if welcome.catalog_version > self._catalog.manifest.version or self._catalog.has_gaps:
            await self._catalog.update(client)
        self._note_staleness(client, welcome.catalog_version)
        self._on_demand.adopt(welcome.upstreams or welcome.edge_upstreams, welcome.key_rules)
        folders, synced = self._on_demand.folders, Patterns(self._settings.sync)
        self._catalog.is_on_demand = bool(folders)
        self._catalog.lags = bool(folders) and not any(map(synced.may_fit_in, folders))
        self._slot.on_offer = welcome.deals and self._settings.cache_size > 0
        await self._slot.ask(client, filling=False)
        self._greet(client, channel, welcome)
        if self._neighbourhood:
            self._neighbourhood.ask_origin()
        self.url = client.url
        client.reached()
        self._refusing.discard(client)
        self._uplink.refused = False
        self._failures.clear()
        self._troubles.set("origin", None)
        log.info("connected to %s", self.url)
        async with running(
            link_watch.run(welcome, channel.local_host),
            self._go_back(client),
            self._leave_if_unreadable(client),
            self._renew(),
        ):
            offered, renumberings = welcome.catalog_version, self._catalog.renumberings
            was_behind = offered < self._catalog.manifest.version
            while True:
                heard = [await notices.get()]
                while not notices.empty():
                    heard.append(notices.get_nowait())
                offered = heard[-1].version
                await self._catalog.take(heard, client.edge.publisher)
                if offered > self._catalog.manifest.version:
                    await self._catalog.update(client)
                # An origin forgets the levels of contents that it does not have.
                if was_behind or renumberings != self._catalog.renumberings:
                    self._uplink.register(self._levels())
                    renumberings = self._catalog.renumberings
                    was_behind = offered < self._catalog.manifest.version and was_behind
                if not was_behind:  # We may be ahead of this message, but not of its sender.
                    self._troubles.set("catalog", None)

    def _greet(self, client: OriginClient, channel: Channel, welcome: messages.Welcome) -> None:
        """To an origin that does not know our shuffle, the cache looks empty."""
        scheme, word = scheme_of(self._cache.seed), messages.to_word(word_of(self._cache.seed))
        known = scheme <= welcome.scheme
        every = self._levels()
        held = (every.values > 0) & known
        levels = Levels(every.numbers[held], every.values[held])
        size = self._settings.cache_size
        stated = scheme if known else RANDOM
        hello = stated, word, size, levels.pack()
        channel.send(messages.Hello(*hello, knows_forms=True, can_lag=self._catalog.lags))
        self._uplink.attach(client, channel, known)
        text = f"{client.url} is too old to use a coordinated cache; upgrade it"
        self._troubles.set("scheme", None if known else text)

    async def _renew(self) -> None:
        await self._uplink.renewal.wait()
        raise _Leaving

    def _levels(self) -> Levels:
        manifest = self._catalog.manifest
        return Levels(manifest.numbers, self._cache.levels(manifest))

    def _note_staleness(self, client: OriginClient, offered: int) -> None:
        text = f"{client.url} offers an older catalog than the one we have; ignoring it"
        self._troubles.set("catalog", text if offered < self._catalog.manifest.version else None)


def _cause(client: OriginClient, error: BaseException) -> str:
    if type(error) is OSError and error.errno in _DISK_ERRORS:
        return f"cannot save the enrolment: {describe(error)}"
    return f"cannot reach the origin at {client.url}: {network_cause(error)}"
