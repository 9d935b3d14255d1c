"""What Prometheus sees of a relay."""

from collections.abc import Iterator

from cachedaemon.host.service.monitoring import Metric
from cachedaemon_relay.stats import RelayStats


def relay_metrics(stats: RelayStats) -> Iterator[Metric]:
    counters = stats.counters
    yield Metric("received_bytes_total", "Packets from above, with headers.", counters.bytes_in)
    yield Metric("sent_bytes_total", "Packets passed on, with headers.", counters.bytes_out)
    yield Metric("dropped_bytes_total", "Packets for slow children.", counters.bytes_dropped)
    yield Metric("refusals_total", "Children refused.", counters.refusals)
    yield Metric("children", "Devices and relays directly below.", stats.children)
    yield Metric("devices", "Devices anywhere below.", stats.devices)
