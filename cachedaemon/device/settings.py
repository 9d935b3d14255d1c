"""What the user chooses for a device. Sizes are bytes, rates bytes a second, times seconds."""

from dataclasses import dataclass
from pathlib import Path

from cachedaemon.host.address import Address
from cachedaemon.host.settings.monitoring_options import WithStatusPage
from cachedaemon.host.settings.off_peak import NIGHT, Schedule


def reserve_of(chosen: int | None, disk_bytes: int) -> int:
    return min(1 << 30, disk_bytes // 20) if chosen is None else chosen


@dataclass(frozen=True, kw_only=True)
class DeviceSettings(WithStatusPage):
    state: Path
    output: Path
    cache_size: int
    invite: tuple[str, ...] = ()
    """One for each edge, in order of preference."""
    origin: tuple[str, ...] = ()
    """New addresses of the first edge."""
    name: str | None = None
    off_peak: Schedule = NIGHT
    interface: str | None = None
    relay: Address | None = None
    link_wait: float = 15.0
    """How long downloads wait for a shared link that has stopped, before they use HTTPS."""
    fill_rate: float | None = None
    fill_budget: int | None = None
    """The most that off-peak filling fetches from one noon to the next."""
    reserve: int | None = None
    """The free disk that filling leaves. None is a twentieth of the disk, up to 1 GiB."""
    cache_dir: Path | None = None
    sync: tuple[str, ...] = ()
    trash_time: float = 30 * 86400
    trash_dir: Path | None = None
    gateway: Address | None = None
    gateway_host: tuple[str, ...] = ()
    gateway_cors: tuple[str, ...] = ()
    """The web sites whose scripts may read from the gateway."""
    gateway_cache_control: tuple[tuple[str, str], ...] = ()
    """Patterns, and the Cache-Control header of the files that fit each."""
    gateway_keep: int | None = None
    gateway_log: Path | None = None
    share: Address | None = None
    share_rate: float | None = None
    share_network: tuple[str, ...] = ()
    """Networks that count as local, besides the subnets of the addresses that it shares at."""
