"""What Prometheus sees of a device."""

from collections.abc import Iterator

from cachedaemon.device.stats import DeviceStats
from cachedaemon.host.service.monitoring import Metric
from cachedaemon.protocol.messages import Link


def device_metrics(stats: DeviceStats) -> Iterator[Metric]:
    counters, cache = stats.counters, stats.cache
    links = {link.value: stats.link == link for link in Link}
    received = {"link": counters.link_bytes, "https": counters.https_link_bytes}
    delivered = {
        "cache": counters.bytes_from_cache,
        "packets": counters.bytes_from_packets,
        "https": counters.bytes_from_https,
        "output": counters.bytes_from_output,
        "neighbours": counters.bytes_from_neighbours,
        "compression": counters.bytes_from_compression,
        "differences": counters.bytes_from_differences,
    }
    cached = {"fill": counters.bytes_filled, "delivery": counters.bytes_kept}
    faults = {
        "dropped_packet": counters.packets_dropped,
        "rejected_block": counters.blocks_rejected,
        "rotten_cell": counters.rotten_cells,
        "conflict": counters.conflicts,
    }
    yield Metric("connected", "1 while it is connected to an origin.", stats.connected)
    yield Metric("link", "1 for the link in use.", links, "link")
    yield Metric("received_bytes_total", "Packets and cells, with headers.", received, "by")
    yield Metric("delivered_bytes_total", "Content of requested files.", delivered, "source")
    yield Metric("saved_bytes_total", "What the link did not bring of it.", stats.savings, "by")
    yield Metric("awaiting_compression", "Files and fills that wait for it.", stats.awaiting_packs)
    yield Metric("cached_bytes_total", "Content added to the cache.", cached, "source")
    yield Metric("gateway_bytes_total", "Content sent by the gateway.", counters.gateway_bytes)
    yield Metric("files_written_total", "Files put in the output folder.", counters.files_written)
    yield Metric("faults_total", "Things that went wrong and were handled.", faults, "kind")
    yield Metric("cache_bytes", "Content in the cache.", cache.bytes)
    yield Metric("cache_target_bytes", "What a full cache will hold.", cache.target_bytes)
    yield Metric("cache_limit_bytes", "The cache-size setting.", cache.limit)
    yield Metric("filling", "1 while it fills.", cache.filling)
    yield Metric("catalog_files", "Files in its copy of the manifest.", stats.catalog_files)
    if sharing := stats.sharing:
        states = dict.fromkeys(("connected", "slow", "away", "wrong"), 0)
        for neighbour in sharing.neighbours:
            states[neighbour.state] = states.get(neighbour.state, 0) + 1
        shared = {
            "received": counters.bytes_from_neighbours,
            "filled": counters.bytes_filled_by_neighbours,
            "sent": counters.bytes_to_neighbours,
        }
        yield Metric("neighbours", "Neighbours that it knows.", states, "state")
        yield Metric("neighbour_bytes_total", "Content from and to neighbours.", shared, "kind")
        yield Metric("site_held_ratio", "The catalog's part here or at neighbours.", sharing.held)
    if stats.gateway:
        yield Metric("viewers", "Players that read from the gateway.", len(stats.viewers))
        yield Metric("stalls_total", "How often one has run dry.", counters.stalls)
        yield Metric("stalled_seconds_total", "For how long.", counters.stalled_seconds)
