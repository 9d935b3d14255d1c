"""What `stats` shows of a device."""

from msgspec import Struct


class Counters(Struct):
    """Totals since the device enrolled."""

    bytes_from_cache: int = 0
    bytes_from_packets: int = 0
    bytes_from_https: int = 0
    bytes_from_output: int = 0
    """Blocks reused from files that were already in the output folder."""
    bytes_from_compression: int = 0
    """What files gained in size as they were unpacked. The other sources count packed bytes."""
    bytes_from_differences: int = 0
    """The same, for files that were made from a patch and an earlier edition on this device."""
    bytes_from_neighbours: int = 0
    bytes_filled_by_neighbours: int = 0
    bytes_to_neighbours: int = 0
    neighbours_refused: int = 0
    """Clients that showed no good permit, or asked for too much."""
    bytes_filled: int = 0
    bytes_kept: int = 0
    """Cached from received files or a former cache, at no cost to the link."""
    link_bytes: int = 0
    """Every packet that arrived, whoever it was for, with every header down to Ethernet."""
    https_link_bytes: int = 0
    """Cells fetched over HTTPS, for delivery and for filling, with headers."""
    files_written: int = 0
    conflicts: int = 0
    files_trashed: int = 0
    files_renamed: int = 0
    bytes_given_up: int = 0
    """Trash, unfinished files, the gateway's files and cache, deleted for lack of room."""
    gateway_bytes: int = 0
    stalls: int = 0
    """Of the gateway's viewers, as they report or as their requests show."""
    stalled_seconds: float = 0.0
    packets_used: int = 0
    packets_dropped: int = 0
    """Malformed, forged, foreign or undecodable."""
    blocks_rejected: int = 0
    rotten_cells: int = 0

    def savings(self) -> dict[str, int]:
        """The delivered bytes that the link did not bring. Only the origin sees coding's part."""
        return {
            "compression": self.bytes_from_compression,
            "differences": self.bytes_from_differences + self.bytes_from_output,
            "cache": self.bytes_from_cache,
            "neighbours": self.bytes_from_neighbours,
        }


class CacheStats(Struct, frozen=True):
    limit: int
    bytes: int
    target_bytes: int
    """What the cache will hold once it is filled."""
    level: float
    """The mean over the catalog's bytes, 0 to 256."""
    files: int
    filling: bool
    budget_left: int | None
    """What off-peak filling may still fetch tonight; None if there is no limit."""
    next_window: float | None
    """When filling may next start, as a Unix time; None if never."""
    coordinated: bool = False
    """Its seed was dealt by an origin with `--coordinate`."""
    paused: bool = False
    budget_spent: bool = False
    """Filling has stopped short for tonight."""


class DiskStats(Struct, frozen=True):
    """The bytes that each kind of file takes."""

    kept: int
    trash: int
    unfinished: int
    gateway: int
    cache: int


class TransferStats(Struct, frozen=True):
    path: str
    size: int
    done: int


class DownloadStats(Struct):
    """One `get`."""

    number: int
    path: str
    size: int = 0
    done: int = 0
    state: str = "running"
    """`running` or `paused`; or, in the background, `done` or `failed`."""
    problem: str | None = None
    """What it waits for, or what went wrong."""


class ViewerStats(Struct, frozen=True):
    client: str
    path: str
    buffer: float | None
    """The seconds that it has in hand; None while its bit rate is unknown."""
    stalls: int


class NeighbourStats(Struct, frozen=True):
    id: str
    name: str
    address: str
    state: str
    """`connected`; `slow`, and so not counted on; `wrong`, for bytes that it gave; or `away`."""
    trouble: str | None
    reaches_us: bool = False
    """It is connected to this device too."""
    introduced: bool = False
    """The origin named it when it last introduced neighbours."""


class SharingStats(Struct, frozen=True):
    address: str
    neighbours: list[NeighbourStats]
    held: float = 0.0
    """The part of the catalog's bytes that it and its connected neighbours hold, by a sample."""


class DeviceStats(Struct, frozen=True, kw_only=True):
    role: str = "device"
    running: bool = True
    ready: bool
    name: str
    origin: str
    connected: bool
    link: str
    """`multicast`, `relay`, `https`, or `none` while that is not known."""
    gateway: str | None
    status_page: str | None = None
    """Its address, without the token."""
    kernels: str
    catalog_files: int
    catalog_bytes: int
    cache: CacheStats
    sharing: SharingStats | None = None
    disk: DiskStats
    transfers: list[TransferStats]
    downloads: list[DownloadStats] = []
    sync: str | None = None
    """`running` or `paused`, if there is anything to sync."""
    awaiting_packs: int = 0
    """How many files and fills wait for a compressed form or a patch that the origin is making."""
    viewers: list[ViewerStats] = []
    savings: dict[str, int] = {}
    counters: Counters
    troubles: list[str]
