"""What Prometheus sees of an origin."""

from collections.abc import Iterator

from cachedaemon.host.service.monitoring import Metric
from cachedaemon.protocol.messages import Link, Source
from cachedaemon_origin.stats import OriginStats


def origin_metrics(stats: OriginStats) -> Iterator[Metric]:
    counters = stats.counters
    sent = {
        "packets": counters.packet_bytes,
        "https": counters.https_bytes,
        "fill": counters.fill_bytes,
    }
    baselines = {
        "ordinary_cache": counters.ordinary_cache_bytes,
        "no_cache": counters.no_cache_bytes,
    }
    delivered = {source.value: 0 for source in Source} | counters.delivered_bytes
    devices = [device for device in stats.devices if device.role == "device"]
    by_link = {link.value: sum(device.link == link for device in devices) for link in Link}
    relays = sum(device.connected for device in stats.devices if device.role == "relay")
    enrolled = sum(not device.revoked for device in devices)
    troubled = sum(bool(device.trouble) for device in devices)
    yield Metric("sent_bytes_total", "Delivery and filling, with headers.", sent, "kind")
    yield Metric("payload_bytes_total", "Delivery packets, less headers.", counters.payload_bytes)
    yield Metric("baseline_bytes_total", "What delivery would have needed.", baselines, "scheme")
    yield Metric("delivered_bytes_total", "What devices say they delivered.", delivered, "source")
    yield Metric(
        "saved_bytes", "Delivered less sent. Coding pays for headers.", stats.savings, "by"
    )
    yield Metric(
        "avoidable_bytes_total", "What `cheapest` would not have sent.", counters.avoidable_bytes
    )
    yield Metric("rounds_total", "Delivery rounds.", counters.rounds)
    yield Metric("packets_total", "Delivery packets.", counters.packets)
    yield Metric("refusals_total", "Requests and messages refused.", counters.refusals)
    yield Metric("connected_devices", "Devices that are connected.", by_link, "link")
    yield Metric("enrolled_devices", "Devices that may connect.", enrolled)
    yield Metric("troubled_devices", "Connected devices with a diagnosis.", troubled)
    yield Metric("https_waiting_devices", "Devices that wait for their turn.", stats.https_waiting)
    yield Metric("connected_relays", "Relays that are connected.", relays)
    yield Metric("sharing_devices", "Those connected.", sum(p.connected for p in stats.pools))
    if held := [pool.held for pool in stats.pools if pool.connected]:
        yield Metric("site_held_ratio", "The least that a sharing network holds.", min(held))
    yield Metric("catalog_files", "Files that are published.", stats.catalog_files)
    yield Metric("catalog_bytes", "Their size.", stats.catalog_bytes)
    yield Metric("catalog_compressed_bytes", "Their size as caches hold them.", stats.packed_bytes)
    if store := stats.store:
        plain = {"waiting": store.waiting, "store_full": store.unpacked}
        yield Metric("store_bytes", "Compressed files, patches and earlier editions.", store.bytes)
        yield Metric("store_limit_bytes", "The most that those may take.", store.limit)
        yield Metric("uncompressed_files", "Files that are sent as they are.", plain, "cause")
    if stats.on_demand:
        yield Metric("upstream_requests_total", "Fetches on demand.", counters.upstream_requests)
        yield Metric("upstream_bytes_total", "What they brought.", counters.upstream_bytes)
        yield Metric("upstream_waiting_fetches", "Those that wait.", stats.on_demand.waiting)
