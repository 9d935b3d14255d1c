"""What an origin refuses to start on. The daemon, `--check` and `doctor` all ask here."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path

from cachedaemon.errors import UserError
from cachedaemon.host.redaction import without_secrets
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol.limits import MAX_ADDRESSES
from cachedaemon_origin.catalog.source_plugins import open_source
from cachedaemon_origin.delivery.carriers import MulticastCarrier
from cachedaemon_origin.keys import pin_of
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.settings import OriginSettings, parse_publisher


def check_settings(settings: OriginSettings) -> None:
    """For any origin, on its own port or mounted."""
    if settings.publisher and (settings.include or settings.exclude):
        raise UserError(
            "an edge serves all that is published; give --include and --exclude to "
            "`cachedaemon origin publish`"
        )
    if len(settings.announce) > MAX_ADDRESSES:
        raise UserError(f"--announce: give at most {MAX_ADDRESSES} addresses")
    if not (settings.upstreams or settings.catalog):
        raise UserError("an origin needs a catalog, or an upstream")
    if settings.publisher:
        parse_publisher(settings.publisher)
    if settings.certificate:
        pin_of(settings.certificate)


def check_server(settings: OriginSettings) -> None:
    """For an origin on its own port."""
    if settings.url:
        check_url(settings.url)
    if settings.behind_proxy and not settings.url:
        raise UserError("--behind-proxy needs --url: the https:// address that the proxy serves")
    if settings.certificate and not settings.behind_proxy:
        raise UserError("--certificate is that of a proxy; add --behind-proxy, or leave it out")


def check_url(url: str) -> None:
    if not re.fullmatch(r"https://[^\s/?#@]+(/[\w./~-]*)?", url):
        shown = without_secrets(url)
        raise UserError(f"{shown!r} is no address for an origin; write it like https://HOST:PORT")


def check_start(settings: OriginSettings) -> None:
    """Also opens the catalog and the multicast socket as the daemon does, but uses neither."""
    check_server(settings)
    check_settings(settings)
    if group := settings.multicast:
        MulticastCarrier(group, settings.interface, settings.multicast_hops, Troubles()).close()
    if not settings.is_listed:
        return
    selection = Selection(settings.include, settings.exclude)
    if not settings.is_remote:
        open_source(settings, selection)
        return
    # A remote source keeps files in the state folder, which a running daemon may be using.
    with (
        tempfile.TemporaryDirectory() as scratch,
        open_source(replace(settings, state=Path(scratch)), selection),
    ):
        pass
