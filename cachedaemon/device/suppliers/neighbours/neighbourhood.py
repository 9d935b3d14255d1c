"""Sharing as a whole: where this device serves, its neighbours, and what the origin says."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from cachedaemon.device.stats import NeighbourStats, SharingStats
from cachedaemon.device.suppliers.block_hashes import BlockHashes
from cachedaemon.device.suppliers.neighbours.calls import Call, Calls
from cachedaemon.device.suppliers.neighbours.mdns import Mdns
from cachedaemon.device.suppliers.neighbours.server import Server
from cachedaemon.device.suppliers.neighbours.showing import held_by_site
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.address import Address
from cachedaemon.host.network.http_server import listening
from cachedaemon.host.network.subnets import bare_host
from cachedaemon.host.tasks import running
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import limits, messages
from cachedaemon.protocol.credentials import device_id
from cachedaemon.protocol.manifest import Manifest

log = logging.getLogger(__name__)

_CHORE_SECONDS = 2.0
_RENEW_SECONDS = 86400.0
# A device is ready without the neighbours that take longer than this to answer, or to call back.
_MEETING_SECONDS = 5.0


class Neighbourhood:
    def __init__(
        self, calls: Calls, server: Server, hashes: BlockHashes, uplink: Uplink, troubles: Troubles
    ) -> None:
        self.calls, self._server, self._hashes = calls, server, hashes
        self._trust, self._subnets, self._local = calls.trust, calls.subnets, server.local
        self._uplink, self._troubles = uplink, troubles
        self._named: set[str] = set()
        """The devices in the origin's last introduction."""
        self._asked_at, self._introduced, self._met = 0.0, False, False

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        server, subnets, loop = self._server, self._subnets, asyncio.get_running_loop()
        try:
            (*_, (host, *_)), *_ = await loop.getaddrinfo(subnets.address.host, None)
        except OSError as error:
            raise UserError(
                f"cannot share at {subnets.address}: {error.strerror}; give an address"
            ) from None
        address = Address(bare_host(str(host)), subnets.address.port)
        async with listening(
            server.application(), address, server.tls_context()
        ) as subnets.address:
            log.info("sharing with neighbours at %s", subnets.address)
            subnets.look()
            self._call_known()
            mdns = Mdns(device_id(self._trust.public), self.calls, self._troubles)
            try:
                async with running(
                    self.calls.run(), server.keep_telling(), self._do_chores(), mdns.run()
                ):
                    yield
            finally:
                self._trust.save()

    @property
    def ready(self) -> bool:
        """It has met the neighbours that the origin introduced, and they it."""
        self._met = self._met or (
            self._introduced
            and all(
                call.failure or (call.neighbour and device in self._server.clients)
                for device, call in self.calls.calls.items()
            )
        )
        return self._met or time.monotonic() > self._asked_at + _MEETING_SECONDS

    def ask_origin(self) -> None:
        """Call at each connection."""
        self._asked_at, self._introduced = time.monotonic(), False
        subnets = self._subnets
        hosts, networks = list(map(str, subnets.hosts)), list(map(str, subnets.networks))
        self._uplink.send(messages.Share(subnets.address.port, hosts, networks))

    def hear(self, message: messages.Introduction | messages.Revoked) -> None:
        if isinstance(message, messages.Revoked):
            self._trust.revoke(message.devices)
            self._shut_out()
        else:
            self._trust.renew(message.permit)
            self._introduced = True
            self._named = {each[0] for each in message.neighbours}
            self._shut_out()  # First, so that those who showed an outdated permit are called anew.
            for device, host, port in message.neighbours:
                self.calls.suggest(device, Address(host, port))

    async def settle(self) -> None:
        """After a fill: the site can use the new cells, even if the origin goes away now."""
        await self._hashes.complete()
        self._server.tell()
        self._trust.save()

    def stats(self, manifest: Manifest) -> SharingStats:
        rows = [
            NeighbourStats(
                device,
                call.name,
                str(call.address),
                _state_of(call),
                call.failure,
                device in self._server.clients,
                device in self._named,
            )
            for device, call in self.calls.calls.items()
        ]
        rows.sort(key=lambda row: (row.name, row.id))
        held = held_by_site(manifest, self._local, self.calls.asking)
        return SharingStats(str(self._subnets.address), rows, held)

    async def _do_chores(self) -> None:
        async with running(self._keep_hashes()):
            while True:
                await asyncio.sleep(_CHORE_SECONDS)
                moved = self._subnets.look()
                if moved:  # At boot, the network may come up after this device.
                    self._call_known()
                    self.calls.moved()
                old = time.monotonic() > self._asked_at + _RENEW_SECONDS
                if self._uplink.client and (old or moved):
                    self.ask_origin()
                self._shut_out()
                self._note_troubles()

    def _call_known(self) -> None:
        for device, address in self._trust.addresses.items():
            self.calls.suggest(device, address)

    async def _keep_hashes(self) -> None:
        done = None
        while True:
            await asyncio.sleep(_CHORE_SECONDS + len(self._local.cache.holdings) / 2000)
            client = await self._uplink.connected()
            if done != (done := (client, self._local.changes)):
                await self._hashes.complete()

    def _shut_out(self) -> None:
        self._server.shut_out()
        self.calls.shut_out()
        self._trust.save()

    def _note_troubles(self) -> None:
        spoiled = [f"{c.name} ({device})" for device, c in self.calls.calls.items() if c.shunned]
        text = f"wrong bytes came from {', '.join(spoiled)}; check it. It is not asked for an hour."
        self._troubles.set("neighbours", text if spoiled else None)
        unheard = (
            self._uplink.client and time.monotonic() > self._asked_at + limits.STRANGER_SECONDS
        )
        cause = "the origin is too old to introduce neighbours; upgrade it" if unheard else None
        if not self._uplink.client:
            cause = "sharing waits for the origin, which must vouch for this device"
        self._troubles.set("sharing", None if self._trust.permit else cause)


def _state_of(call: Call) -> str:
    if call.shunned:
        return "wrong"
    if not call.neighbour:
        return "away"
    return "slow" if call.neighbour.slow and not call.neighbour.beats_link else "connected"
