"""Who may use a status page.

Loopback needs the token too, since a proxy on the same machine looks like a local user.

The token travels in a header and never in a cookie. Browsers send cookies to every port of a host,
and on behalf of any page there, such as one from the catalog that the gateway serves.
"""

import hmac
import re
import secrets
from pathlib import Path

from aiohttp import web

from cachedaemon.errors import UserError
from cachedaemon.host.network.host_header import is_own_host
from cachedaemon.host.storage.durable import write_durably


def own_token(path: Path) -> str:
    """The token in this file, which is made if it is missing."""
    if not path.exists():
        write_durably(path, f"{secrets.token_urlsafe(24)}\n".encode())
    token = path.read_bytes().strip()
    if not re.fullmatch(rb"[!-~]{16,256}", token):
        raise UserError(
            f"{path} must hold one word of 16 to 256 ASCII characters; delete it to get a new token"
        )
    if path.stat().st_mode & 0o077:
        path.chmod(0o600)
    return token.decode()


def refuse_other_sites(request: web.Request, names: tuple[str, ...]) -> None:
    """A token does not excuse these."""
    if not is_own_host(request.headers.get("Host"), names):
        raise web.HTTPForbidden(text="this page does not answer to that name; see --status-host")
    if not _is_same_origin(request):
        raise web.HTTPForbidden(
            text="requests from other sites are refused; type this address into the address bar"
        )


def is_admitted(request: web.Request, token: str) -> bool:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    return scheme.lower() == "bearer" and given.isascii() and hmac.compare_digest(given, token)


def _is_same_origin(request: web.Request) -> bool:
    if site := request.headers.get("Sec-Fetch-Site"):
        return site in ("same-origin", "none")
    # Old browsers leave that header out, and so do all over plain HTTP to another machine.
    origin, host = request.headers.get("Origin"), request.headers.get("Host")
    return origin in (None, f"http://{host}", f"https://{host}")
