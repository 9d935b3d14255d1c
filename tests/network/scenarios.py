"""Real processes on a bridge. Run as a program, inside namespaces: see test_multicast.py."""

import sys
import time
from functools import partial

from benchmarks.testbed.delivery import Midway, Request
from benchmarks.testbed.network import Network
from benchmarks.testbed.site import Site

FILE = 2 << 20
OPTIONS = ("--gather", "20s", "--settle", "0s")


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def distinct(devices, paths):
    return [Request(device, [path]) for device, path in zip(devices, paths, strict=False)]


def codes_despite_loss(ipv6):
    with Network() as network, Site(network, ipv6=ipv6) as site:
        paths = site.catalog.add_random(3, FILE)
        site.start_origin(*OPTIONS, "--rate", "20Mbit")
        devices = site.start_devices([3 * FILE // 2] * 3)
        site.fill()
        for device in devices:
            device.host.lose(0.05, udp_only=True)
        delivery = site.deliver(distinct(devices, paths))
        assert delivery.origin.recent_rounds[0].scheme == "xor"
        assert delivery.rounds > 1
        assert delivery.link_load < 1.3  # Ordinary caches need 1.5 before headers and loss.


def bad_receivers_use_https_and_return():
    with Network() as network, Site(network) as site:
        paths = site.catalog.add_random(3, FILE)
        network.host("device-0").drop_multicast()
        network.host("device-1").set_mtu(1280)
        site.start_origin(*OPTIONS)
        devices = deaf, narrow, healthy = site.start_devices([0] * 3)
        assert [device.stats()["link"] for device in devices] == ["https", "https", "multicast"]
        assert "firewall" in deaf.stats()["troubles"][0]
        assert "MTU" in narrow.stats()["troubles"][0]
        site.deliver(distinct(devices, paths))
        assert deaf.stats()["counters"]["bytes_from_https"] == FILE
        assert healthy.stats()["counters"]["bytes_from_packets"] > 0
        deaf.host.heal()
        until(lambda: deaf.stats()["link"] == "multicast")
        assert deaf.stats()["troubles"] == []


def multicast_that_stops_midway_falls_back():
    with Network() as network, Site(network) as site:
        paths = site.catalog.add_random(1, 2 * FILE)
        site.start_origin(*OPTIONS, "--rate", "8Mbit")
        (device,) = site.start_devices([0], "--link-wait", "0.5s")
        site.deliver([Request(device, paths)], midway=Midway(0.2, device.host.drop_multicast))
        counters = device.stats()["counters"]
        assert counters["bytes_from_packets"] > 0
        assert 0 < counters["bytes_from_https"] < 2 * FILE


def a_transfer_waits_for_multicast_and_returns_to_it():
    with Network() as network, Site(network) as site:
        paths = site.catalog.add_random(1, FILE)
        site.start_origin(*OPTIONS, "--rate", "8Mbit")
        (device,) = site.start_devices([0], "--link-wait", "10m")

        def heal():
            until(lambda: "downloads wait" in " ".join(device.stats()["troubles"]))
            device.host.heal()

        device.host.drop_multicast()
        site.deliver([Request(device, paths)], midway=Midway(0.05, heal))
        stats = device.stats()
        assert (stats["counters"]["bytes_from_https"], stats["troubles"]) == (0, [])


def an_expired_membership_is_renewed():
    with Network(membership_seconds=2) as network, Site(network) as site:
        paths = site.catalog.add_random(1, 2 * FILE)
        site.start_origin(*OPTIONS, "--rate", "6Mbit")
        (device,) = site.start_devices([0])
        time.sleep(3)
        site.deliver([Request(device, paths)])
        assert device.stats()["counters"]["bytes_from_packets"] > FILE


def a_killed_origin_resumes_where_it_was():
    with Network() as network, Site(network) as site:
        paths = site.catalog.add_random(2, 2 * FILE)
        site.start_origin(*OPTIONS, "--rate", "16Mbit")
        devices = site.start_devices([0] * 2)
        site.deliver(distinct(devices, paths), midway=Midway(1, site.origin.restart))
        for device in devices:
            counters = device.stats()["counters"]
            assert counters["bytes_from_packets"] + counters["bytes_from_https"] < 2.2 * FILE


SCENARIOS = {
    "IPv4 codes despite loss": partial(codes_despite_loss, ipv6=False),
    "IPv6 codes despite loss": partial(codes_despite_loss, ipv6=True),
    "bad receivers use HTTPS and return": bad_receivers_use_https_and_return,
    "multicast that stops midway falls back": multicast_that_stops_midway_falls_back,
    "a transfer waits and returns": a_transfer_waits_for_multicast_and_returns_to_it,
    "an expired membership is renewed": an_expired_membership_is_renewed,
    "a killed origin resumes where it was": a_killed_origin_resumes_where_it_was,
}

if __name__ == "__main__":
    SCENARIOS[sys.argv[1]]()
