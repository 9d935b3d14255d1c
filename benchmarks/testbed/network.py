"""A test network: hosts are network namespaces, joined by veth pairs to one bridge.

It is built only inside namespaces that `isolated` made. They need no privilege, have no way out,
and vanish with their last process.
"""

import json
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Self

INTERFACE = "eth0"
BRIDGE = "bridge0"
ETHERNET_HEADER_BYTES = 14

# Lies on the private /run, and names the namespaces that were made with it.
MARK = Path("/run/cachedaemon-test-network")
NAMESPACES = ("/proc/self/ns/net", "/proc/self/ns/mnt")
# An ordinary user's PATH often lacks ip, tc and nft.
SYSTEM_PATH = "/usr/sbin:/sbin"


class NetworkError(Exception):
    """The test network could not be built or changed."""


def isolated(command: Sequence[str]) -> list[str]:
    """`command`, wrapped to run in new user, network and mount namespaces."""
    steps = [
        f'export PATH="$PATH:{SYSTEM_PATH}"',
        "mount -t tmpfs tmpfs /run",
        f"readlink {shlex.join(NAMESPACES)} > {MARK}",
        "ip link set lo up",
        'exec "$@"',
    ]
    return ["unshare", "-rnm", "sh", "-c", " && ".join(steps), "sh", *command]


def is_isolated() -> bool:
    return MARK.exists() and MARK.read_text().split() == [os.readlink(n) for n in NAMESPACES]


def isolate() -> None:
    """Start this program afresh in namespaces of its own, unless it is in them already."""
    if not is_isolated():
        command = isolated([sys.executable, *sys.orig_argv[1:]])
        os.execvp(command[0], command)


@dataclass(frozen=True)
class Traffic:
    """Bytes through a host's interface, Ethernet headers included."""

    sent: int
    received: int


class Host:
    """One machine with one interface. Faults last as long as the network."""

    def __init__(self, name: str, number: int) -> None:
        self.name = name
        self.number = number
        self.ipv4 = f"10.77.{number >> 8}.{number & 255}"
        self.ipv6 = f"fd77::{number:x}"
        self.port = f"port{number}"
        """The bridge's end of the veth pair."""

    def command(self, command: Sequence[str]) -> list[str]:
        """`command`, wrapped to run on this host. The wrapper execs, so the pid is its own."""
        return ["ip", "netns", "exec", self.name, *command]

    def run(self, *command: str, script: str = "") -> str:
        """Run a short command on this host, and return its output."""
        return _run(*self.command(command), script=script)

    def traffic(self) -> Traffic:
        """Read at the bridge's end, which takes no new process and sees directions reversed."""
        rows = (line.split(":") for line in Path("/proc/net/dev").read_text().splitlines()[2:])
        columns = next(values.split() for name, values in rows if name.strip() == self.port)
        return Traffic(sent=int(columns[0]), received=int(columns[8]))

    def watch(self, sender: "Host") -> None:
        """Start counting what arrives from `sender`, for `received_from`."""
        counter = f"from{sender.number}"
        self._filter(
            f"add counter inet test {counter}",
            f"add rule inet test ingress ip saddr {sender.ipv4} counter name {counter}",
            f"add rule inet test ingress ip6 saddr {sender.ipv6} counter name {counter}",
        )

    def received_from(self, sender: "Host") -> int:
        listing = self.run("nft", "-j", f"list counter inet test from{sender.number}")
        counter = json.loads(listing)["nftables"][-1]["counter"]
        return int(counter["bytes"] + counter["packets"] * ETHERNET_HEADER_BYTES)

    def lose(self, fraction: float, *, udp_only: bool = False) -> None:
        """Drop each arriving IP packet with probability `fraction`."""
        protocol = "meta l4proto udp" if udp_only else ""
        self._drop(f"{protocol} numgen random mod 1000000 < {round(fraction * 1_000_000)}")

    def drop_multicast(self) -> None:
        """Hear no multicast UDP. IPv6 neighbour discovery still works."""
        self._drop("meta l4proto udp ip daddr 224.0.0.0/4")
        self._drop("meta l4proto udp ip6 daddr ff00::/8")

    def heal(self) -> None:
        """Stop dropping anything."""
        self._filter("flush chain inet test ingress")

    def cap_ingress(self, megabits: float) -> None:
        _run(*_token_bucket(self.port, megabits))

    def shape_egress(self, megabits: float) -> None:
        self.run(*_token_bucket(INTERFACE, megabits))

    def set_mtu(self, mtu: int) -> None:
        _run("ip", "link", "set", self.port, "mtu", str(mtu))
        self.run("ip", "link", "set", INTERFACE, "mtu", str(mtu))

    def _drop(self, match: str) -> None:
        self._filter(f"add rule inet test ingress iifname {INTERFACE} {match} drop")

    def _filter(self, *rules: str) -> None:
        chain = "add chain inet test ingress { type filter hook prerouting priority 0; }"
        self.run("nft", "-f", "-", script="\n".join(["add table inet test", chain, *rules, ""]))


class Network:
    """A bridge and its hosts, for the length of a `with` block.

    With `membership_seconds` the bridge is a querier that asks too seldom: it stops forwarding a
    group to a host that long after the host last reported its membership.

    With `batches`, segmentation offload stays on. That is faster, but a batch then crosses the
    bridge whole: counters miss its headers, and one drop loses all of it.
    """

    def __init__(self, *, membership_seconds: float | None = None, batches: bool = False) -> None:
        self._membership_seconds, self._batches = membership_seconds, batches
        self._hosts: dict[str, Host] = {}
        self._teardown = ExitStack()

    def __enter__(self) -> Self:
        _ip(f"link add {BRIDGE} type bridge mcast_snooping 0")
        self._teardown.callback(_ip, f"link delete {BRIDGE}")
        # With netfilter's hooks on, a bridge fragments for a small MTU, where a switch would drop.
        for hook in Path("/proc/sys/net/bridge").glob("bridge-nf-call-*"):
            hook.write_text("0")
        if self._membership_seconds is not None:
            # Times are in hundredths of a second. A new querier floods for one response interval,
            # so that must be shortened before the querier is turned on.
            settings = [
                f"mcast_membership_interval {round(self._membership_seconds * 100)}",
                "mcast_query_response_interval 10 mcast_startup_query_count 1",
                "mcast_snooping 1 mcast_querier 1",
            ]
            _ip(*(f"link set {BRIDGE} type bridge {setting}" for setting in settings))
        _ip(*_link_local(BRIDGE, "fe80::ffff"), f"link set {BRIDGE} up")
        return self

    def __exit__(self, *_: object) -> None:
        self._teardown.close()

    def host(self, name: str) -> Host:
        """The host of that name, made at first use. Addresses follow the order of making."""
        if name not in self._hosts:
            host = Host(name, len(self._hosts) + 1)
            self._plug_in(host, self._batches)
            self._hosts[name] = host
        return self._hosts[name]

    def _plug_in(self, host: Host, batches: bool) -> None:
        _ip(f"netns add {host.name}")
        self._teardown.callback(_ip, f"netns delete {host.name}")
        _ip(f"link add {host.port} type veth peer name {INTERFACE} netns {host.name}")
        # A namespace dies in the background, too late to free the port's name for the next network.
        self._teardown.callback(_ip, f"link delete {host.port}")
        _ip(f"link set {host.port} addrgenmode none", f"link set {host.port} master {BRIDGE} up")
        steps = [
            "link set lo up",
            *_link_local(INTERFACE, f"fe80::{host.number:x}"),
            f"address add {host.ipv4}/16 dev {INTERFACE}",
            f"address add {host.ipv6}/64 dev {INTERFACE} nodad",
            f"link set {INTERFACE} up" if batches else f"link set {INTERFACE} gso_max_segs 1 up",
            f"route add 224.0.0.0/4 dev {INTERFACE}",
        ]
        host.run("ip", "-batch", "-", script="\n".join(steps))


def _link_local(interface: str, address: str) -> list[str]:
    """The kernel's own choice of address would wait for duplicate detection."""
    return [
        f"link set {interface} addrgenmode none",
        f"address add {address}/64 dev {interface} nodad",
    ]


def _token_bucket(interface: str, megabits: float) -> list[str]:
    bits = round(megabits * 1e6)
    burst = max(bits // 8 // 200, 4096)  # 5 ms of traffic, and never less than a frame
    bucket = f"tbf rate {bits}bit burst {burst} latency 50ms"
    return ["tc", "qdisc", "replace", "dev", interface, "root", *bucket.split()]


def _ip(*steps: str) -> None:
    _run("ip", "-batch", "-", script="\n".join(steps))


def _run(*command: str, script: str = "") -> str:
    """Refuses outside our own namespaces, so that no command can change a real network."""
    if not is_isolated():
        raise NetworkError("a test network needs namespaces of its own: call isolate() first")
    try:
        result = subprocess.run(command, input=script, capture_output=True, text=True, timeout=60)
    except FileNotFoundError:
        raise NetworkError(f"{command[0]} is missing: install iproute2 and nftables") from None
    if result.returncode:
        raise NetworkError(f"{shlex.join(command)} failed: {result.stderr.strip()}")
    return result.stdout
