"""Neighbours with several addresses. The test runs this file as a program, inside namespaces."""

import sys
import time

from benchmarks.testbed.network import Network
from benchmarks.testbed.site import Site
from tests.namespaces import run_isolated

# Asks once by mDNS, on the interface that has the given address, and prints the hosts named.
ASK = """
import socket, sys
from zeroconf import DNSAddress, DNSIncoming, DNSOutgoing, DNSQuestion
query = DNSOutgoing(0)
query.add_question(DNSQuestion("_cachedaemon._tcp.local.", 12, 1))
with socket.socket(type=socket.SOCK_DGRAM) as asker:
    asker.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(sys.argv[1]))
    asker.sendto(query.packets()[0], ("224.0.0.251", 5353))
    asker.settimeout(0.5)
    try:
        while True:
            for record in DNSIncoming(asker.recv(9000)).answers():
                if isinstance(record, DNSAddress):
                    print(socket.inet_ntoa(record.address))
    except TimeoutError:
        pass
"""


def test_neighbours_pass_over_container_bridges_and_move_off_a_dead_cable():
    run_isolated("tests.network.test_neighbour_addresses")


def until(condition):
    for _ in range(300):
        if found := condition():
            return found
        time.sleep(0.1)
    raise TimeoutError


def with_three_interfaces():
    with Network() as network, Site(network) as site:
        first, second = site.catalog.add_random(2, 600_000)
        origin = site.start_origin("--settle", "0s", multicast=False)
        hosts = [network.host(f"device-{number}") for number in range(2)]
        cable = f"link add cable type veth peer name cable netns {hosts[1].name}"
        hosts[0].run("ip", *cable.split())
        for number, host in enumerate(hosts, 1):
            steps = [
                "link add inner up type bridge",
                "address add 172.17.0.1/16 dev inner",
                "link set cable up",
                f"address add 10.88.0.{number}/24 dev cable",
            ]
            host.run("ip", "-batch", "-", script="\n".join(steps))
        giver, taker = site.start_devices([0, 0], "--share", "0.0.0.0:7710")
        giver.run("get", first, second)

        def in_use():
            rows = taker.stats()["sharing"]["neighbours"]
            return next((row["address"] for row in rows if row["state"] == "connected"), "")

        def named():
            found = set(origin.host.run(sys.executable, "-c", ASK, origin.host.ipv4).split())
            return found if len(found) > 1 else None

        found = until(named)
        assert found == {host.ipv4 for host in hosts}, found
        origin.stop()
        taker.run("get", first, "--wait", "20s")
        dead = until(in_use)
        hosts[0].run("ip", "link", "set", "cable" if "10.88." in dead else "eth0", "down")
        # Well within the 30 s after which the heartbeat would find it dead.
        taker.run("get", second, "--wait", "20s")
        assert (taker.output / second).read_bytes() == (giver.output / second).read_bytes()
        assert until(in_use) != dead


if __name__ == "__main__":
    with_three_interfaces()
