"""Refusing requests for names that are not ours.

A web page can point its own name at this machine, and the browser then lets it read our answers.
It cannot do that with an IP address or with `localhost`.
"""

import ipaddress
from collections.abc import Iterable
from urllib.parse import urlsplit


def is_own_host(header: str | None, names: Iterable[str]) -> bool:
    if header is None:  # HTTP/1.0, so not a browser
        return True
    host = _host_of(header)
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return bool(host) and host in {"localhost", *map(_host_of, names)}
    return True


def _host_of(authority: str) -> str:
    try:
        parts = urlsplit(f"//{authority}")
    except ValueError:
        return ""
    plain = parts.netloc == authority and "@" not in authority
    return (parts.hostname or "").removesuffix(".") if plain else ""
