"""Introducing the sharing devices of one local network to each other, and giving each its permit.

Only the newcomer is told: it calls on the others, and they call back.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from ipaddress import (
    IPv4Interface,
    IPv4Network,
    IPv6Interface,
    IPv6Network,
    ip_interface,
    ip_network,
)

from cachedaemon.errors import PeerError
from cachedaemon.host.network.channel import Channel
from cachedaemon.host.network.subnets import bare_host
from cachedaemon.protocol import messages
from cachedaemon.protocol.limits import MAX_NEIGHBOURS
from cachedaemon_origin.access.registry import Account


@dataclass(frozen=True)
class Sharer:
    channel: Channel
    port: int
    hosts: list[IPv4Interface | IPv6Interface]
    networks: list[IPv4Network | IPv6Network]
    router: str | None
    """Where it seems to connect from, if that is not its own address."""

    @cached_property
    def network(self) -> str:
        """A name that it has in common with its neighbours."""
        subnets = sorted({*map(str, self.networks), *(str(h.network) for h in self.hosts[:1])})
        behind = f" behind {self.router}" if self.router and not self.networks else ""
        return ", ".join(subnets) + behind

    def reaches(self, other: "Sharer") -> str | None:
        """The address at which `other` is its neighbour. Behind two routers, one subnet is two."""
        subnets = [host.network for host in self.hosts if self.router == other.router]
        near = (h.ip for h in other.hosts if any(h.ip in net for net in subnets + self.networks))
        return next(map(str, near), None)


class Introductions:
    def __init__(
        self, permit_for: Callable[[Account, float], bytes], revoked: Callable[[], set[str]]
    ) -> None:
        self._permit_for, self._revoked = permit_for, revoked
        self._sharers: dict[str, Sharer] = {}
        self._told: set[str] = set()

    def join(self, account: Account, channel: Channel, share: messages.Share) -> None:
        try:
            hosts, networks = (
                list(map(ip_interface, share.hosts)),
                list(map(ip_network, share.networks)),
            )
        except ValueError as error:
            raise PeerError(f"it shares at no address: {error}") from None
        source = bare_host(channel.peer_host)
        router = None if source in (str(host.ip) for host in hosts) else source
        sharer = Sharer(channel, share.port, hosts, networks, router)
        self._sharers.pop(account.id, None)
        found = [
            (device, host, other.port)
            for device, other in reversed(self._sharers.items())
            if (host := sharer.reaches(other))
        ]
        self._sharers[account.id] = sharer
        channel.send(messages.Revoked(sorted(self._revoked())))
        permit = self._permit_for(account, time.time())
        channel.send(messages.Introduction(permit, found[:MAX_NEIGHBOURS]))

    def network_of(self, device: str) -> str | None:
        sharer = self._sharers.get(device)
        return sharer.network if sharer else None

    def leave(self, device: str, channel: Channel) -> None:
        if (sharer := self._sharers.get(device)) and sharer.channel is channel:
            del self._sharers[device]

    def revoke(self, devices: Iterable[str]) -> None:
        if news := sorted(set(devices) - self._told):
            self._told.update(news)
            for sharer in self._sharers.values():
                sharer.channel.send(messages.Revoked(news))
