"""Finding neighbours by multicast DNS, which needs no origin. What it finds is only a hint."""

import asyncio
import re

from cachedaemon.device.suppliers.neighbours.calls import Calls
from cachedaemon.host.address import Address
from cachedaemon.host.tasks import wait_for
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol.limits import MAX_NEIGHBOURS

SERVICE = "_cachedaemon._tcp.local."
_NAME = re.compile(rf"[0-9a-z]{{1,63}}\.{re.escape(SERVICE)}")
_LOOK_SECONDS, _RETRY_SECONDS = 1.0, 10.0
_MOST_NAMES = 4 * MAX_NEIGHBOURS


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
            # No probing: the name is a key's hash, so only our own last run can have used it.
            await (await mdns.async_register_service(own, cooperating_responders=True))
            self._troubles.set("mDNS", None)
            while hosts == self._outward_hosts():
                news.clear()
                await asyncio.gather(*map(look_up, names))
                await asyncio.sleep(_LOOK_SECONDS / 10)
                await wait_for(news, _LOOK_SECONDS)
