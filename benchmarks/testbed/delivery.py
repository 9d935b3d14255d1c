"""What a site is asked to deliver, and what was measured while it did."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from benchmarks.testbed.daemon import Device, Usage
from cachedaemon_origin.stats import OriginStats


@dataclass(frozen=True)
class Request:
    """One `get`, made `delay` seconds after the delivery starts."""

    device: Device
    paths: Sequence[str]
    delay: float = 0.0


@dataclass(frozen=True)
class Midway:
    """Something to do once, when the link load so far reaches `load`."""

    load: float
    action: Callable[[], None]


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """A load is bytes over the mean size of a requested path. Mappings go by daemon name."""

    link_load: float
    """All that left the origin's interface; on loopback, what the origin says that it sent."""
    payload_load: float
    """Cells and combinations in packets, by the origin's own count."""
    inbound_loads: Mapping[str, float]
    """All that reached a device, and what a relay had from its parent. Empty on loopback."""
    rounds: int
    finished: Mapping[str, float]
    """Seconds until a device's last `get` returned. Killed devices are left out."""
    origin: OriginStats
    usage: Mapping[str, Usage]
    """CPU time during the delivery, and peak memory since the daemon first started."""

    @property
    def seconds(self) -> float:
        return max(self.finished.values())
