"""Finding neighbours by multicast DNS, which needs no origin. What it finds is only a hint."""

import asyncio
import re
import socket
from ipaddress import ip_address
from typing import Any, cast

from cachedaemon.device.suppliers.neighbours.calls import Calls
from cachedaemon.host.address import Address
from cachedaemon.host.network.subnets import bare_host, own_addresses
from cachedaemon.host.tasks import running, wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol.limits import MAX_NEIGHBOURS

SERVICE = "_cachedaemon._tcp.local."
_NAME = re.compile(rf"[0-9a-z]{{1,63}}\.{re.escape(SERVICE)}")
_LOOK_SECONDS, _RETRY_SECONDS = 1.0, 10.0
_MOST_NAMES = 4 * MAX_NEIGHBOURS


class _OneInterface(asyncio.DatagramProtocol):
    """Keeps from a responder what plainly came by another interface, since its socket hears all."""

    def __init__(self, responder: asyncio.BaseProtocol, hosts: list[str]) -> None:
        self._responder = cast(asyncio.DatagramProtocol, responder)
        named = own_addresses()
        names = {name for name, own in named if str(own.ip) in hosts}
        self._here = [own.network for name, own in named if name in names]
        self._elsewhere = [own.network for name, own in named if name not in names]
        self._indexes = {index for index, name in socket.if_nameindex() if name in names}

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        source = ip_address(bare_host(addr[0]))
        if source.version == 6 and source.is_link_local:
            is_ours = addr[3] in self._indexes
        else:
            is_here = any(source in network for network in self._here)
            is_ours = is_here or not any(source in network for network in self._elsewhere)
        if is_ours:
            self._responder.datagram_received(data, addr)


class Mdns:
    def __init__(self, device: str, calls: Calls, troubles: Troubles) -> None:
        self._device, self._calls, self._troubles = device, calls, troubles

    async def run(self) -> None:
        """Starts afresh whenever this machine's addresses change."""
        while True:
            try:
                if hosts := self._outward_hosts():
                    await self._take_part(hosts)
                else:
                    self._troubles.set("mDNS", None)
                    await asyncio.sleep(_LOOK_SECONDS)
            except Exception as error:  # zeroconf raises many kinds, and sharing works without it.
                cause = str(error) or type(error).__name__
                text = f"cannot use mDNS ({cause}), so only the origin can find new neighbours"
                self._troubles.set("mDNS", text)
                await asyncio.sleep(_RETRY_SECONDS)

    def _outward_hosts(self) -> list[str]:
        return [str(host.ip) for host in self._calls.subnets.hosts if not host.ip.is_loopback]

    async def _take_part(self, hosts: list[str]) -> None:
        """Each interface has a responder of its own, which names only its addresses (RFC 6762,
        section 6.2). On another network they would be dead, or some other machine's."""
        names = {str(own.ip): name for name, own in own_addresses()}
        interfaces: dict[str, list[str]] = {}
        for host in hosts:
            interfaces.setdefault(names.get(host, host), []).append(host)
        async with running(*map(self._respond_at, interfaces.values())):
            while hosts == self._outward_hosts():
                await asyncio.sleep(_LOOK_SECONDS)
                self._troubles.set("mDNS", None)

    async def _respond_at(self, hosts: list[str]) -> None:
        # Here, so that a device that does not share spends no time or memory on it.
        from zeroconf import IPVersion, ServiceStateChange
        from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

        names: dict[str, None] = {}
        news = asyncio.Event()

        def note(name: str, state_change: ServiceStateChange, **_: object) -> None:
            names.pop(name, None)
            if state_change is not ServiceStateChange.Removed and _NAME.fullmatch(name):
                names[name] = None
                news.set()
                if len(names) > _MOST_NAMES:
                    del names[next(iter(names))]

        async def look_up(name: str) -> None:
            info, device = AsyncServiceInfo(SERVICE, name), name.partition(".")[0]
            if self._calls.seeks(device) and await info.async_request(mdns.zeroconf, 1000):
                found = [Address(host, info.port or 0) for host in info.parsed_addresses()]
                self._calls.sighted(device, found)

        own = AsyncServiceInfo(
            SERVICE,
            f"{self._device}.{SERVICE}",
            port=self._calls.subnets.address.port,
            server=f"{self._device}.local.",
            parsed_addresses=hosts,
        )
        version = IPVersion.V6Only if ":" in hosts[0] else IPVersion.V4Only
        async with (
            AsyncZeroconf(interfaces=hosts, ip_version=version) as mdns,
            AsyncServiceBrowser(mdns.zeroconf, SERVICE, handlers=[note]),
        ):
            await mdns.zeroconf.async_wait_for_start()
            for reader in mdns.zeroconf.engine.readers:
                transport = reader.transport
                transport.set_protocol(_OneInterface(transport.get_protocol(), hosts))
            # No probing: the name is a key's hash, so only our own last run can have used it.
            await (await mdns.async_register_service(own, cooperating_responders=True))
            while True:
                news.clear()
                await asyncio.gather(*map(look_up, names))
                await asyncio.sleep(_LOOK_SECONDS / 10)
                await wait_for(news, _LOOK_SECONDS)
