"""Staying connected to an origin. Each connection starts by saying everything anew, so nothing
depends on what an earlier one achieved."""

import asyncio
import errno
import logging
import socket
from collections.abc import AsyncIterator, Callable, Sequence

from cachedaemon.coding.placement import SCHEME
from cachedaemon.device.cache import Cache
from cachedaemon.device.catalog import Catalog
from cachedaemon.device.listener import Listener
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import PeerError
from cachedaemon.host.channel import Channel
from cachedaemon.host.client import (
    NETWORK_ERRORS,
    OriginClient,
    Refused,
    network_cause,
    retry_delays,
)
from cachedaemon.host.failures import describe
from cachedaemon.host.tasks import running
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import messages
from cachedaemon.protocol.levels import Levels

log = logging.getLogger(__name__)

_WELCOME_SECONDS = 30
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)


class Connection:
    def __init__(
        self,
        settings: DeviceSettings,
        clients: Sequence[OriginClient],
        uplink: Uplink,
        catalog: Catalog,
        cache: Cache,
        new_listener: Callable[[], Listener],
        troubles: Troubles,
    ) -> None:
        self.name = settings.name or socket.gethostname()
        self.url = clients[0].edge.url
        self._refusing: set[OriginClient] = set()
        self._settings, self._clients, self._uplink = settings, clients, uplink
        self._catalog, self._cache = catalog, cache
        self._new_listener, self._troubles = new_listener, troubles

    @property
    def refused(self) -> bool:
        """No origin will have this device, so waiting for one is pointless."""
        return len(self._refusing) == len(self._clients)

    async def run(self) -> None:
        """Tries each origin in order of preference, for ever."""
        delays = retry_delays()
        while True:
            for client in self._clients:
                trouble = f"the origin at {client.edge.url} closed the connection"
                try:
                    await client.enrol("device", self.name)
                    async with client.channel("control") as channel:
                        await self._converse(client, channel)
                except Refused as refusal:
                    if not any(other.enrolled for other in self._clients):
                        raise
                    self._refusing.add(client)
                    trouble = str(refusal)
                except NETWORK_ERRORS as error:
                    trouble = (
                        f"cannot reach the origin at {client.edge.url}: {network_cause(error)}"
                    )
                    if type(error) is OSError and error.errno in _DISK_ERRORS:
                        trouble = f"cannot save the enrolment: {describe(error)}"
                if self._uplink.client:
                    self._uplink.detach()
                    delays = retry_delays()
                self._troubles.set("origin", trouble)
            await asyncio.sleep(next(delays))

    async def _converse(self, client: OriginClient, channel: Channel) -> None:
        incoming = channel.messages(messages.FROM_ORIGIN)
        async with asyncio.timeout(_WELCOME_SECONDS):
            welcome = await anext(incoming, None)
        if not isinstance(welcome, messages.Welcome):
            raise PeerError("it did not start with Welcome")
        listener, behind = self._new_listener(), asyncio.Event()
        async with running(self._take_part(client, channel, welcome, listener, behind)):
            await self._dispatch(incoming, listener, behind)

    async def _dispatch(
        self, incoming: AsyncIterator[object], listener: Listener, behind: asyncio.Event
    ) -> None:
        async for message in incoming:
            if isinstance(message, messages.Registered):
                self._uplink.acknowledge(message.serial)
            elif isinstance(message, messages.CatalogChanged):
                behind.set()
            else:
                listener.handle(message)

    async def _take_part(
        self,
        client: OriginClient,
        channel: Channel,
        welcome: messages.Welcome,
        listener: Listener,
        behind: asyncio.Event,
    ) -> None:
        self._note_staleness(client, welcome.catalog_version < self._catalog.manifest.version)
        if welcome.catalog_version > self._catalog.manifest.version:
            await self._catalog.update(client)
        contents = self._catalog.manifest.contents.values()
        levels = {c.number: level for c in contents if (level := self._cache.level(c.id))}
        seed = messages.to_word(self._cache.seed)
        hello = messages.Hello(SCHEME, seed, self._settings.cache_size, Levels.of(levels).pack())
        channel.send(hello)
        self._uplink.attach(client, channel)
        self.url = client.edge.url
        self._refusing.discard(client)
        self._troubles.set("origin", None)
        log.info("connected to %s", self.url)
        async with running(listener.run(welcome, channel.local_host)):
            while await behind.wait():
                behind.clear()
                before = self._catalog.manifest
                await self._catalog.update(client)
                if self._catalog.manifest is not before:
                    self._note_staleness(client, False)

    def _note_staleness(self, client: OriginClient, stale: bool) -> None:
        text = f"{client.edge.url} offers an older catalog than the one we have; ignoring it"
        self._troubles.set("catalog", text if stale else None)
