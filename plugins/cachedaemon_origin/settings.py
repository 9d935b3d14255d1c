"""What the operator chooses for an origin. Rates are bytes a second, times seconds."""

import re
from dataclasses import dataclass
from pathlib import Path

from cachedaemon.coding.policy import Policy
from cachedaemon.errors import UserError
from cachedaemon.host.address import Address
from cachedaemon.host.settings.monitoring_options import WithStatusPage
from cachedaemon_origin.upstreams import Upstream, split_login


@dataclass(frozen=True, kw_only=True)
class OriginSettings(WithStatusPage):
    state: Path
    catalog: str | Path = ""
    """It may be left out only if there is an `upstream`."""
    listen: Address | None = None
    """Where `origin serve` listens. An application that mounts the origin leaves it out."""
    url: str | None = None
    """The address that invites name, where it is not `listen`."""
    announce: tuple[str, ...] = ()
    """Further addresses, which devices and relays try when the one in use fails."""
    behind_proxy: bool = False
    """Something else ends TLS, and the origin itself speaks plain HTTP."""
    certificate: Path | None = None
    """The proxy's, for invites to pin. Without it, the devices' authorities must vouch for it."""
    publisher: str | None = None
    """Makes this an edge, which serves what that key has signed, and hashes nothing."""
    source_cache: int = 1 << 30
    """The most to keep on disk of a catalog that lies elsewhere."""
    store_size: int = 10 << 30
    """The most to keep of compressed forms and earlier editions."""
    poll: float = 60.0
    """How often to look for changes in such a catalog."""
    on_demand: bool = False
    """Fetch a path from below the catalog's URL when it is first asked for."""
    upstream: tuple[tuple[str, str], ...] = ()
    """Folders of the catalog, and the URL from which each is fetched on demand."""
    ignore_query: tuple[str, ...] = ()
    """Patterns for the names in a query that make no difference to an upstream's answer."""
    allow_host: tuple[str, ...] = ()
    """Further hosts to which a web server may redirect."""
    max_file_size: int | None = None
    multicast: Address | None = None
    interface: str | None = None
    rate: float | None = None
    fill_rate: float | None = None
    """What `rate` is to delivery, for fills. Without it, they keep to `rate`."""
    gather: float = 0.03
    max_delay: float = 2.0
    delivery: Policy = Policy.THRESHOLD
    coordinate: int | None = None
    """The number of devices on the site, whose seeds are then dealt together."""
    multicast_hops: int = 1
    settle: float = 2.0
    """How long a file must stay unchanged before it is published."""
    include: tuple[str, ...] = ()
    """Patterns of the files to publish. Without any, all are."""
    exclude: tuple[str, ...] = ()
    weight: tuple[tuple[str, float], ...] = ()
    """Patterns, and how many times as popular as its history says each file that fits is."""
    half_life: float = 7 * 86400
    """How long it takes a request to count for half as much."""

    @property
    def is_remote(self) -> bool:
        return isinstance(self.catalog, str) and "://" in self.catalog

    @property
    def kept_of_source(self) -> int | None:
        """How much of the catalog can be read again without fetching it, if not all."""
        return self.source_cache if self.is_remote and self.is_listed else None

    @property
    def is_web(self) -> bool:
        return str(self.catalog).startswith(("http://", "https://"))

    @property
    def is_on_demand(self) -> bool:
        """Whether any of the catalog is."""
        return self.on_demand or bool(self.upstream)

    @property
    def is_listed(self) -> bool:
        return bool(self.catalog) and not self.on_demand

    @property
    def upstreams(self) -> list[Upstream]:
        """All that is fetched on demand. Raises `UserError` if the settings do not fit that."""
        upstreams = [Upstream(*pair) for pair in self.upstream]
        if self.on_demand and (self.catalog or not upstreams):
            if not self.is_web:
                raise UserError("to fetch on demand, --catalog must be an http:// or https:// URL")
            upstreams.append(Upstream("", str(self.catalog)))
        if self.publisher and not self.is_listed:
            raise UserError("an edge needs its published --catalog, which is never on demand")
        if len({upstream.prefix for upstream in upstreams}) < len(upstreams):
            raise UserError("two upstreams have the same prefix; give each its own")
        for upstream in upstreams:
            split_login(upstream.url)
        return upstreams


def parse_publisher(text: str) -> bytes:
    if not re.fullmatch("[0-9a-fA-F]{64}", text.strip()):
        raise UserError(
            "that is no publisher's key; give the line that `cachedaemon origin publish` prints"
        )
    return bytes.fromhex(text)
