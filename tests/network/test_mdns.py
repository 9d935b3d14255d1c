"""Neighbours whose origin falls silent. The test runs this file as a program, inside namespaces."""

from benchmarks.testbed.network import Network
from benchmarks.testbed.site import Site
from tests.namespaces import run_isolated


def test_neighbours_find_each_other_at_new_addresses_with_no_origin():
    run_isolated("tests.network.test_mdns")


def with_no_origin():
    with Network() as network, Site(network) as site:
        paths = site.catalog.add_random(3, 600_000)
        site.start_origin("--settle", "0s", multicast=False)
        giver, taker = devices = site.start_devices([0, 0], "--share", "0.0.0.0:7710")
        giver.run("get", *paths)

        def take(path):
            taker.run("get", path, "--wait", "50s")
            assert (taker.output / path).read_bytes() == (giver.output / path).read_bytes()

        network.host("origin").lose(0.999999)
        take(paths[0])
        assert taker.stats()["connected"], "it waited until it had noticed the dead link"

        def move(subnet):
            for number, device in enumerate(devices, 1):
                host = network.host(device.name)
                host.run("ip", "-4", "address", "flush", "dev", "eth0")
                host.run("ip", "address", "add", f"{subnet}.{number}/24", "dev", "eth0")

        for device in devices:
            device.stop()
        move("10.78.0")
        for device in devices:
            device.start()
        while any(device.run("ls", check=False).returncode for device in devices):
            giver.check_alive(), taker.check_alive()
        take(paths[1])
        move("10.79.0")  # This time while they run.
        take(paths[2])
        (met,) = taker.stats()["sharing"]["neighbours"]
        assert met["address"] == "10.79.0.1:7710"


if __name__ == "__main__":
    with_no_origin()
