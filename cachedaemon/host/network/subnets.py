"""This machine's addresses, with the subnets that they are on."""

from contextlib import suppress
from ipaddress import IPv4Interface, IPv6Interface, ip_address, ip_interface

import ifaddr

Interface = IPv4Interface | IPv6Interface


def own_addresses() -> list[tuple[str, Interface]]:
    """Each with its interface's name, IPv4 first."""
    found = [
        (str(adapter.name).partition(":")[0], ip_interface((host, ip.network_prefix)))
        for adapter in ifaddr.get_adapters()
        for ip in adapter.ips
        for host in [ip.ip if isinstance(ip.ip, str) else ip.ip[0]]
    ]
    return sorted(found, key=lambda each: each[1].version)


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


def bare_host(host: str | None) -> str:
    """Without an IPv4 address's IPv6 form, or a scope."""
    return (host or "").removeprefix("::ffff:").partition("%")[0]
