"""Trying the ports of a daemon that is not running. Nothing listens, and nothing is sent."""

import socket

from cachedaemon.errors import UserError
from cachedaemon.host.address import Address

_KEYS = ("listen", "gateway", "share", "status", "metrics")
_EVERYWHERE = {"", "0.0.0.0", "::"}


def ports_of(settings: object) -> dict[str, Address]:
    """By the name of the setting, where a daemon of any role listens."""
    return {key: address for key in _KEYS if (address := getattr(settings, key, None))}


def refuse_taken_ports(settings: object) -> None:
    for key in ports_of(settings):
        refuse_taken_port(settings, key)


def refuse_taken_port(settings: object, key: str) -> None:
    ports = ports_of(settings)
    address = ports.pop(key)
    mend = f"set {key} to a free port of this machine"
    for other, there in ports.items():
        if _overlap(address, there):
            raise UserError(f"cannot listen on {address}: {other} has that port too; {mend}")
    try:
        with socket.socket(socket.AF_INET6 if ":" in address.host else socket.AF_INET) as trial:
            trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            trial.bind(address)
    except OSError as error:
        raise UserError(f"cannot listen on {address}: {error.strerror}; {mend}") from None


def _overlap(one: Address, other: Address) -> bool:
    if one.port != other.port or one.port == 0 or (":" in one.host) != (":" in other.host):
        return False
    return one.host == other.host or not _EVERYWHERE.isdisjoint((one.host, other.host))
