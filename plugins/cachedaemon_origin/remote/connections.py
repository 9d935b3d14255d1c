"""Connections to web servers, with two things that urllib3 lacks: a request's target goes out as it
was spelled, and a host that nobody has named is reached at public addresses only."""

import socket
from ipaddress import IPv6Address, ip_address, ip_network
from typing import Any

import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection
from urllib3.exceptions import NameResolutionError, NewConnectionError

from cachedaemon_origin.source import SourceError

SPELLED = "Cachedaemon-Target"
"""A header that is never sent, but replaces the target that urllib3 has normalised."""

_NAT64 = ip_network("64:ff9b::/96")


def is_public(address: str) -> bool:
    ip = ip_address(address)
    if isinstance(ip, IPv6Address):
        inner = ip_address(ip.packed[-4:]) if ip in _NAT64 else ip.ipv4_mapped or ip.sixtofour
        if inner:
            return is_public(str(inner))
        if ip.is_site_local or ip.is_reserved:
            return False
    return ip.is_global and not ip.is_multicast


def public_addresses(host: str, port: int | None) -> list[str]:
    """Raises `SourceError` if it has any other, and `OSError` if it has none."""
    found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
    addresses = [str(each[4][0]) for each in found]
    if not all(map(is_public, addresses)):
        name = ascii(host if port in (80, 443) else f"{host}:{port}")[1:-1][:200]
        raise SourceError(f"{name} has a private address; to reach it, add --allow-host {name}")
    return addresses


class _Spelling(HTTPConnection):
    def request(
        self, method: str, url: str, body: Any = None, headers: Any = None, **rest: Any
    ) -> None:
        headers = dict(headers or {})
        super().request(method, headers.pop(SPELLED, url), body, headers, **rest)


class _Public(_Spelling):
    def _new_conn(self) -> socket.socket:
        """It connects to the very addresses that were checked, since a name's may change."""
        name, failure = self._dns_host, None
        try:
            for address in public_addresses(name, self.port):
                self._dns_host = address
                try:
                    return super()._new_conn()
                except (NewConnectionError, urllib3.exceptions.TimeoutError) as error:
                    failure = error
        except socket.gaierror as error:
            raise NameResolutionError(name, self, error) from error
        finally:
            self._dns_host = name
        assert failure
        raise failure


def direct_pool(is_public_only: bool, **settings: Any) -> urllib3.PoolManager:
    manager, plain = urllib3.PoolManager(**settings), _Public if is_public_only else _Spelling
    secure = type("Secure", (plain, HTTPSConnection), {})
    manager.pool_classes_by_scheme = {
        "http": type("Pool", (urllib3.HTTPConnectionPool,), {"ConnectionCls": plain}),
        "https": type("Pool", (urllib3.HTTPSConnectionPool,), {"ConnectionCls": secure}),
    }
    return manager
