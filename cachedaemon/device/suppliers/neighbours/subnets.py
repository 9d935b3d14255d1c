"""Where this device serves its neighbours, and which addresses count as near."""

from collections.abc import Iterable
from ipaddress import ip_address, ip_interface, ip_network

from cachedaemon.host.address import Address
from cachedaemon.host.network.subnets import Interface, own_addresses
from cachedaemon.protocol import limits

# What container and virtual machine tools call their bridges. Many machines have the same address
# on one, so these come last. The first address also names the device's network at the origin.
_INNER_BRIDGES = ("docker", "br-", "podman", "cni", "virbr", "lxcbr", "lxdbr", "incusbr")


class Subnets:
    def __init__(self, address: Address, networks: Iterable[str]) -> None:
        self.address = address
        self.hosts: list[Interface] = []
        """The addresses at which it serves."""
        self.networks = [ip_network(text) for text in networks]
        """Those that the operator counts as near too."""

    def look(self) -> bool:
        """Says whether this machine's addresses have changed."""
        before, self.hosts = self.hosts, self._own_hosts()
        return before != self.hosts

    def is_near(self, host: str) -> bool:
        try:
            address = ip_address(host)
        except ValueError:
            return False
        return any(address in net for net in (*(own.network for own in self.hosts), *self.networks))

    def is_own(self, address: Address) -> bool:
        return address.port == self.address.port and any(
            address.host == str(own.ip) for own in self.hosts
        )

    def _own_hosts(self) -> list[Interface]:
        host = ip_address(self.address.host)
        named = sorted(own_addresses(), key=lambda each: each[0].startswith(_INNER_BRIDGES))
        usable = [own for _, own in named if not (own.version == 6 and own.is_link_local)]
        if not host.is_unspecified:
            own = next((own for own in usable if host in own.network), None)
            return [ip_interface((host, own.network.prefixlen))] if own else []
        usable = [own for own in usable if own.version == host.version]
        # Loopback is a neighbourhood only on a machine that has no other.
        outward = [own for own in usable if not own.ip.is_loopback]
        return (outward or usable)[: limits.MAX_NETWORKS]
