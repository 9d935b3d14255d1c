"""Finding an origin on the local network by its key, over IPv4. What is found is only a hint: the
key is checked as ever, before anything is sent."""

import asyncio
import logging

from cachedaemon.host.address import Address
from cachedaemon.host.network.subnets import own_addresses

log = logging.getLogger(__name__)

_SERVICE = "_cd-origin._tcp.local."
_LOOK_SECONDS, _ANSWER_MS = 5.0, 1500


async def advertise(pin: bytes, listening: Address) -> None:
    """For ever, on the private networks that it listens on."""

    def hosts() -> list[str]:
        return [host for host in _local_hosts() if listening.host in (host, "0.0.0.0", "::")]

    while True:
        await asyncio.sleep(_LOOK_SECONDS)
        if not (before := hosts()):
            continue
        from zeroconf.asyncio import AsyncServiceInfo, AsyncZeroconf

        server = f"{pin[:8].hex()}.local."
        own = AsyncServiceInfo(
            _SERVICE, _name(pin), port=listening.port, server=server, parsed_addresses=before
        )
        try:
            async with AsyncZeroconf(interfaces=before) as mdns:
                await (await mdns.async_register_service(own, cooperating_responders=True))
                while hosts() == before:
                    await asyncio.sleep(_LOOK_SECONDS)
        except Exception as error:  # zeroconf raises many kinds.
            log.debug("cannot use mDNS: %r", error)


async def look_up(pin: bytes) -> list[str]:
    if hosts := _local_hosts():
        from zeroconf.asyncio import AsyncServiceInfo, AsyncZeroconf

        info = AsyncServiceInfo(_SERVICE, _name(pin))
        try:
            async with AsyncZeroconf(interfaces=hosts) as mdns:
                await info.async_request(mdns.zeroconf, _ANSWER_MS)
        except Exception as error:
            log.debug("cannot use mDNS: %r", error)
        return [f"https://{Address(host, info.port or 0)}" for host in info.parsed_addresses()]
    return []


def _name(pin: bytes) -> str:
    return f"{pin[:8].hex()}.{_SERVICE}"


def _local_hosts() -> list[str]:
    ips = (interface.ip for _, interface in own_addresses())
    return [str(ip) for ip in ips if ip.version == 4 and ip.is_private and not ip.is_loopback]
