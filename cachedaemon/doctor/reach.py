"""Whether the daemon reaches its origin and its relay, and whether others can reach it."""

import http.client
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from email.utils import parsedate_to_datetime
from typing import NamedTuple
from urllib.parse import urlsplit

from cryptography import x509

from cachedaemon.doctor.finding import Finding, from_line
from cachedaemon.doctor.patient import Patient
from cachedaemon.errors import UserError
from cachedaemon.host.address import Address
from cachedaemon.host.network.origin_client import key_pin
from cachedaemon.host.network.subnets import is_loopback
from cachedaemon.host.settings.ports import ports_of, refuse_taken_port
from cachedaemon.host.storage import identity
from cachedaemon.protocol.invite import Edge, parse_invite

_PATIENCE = 5


class Visit(NamedTuple):
    finding: Finding
    ahead: float | None = None
    """The origin's time less ours."""
    local_host: str | None = None
    """Our own address on the way there."""


def visit_origins(patient: Patient) -> list[Visit]:
    """It shows no credential, so it spends no invite and disturbs no running daemon."""
    if patient.role == "origin":
        return []
    edges, moved = list[Edge](), dict[str, str]()
    if (patient.state / identity.FILE_NAME).exists():
        own = identity.Identity(patient.state)
        edges, moved = list(own.edges), {each.url: own.addresses_of(each)[0] for each in own.edges}
    invites = patient.setting("invite") or ()
    for invite in [invites] if isinstance(invites, str) else invites:
        edges.append(parse_invite(invite).edge)
    if edges:
        edges = [Edge(moved.get(e.url, e.url), e.pin, e.publisher) for e in edges]
        visits = [_visit(edge) for edge in {edge.url: edge for edge in edges}.values()]
        if patient.role == "device" and any(visit.local_host for visit in visits):
            return list(map(_excused, visits))
        return visits
    mend = "see that the origin runs, and set invite to what `cachedaemon origin invite` prints"
    return [Visit(Finding("origin", "failed", f"this {patient.role} has not enrolled", mend))]


def check_ports(patient: Patient) -> Iterator[Finding]:
    if not patient.running:
        for key, free in ports_of(patient.settings).items():
            try:
                refuse_taken_port(patient.settings, key)
                yield Finding("port", "ok", f"{free} is free")
            except UserError as error:
                yield from_line("port", "failed", str(error), f"change {key}")
    for key in ("relay", "parent"):
        if address := patient.setting(key):
            yield _reach_relay(address)
    if patient.role == "origin" and (url := patient.setting("url") or patient.stats.get("url")):
        if is_loopback(urlsplit(url).hostname or ""):
            text = f"invites name {url}, which no other machine reaches"
            yield Finding("origin", "warning", text, "listen on another address, or set url")
        else:
            yield Finding("origin", "ok", f"invites name {url}")


def _excused(visit: Visit) -> Visit:
    """A device needs only one of its edges."""
    if visit.local_host:
        return visit
    return Visit(visit.finding._replace(verdict="warning"))


def _visit(edge: Edge) -> Visit:
    url, context = urlsplit(edge.url), ssl.create_default_context()
    if edge.pin:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    try:
        connection = http.client.HTTPSConnection(url.netloc, timeout=_PATIENCE, context=context)
        with closing(connection):
            connection.connect()
            certificate = x509.load_der_x509_certificate(connection.sock.getpeercert(True) or b"")
            if edge.pin and key_pin(certificate) != edge.pin:
                text = f"the server at {edge.url} is not the one in the invite"
                return Visit(Finding("origin", "failed", text, "ask for a new invite"))
            local_host = connection.sock.getsockname()[0]
            connection.request("HEAD", f"{url.path}/")
            date = connection.getresponse().getheader("Date", "")
    except (OSError, ValueError, http.client.HTTPException) as error:
        return Visit(_unreachable("origin", edge.url, error))
    ahead = None
    with suppress(ValueError):
        ahead = parsedate_to_datetime(date).timestamp() - time.time()
    return Visit(Finding("origin", "ok", f"{edge.url} answers, and is genuine"), ahead, local_host)


def _reach_relay(address: Address) -> Finding:
    try:
        socket.create_connection(address, _PATIENCE).close()
    except (OSError, UnicodeError) as error:
        return _unreachable("relay", str(address), error)
    return Finding("relay", "ok", f"{address} takes connections")


def _unreachable(role: str, place: str, error: Exception) -> Finding:
    match error:
        case socket.gaierror():
            mend = "check the name, and this machine's DNS"
        case ConnectionRefusedError():
            mend = f"start the {role}, or check its port"
        case ssl.SSLError() | http.client.HTTPException():
            mend = f"check that the {role}, and no other program or proxy, has that port"
        case _:
            mend = "check the network, and that firewalls let TCP through to that port"
    cause = getattr(error, "strerror", None) or error
    return Finding(role, "failed", f"cannot reach {place}: {cause}", mend)
