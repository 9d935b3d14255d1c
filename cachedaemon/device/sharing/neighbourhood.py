"""Sharing as a whole: where this device serves, its neighbours, and what the origin says."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from ipaddress import ip_address, ip_interface, ip_network

from cachedaemon.device.receiving.nearby import Nearby
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.device.sharing.calls import Call, Calls
from cachedaemon.device.sharing.mdns import Mdns
from cachedaemon.device.sharing.server import Server
from cachedaemon.device.sharing.supply import Supply
from cachedaemon.device.sharing.trust import Trust
from cachedaemon.device.stats import Counters, NeighbourStats, SharingStats
from cachedaemon.device.uplink import Uplink
from cachedaemon.errors import UserError
from cachedaemon.host.address import Address
from cachedaemon.host.network.http_server import listening
from cachedaemon.host.network.subnets import Interface, bare_host, own_addresses
from cachedaemon.host.tasks import running
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import limits, messages
from cachedaemon.protocol.credentials import device_id

log = logging.getLogger(__name__)

_CHORE_SECONDS = 2.0
_RENEW_SECONDS = 86400.0
# A device is ready without the neighbours that take longer than this to answer, or to call back.
_MEETING_SECONDS = 5.0


class Neighbourhood:
    def __init__(
        self,
        settings: DeviceSettings,
        address: Address,
        trust: Trust,
        supply: Supply,
        nearby: Nearby,
        uplink: Uplink,
        counters: Counters,
        troubles: Troubles,
    ) -> None:
        self.address, self.supply = address, supply
        self.hosts: list[Interface] = []
        """The addresses at which it serves."""
        self._trust, self._nearby, self._uplink, self._troubles = trust, nearby, uplink, troubles
        self._networks = [ip_network(text) for text in settings.share_network]
        self.calls = Calls(trust, nearby, self._is_near)
        self._server = server = Server(trust, supply, settings.share_rate, counters)
        server.is_near, server.on_client = self._is_near, self._called
        server.transfers_of = self._transfers_of
        self._asked_at, self._introduced, self._met = 0.0, False, False

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        server, loop = self._server, asyncio.get_running_loop()
        try:
            (*_, (host, *_)), *_ = await loop.getaddrinfo(self.address.host, None)
        except OSError as error:
            raise UserError(
                f"cannot share at {self.address}: {error.strerror}; give an address"
            ) from None
        self.address = Address(bare_host(str(host)), self.address.port)
        async with listening(
            server.application(), self.address, server.tls_context()
        ) as self.address:
            log.info("sharing with neighbours at %s", self.address)
            self.calls.port, self.hosts = self.address.port, self._own_hosts()
            self._call_known()
            own_id = device_id(self._trust.public)
            mdns = Mdns(own_id, self.calls, lambda: self.hosts, self._troubles)
            try:
                async with running(
                    self.calls.run(),
                    server.keep_telling(),
                    self._nearby.run(),
                    self._do_chores(),
                    mdns.run(),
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
        hosts, networks = list(map(str, self.hosts)), list(map(str, self._networks))
        self._uplink.send(messages.Share(self.address.port, hosts, networks))

    def hear(self, message: messages.Introduction | messages.Revoked) -> None:
        if isinstance(message, messages.Revoked):
            self._trust.revoke(message.devices)
        else:
            self._trust.renew(message.permit)
            self._introduced = True
            for device, host, port in message.neighbours:
                self.calls.suggest(device, Address(host, port))
        self._shut_out()

    async def settle(self) -> None:
        """After a fill: the site can use the new cells, even if the origin goes away now."""
        await self.supply.complete_hashes()
        self._server.tell()
        self._trust.save()

    def stats(self) -> SharingStats:
        rows = [
            NeighbourStats(
                device,
                call.name,
                str(call.address),
                _state_of(call),
                call.failure,
                device in self._server.clients,
            )
            for device, call in self.calls.calls.items()
        ]
        rows.sort(key=lambda row: (row.name, row.id))
        return SharingStats(
            str(self.address), rows, self.supply.held_with([*self._nearby.asking.neighbours])
        )

    async def _do_chores(self) -> None:
        async with running(self._keep_hashes()):
            while True:
                await asyncio.sleep(_CHORE_SECONDS)
                before, self.hosts = self.hosts, self._own_hosts()
                if before != self.hosts:  # At boot, the network may come up after this device.
                    self._call_known()
                old = time.monotonic() > self._asked_at + _RENEW_SECONDS
                if self._uplink.client and (old or before != self.hosts):
                    self.ask_origin()
                self._shut_out()
                self._note_troubles()

    def _call_known(self) -> None:
        for device, address in self._trust.addresses.items():
            self.calls.suggest(device, address)

    async def _keep_hashes(self) -> None:
        done = None
        while True:
            await asyncio.sleep(_CHORE_SECONDS + len(self.supply.cache.holdings) / 2000)
            client = await self._uplink.connected()
            if done != (done := (client, self.supply.changes)):
                await self.supply.complete_hashes()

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

    def _called(self, device: str, address: Address) -> None:
        self.calls.hang_up(device, address)
        self.calls.suggest(device, address)

    def _transfers_of(self, device: str) -> set[int]:
        call = self.calls.calls.get(device)
        return set(call.neighbour.stages) if call and call.neighbour else set()

    def _own_hosts(self) -> list[Interface]:
        host = self.address.host
        usable = [own for _, own in own_addresses() if not (own.version == 6 and own.is_link_local)]
        if host in ("0.0.0.0", "::"):
            usable = [own for own in usable if own.version == ip_address(host).version]
            # Loopback is a neighbourhood only on a machine that has no other.
            return ([own for own in usable if not own.ip.is_loopback] or usable)[
                : limits.MAX_NETWORKS
            ]
        found = ip_address(host)
        return [ip_interface((found, o.network.prefixlen)) for o in usable if found in o.network][
            :1
        ]

    def _is_near(self, host: str) -> bool:
        try:
            address = ip_address(host)
        except ValueError:
            return False
        return any(
            address in net for net in (*(own.network for own in self.hosts), *self._networks)
        )


def _state_of(call: Call) -> str:
    if call.shunned:
        return "wrong"
    return "away" if not call.neighbour else "slow" if call.neighbour.slow else "connected"
