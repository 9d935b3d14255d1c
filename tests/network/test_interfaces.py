"""An origin on two segments. The test runs this file as a program, inside namespaces."""

from benchmarks.testbed.delivery import Request
from benchmarks.testbed.network import Network
from benchmarks.testbed.site import Site
from tests.namespaces import run_isolated

FILE = 1 << 20


def test_each_interface_has_multicast_for_its_own_devices():
    run_isolated("tests.network.test_interfaces")


def on_two_segments():
    with Network() as network, Site(network) as site:
        origin, far = network.host("origin"), network.host("device-1")
        origin.run("ip", "link", "add", "eth1", "type", "veth", "peer", "eth1", "netns", far.name)
        for number, host in enumerate((origin, far), 1):
            host.run("ip", "address", "add", f"10.78.0.{number}/24", "dev", "eth1")
            host.run("ip", "link", "set", "eth1", "up")
        # The invite names the origin's address on the other segment.
        far.run("ip", "route", "add", origin.ipv4, "via", "10.78.0.1")
        paths = site.catalog.add_random(2, FILE)
        site.start_origin("--settle", "0s", "--rate", "20Mbit")
        devices = site.start_devices([0, 0])
        delivery = site.deliver([Request(d, [p]) for d, p in zip(devices, paths, strict=True)])
        assert [link.devices for link in delivery.origin.links] == [1, 1]
        for device in devices:
            assert device.stats()["counters"]["bytes_from_packets"] == FILE
        assert 1 < delivery.link_load < 1.5  # The first segment carries one file, not both.


if __name__ == "__main__":
    on_two_segments()
