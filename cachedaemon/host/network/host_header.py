"""Refusing requests for names that are not ours.

A web page can point its own name at this machine, and the browser then lets it read our answers.
It cannot do that with an IP address or with `localhost`.
"""

import ipaddress
import socket
from collections.abc import Iterable
from pathlib import Path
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


def machine_names() -> set[str]:
    """What the local network may call this machine. No name server is asked."""
    full = socket.gethostname().lower()
    short, domains = full.partition(".")[0], ["local", "lan", "home.arpa", "internal"]
    names = {full, short}
    for words in _lines("/etc/resolv.conf"):
        domains += words[1:] if words[:1] in (["search"], ["domain"]) else []
    for words in _lines("/etc/hosts"):
        names.update(name for name in words[1:] if name.partition(".")[0] == short)
    return names | {f"{short}.{domain}" for domain in domains}


def _lines(path: str) -> list[list[str]]:
    try:
        text = Path(path).read_text(errors="replace").lower()
    except OSError:
        return []
    return [line.partition("#")[0].split() for line in text.splitlines()]


def _host_of(authority: str) -> str:
    try:
        parts = urlsplit(f"//{authority}")
    except ValueError:
        return ""
    plain = parts.netloc == authority and "@" not in authority
    return (parts.hostname or "").removesuffix(".") if plain else ""
