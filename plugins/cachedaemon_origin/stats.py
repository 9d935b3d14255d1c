"""What `stats` shows of an origin."""

from msgspec import Struct

from cachedaemon.protocol.messages import Source


class Counters(Struct):
    """Totals since the origin first started."""

    rounds: int = 0
    packets: int = 0
    payload_bytes: int = 0
    """The cells and combinations in packets, without any header."""
    packet_bytes: int = 0
    """Packets as they load the link, with every header down to Ethernet."""
    https_bytes: int = 0
    """Delivery over HTTPS, with headers."""
    fill_bytes: int = 0
    """Off-peak filling, with headers."""
    ordinary_cache_bytes: int = 0
    """Requested bytes that the asking device did not have in its cache."""
    no_cache_bytes: int = 0
    """Requested bytes."""
    delivered_bytes: dict[str, int] = {}
    """By source, as devices tell it. Those of earlier releases do not."""
    avoidable_bytes: int = 0
    """Payload that the `cheapest` policy would not have sent."""
    refusals: int = 0
    upstream_requests: int = 0
    """For files on demand."""
    upstream_bytes: int = 0

    def savings(self, unreported_bytes: int) -> dict[str, int]:
        """They add up to the requested bytes less those sent. Coding's part is what remains, so it
        pays for headers and repairs, and is below zero where nothing is coded."""
        told = self.delivered_bytes.get
        # Devices of earlier releases do not tell what their caches gave, but the baselines show it.
        on_own_disks = self.no_cache_bytes - self.ordinary_cache_bytes
        parts = {
            "compression": told(Source.COMPRESSION, 0),
            "differences": told(Source.DIFFERENCES, 0) + told(Source.FILES, 0),
            "cache": max(on_own_disks - told(Source.FILES, 0), 0),
            "neighbours": told(Source.NEIGHBOURS, 0),
        }
        sent = self.packet_bytes + self.https_bytes - unreported_bytes
        return parts | {"coding": self.no_cache_bytes - sent - sum(parts.values())}


class RoundStats(Struct, frozen=True):
    time: float
    link: str
    devices: int
    cells: int
    packets: int
    scheme: str
    reason: str
    cheaper: str | None
    """A policy that would have sent fewer packets, if there is one."""
    cheaper_packets: int | None


class DeviceStats(Struct, frozen=True):
    id: str
    name: str
    role: str
    """`device` or `relay`."""
    connected: bool
    revoked: bool
    link: str | None
    level: float
    """The mean over the catalog's bytes, 0 to 256."""
    cache_size: int
    last_seen: float
    trouble: str | None
    coordinated: bool = False
    """Its cache has a place of its own under `--coordinate`."""
    changing_over: bool = False
    link_trouble: str | None = None
    """The part of `trouble` that says why it is off its shared link."""


class LinkStats(Struct, frozen=True):
    name: str
    devices: int
    rate: float
    """Bytes a second."""
    together: float
    """How many devices usually ask at once, as the advice to caches assumes."""


class PoolStats(Struct, frozen=True):
    """The devices that share on one local network."""

    network: str
    devices: int
    connected: int
    held: float
    """The part of the catalog's bytes in the connected ones' caches, by a sample."""


class ArrivingStats(Struct, frozen=True):
    path: str
    size: int | None
    done: int
    is_streamed: bool
    """Devices get it as it comes. Otherwise they wait for the whole."""


class OnDemandStats(Struct, frozen=True):
    bytes: int
    """What the origin's copies take."""
    limit: int
    fetching: int
    waiting: int
    """Fetches that wait for their turn, or to be published."""
    arriving: list[ArrivingStats] = []
    """The downloads that have run longest."""


class StoreStats(Struct, frozen=True):
    """Compressed forms, patches and earlier editions."""

    bytes: int
    limit: int
    waiting: int
    """Files that are sent as they are until they have had their turn."""
    unpacked: int
    """Files that are sent as they are because the store is full."""


class PopularFile(Struct, frozen=True):
    path: str
    requests: float
    """Older ones, and a device's repeats, count for less."""


class OriginStats(Struct, frozen=True, kw_only=True):
    role: str = "origin"
    running: bool = True
    ready: bool
    url: str
    policy: str
    coordinate: int | None = None
    suggested_coordinate: int | None = None
    """A value for `--coordinate`, where it is off and the site's rounds show that it would pay."""
    status_page: str | None = None
    """Its address, without the token."""
    kernels: str
    catalog_files: int
    catalog_bytes: int
    packed_bytes: int = 0
    """The catalog as caches hold it: compressed, with its patches, and each content once."""
    on_demand: OnDemandStats | None = None
    store: StoreStats | None = None
    links: list[LinkStats]
    unreported_bytes: int = 0
    """The part of `packet_bytes` that the other counters cannot yet be set against."""
    https_waiting: int = 0
    """How many devices wait for their turn to be sent something over HTTPS."""
    devices: list[DeviceStats]
    pools: list[PoolStats] = []
    popular: list[PopularFile]
    recent_rounds: list[RoundStats]
    savings: dict[str, int] = {}
    counters: Counters
    troubles: list[str]
