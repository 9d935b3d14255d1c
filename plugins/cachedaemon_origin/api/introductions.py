"""Introducing the sharing devices of one local network to each other, and giving each its permit.

Only the newcomer is told: it calls on the others, and they call back. All are told again when the
clock is set, since permits that were dated by two clocks look expired to each other.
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
from cachedaemon.protocol.limits import MAX_ADDRESSES, MAX_NEIGHBOURS
from cachedaemon_origin.access.registry import Account

# A smaller step of the clock does no harm to permits that last for weeks.
_CLOCK_STEP_SECONDS = 3600.0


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

    def reaches(self, other: "Sharer") -> list[str]:
        """The addresses at which `other` may be its neighbour, the likeliest first.

        Behind two routers, one subnet is two. An address that both have is that of a container
        bridge on each machine, unless they run on the same one.
        """
        subnets = [host.network for host in self.hosts if self.router == other.router]
        own = {host.ip for host in self.hosts}
        near = [h.ip for h in other.hosts if any(h.ip in net for net in subnets + self.networks)]
        shared = [ip for ip in near if ip in own and self.port != other.port]
        return [str(ip) for ip in (*(ip for ip in near if ip not in own), *shared)]


class Introductions:
    def __init__(
        self, permit_for: Callable[[Account, float], bytes], revoked: Callable[[], set[str]]
    ) -> None:
        self._permit_for, self._revoked = permit_for, revoked
        self._sharers: dict[str, Sharer] = {}
        self._accounts: dict[str, Account] = {}
        self._clock_offset = time.time() - time.monotonic()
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
        self.check_clock()
        self._sharers[account.id], self._accounts[account.id] = sharer, account
        channel.send(messages.Revoked(sorted(self._revoked())))
        self._introduce(account.id)

    def check_clock(self) -> None:
        """Gives every device a new permit if the clock has been set."""
        offset = time.time() - time.monotonic()
        if abs(offset - self._clock_offset) > _CLOCK_STEP_SECONDS:
            self._clock_offset = offset
            for device in self._sharers:
                self._introduce(device)

    def _introduce(self, device: str) -> None:
        sharer = self._sharers[device]
        likeliest: list[tuple[str, str, int]] = []
        spare: list[tuple[str, str, int]] = []
        for name, other in reversed(self._sharers.items()):
            if name != device:
                found = [(name, host, other.port) for host in sharer.reaches(other)]
                likeliest += found[:1]
                spare += found[1:MAX_ADDRESSES]
        # A device tries first what it hears last, and release 0.2.0 tries nothing else.
        spare = spare[: max(0, MAX_NEIGHBOURS - len(likeliest))]
        neighbours = [*reversed(spare), *likeliest[:MAX_NEIGHBOURS]]
        permit = self._permit_for(self._accounts[device], time.time())
        sharer.channel.send(messages.Introduction(permit, neighbours))

    def network_of(self, device: str) -> str | None:
        sharer = self._sharers.get(device)
        return sharer.network if sharer else None

    def leave(self, device: str, channel: Channel) -> None:
        if (sharer := self._sharers.get(device)) and sharer.channel is channel:
            del self._sharers[device], self._accounts[device]

    def revoke(self, devices: Iterable[str]) -> None:
        if news := sorted(set(devices) - self._told):
            self._told.update(news)
            for sharer in self._sharers.values():
                sharer.channel.send(messages.Revoked(news))
