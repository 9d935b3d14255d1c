"""An origin, its relays and its devices, as real processes that end with the `with` block.

For example, on loopback:

    with Site() as site:
        paths = site.catalog.add_random(2, 1_000_000)
        site.start_origin("--gather", "10s")
        devices = site.start_devices([1_000_000] * 2, relay=site.start_relay())
        site.fill()
        delivery = site.deliver([Request(d, [p]) for d, p in zip(devices, paths)])
"""

import shutil
import socket
import statistics
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

import msgspec

from benchmarks.testbed.catalog import Catalog
from benchmarks.testbed.commands import Command, run_together
from benchmarks.testbed.daemon import Daemon, Device, Server, SiteError
from benchmarks.testbed.delivery import Delivery, Midway, Request
from benchmarks.testbed.network import Host, Network
from benchmarks.testbed.programs import CURRENT, Program
from cachedaemon_origin.stats import OriginStats

PORT = 7700
IPV4_GROUP = "239.77.0.1:7701"
IPV6_GROUP = "[ff15::77]:7701"
LOG_TAIL_LINES = 12


class Site:
    """Each daemon has a host of its own on `network`. Without one, all share 127.0.0.1.

    Everything is stored in `folder`, which stays. Without one it is stored in a temporary folder,
    which stays only with `keep`. Daemons and their hosts are named `origin`, `relay-0`, `device-0`
    and so on, so a fault can be set on a host before its daemon starts.
    """

    origin: Server

    def __init__(
        self,
        network: Network | None = None,
        *,
        ipv6: bool = False,
        folder: Path | None = None,
        keep: bool = False,
        program: Program = CURRENT,
    ) -> None:
        self.program = program
        """What the daemons that start from now on run."""
        self.network = network
        self.folder = folder or Path(tempfile.mkdtemp(prefix="cachedaemon-"))
        self.catalog = Catalog(self.folder / "catalog")
        self.daemons: list[Daemon] = []
        self.relays: list[Server] = []
        self.devices: list[Device] = []
        self._ipv6 = ipv6
        self._teardown = ExitStack()
        if folder is None and keep:
            self._teardown.callback(print, f"Kept {self.folder}", file=sys.stderr)
        elif folder is None:
            self._teardown.callback(shutil.rmtree, self.folder)
        # Devices remember the origin's address. As the first host it has the same one every time.
        self._host("origin")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        with self._teardown:
            if error is not None and not isinstance(error, KeyboardInterrupt | SystemExit):
                self._print_log_tails()

    def start_origin(self, *options: str, multicast: bool = True) -> Server:
        """Returns once it is ready. There is never multicast without a test network."""
        options = ("--catalog", str(self.catalog.folder), *options)
        if "--rate" in options and "--fill-rate" not in options:
            options += ("--fill-rate", "1Gbit")  # Filling only prepares what is measured.
        if multicast and self.network:
            options += ("--multicast", IPV6_GROUP if self._ipv6 else IPV4_GROUP)
        self.origin = self._server("origin", "origin serve", options)
        self._start([self.origin])
        return self.origin

    def start_relay(self, *options: str, parent: Server | None = None) -> Server:
        """Returns once it is ready."""
        options = ("--invite", self.invite(), *options)
        if parent:
            options += ("--parent", parent.address)
        upstream = parent or self.origin
        relay = self._server(f"relay-{len(self.relays)}", "relay", options, upstream)
        if relay.host and upstream.host:
            # Its interface's own counter would include the acknowledgements of its children.
            relay.host.watch(upstream.host)
        self.relays.append(relay)
        self._start([relay])
        return relay

    def start_devices(
        self, cache_sizes: Sequence[int], *options: str, relay: Server | None = None
    ) -> list[Device]:
        """One device for each cache size. Returns once all are ready; they fill only when told."""
        options = ("--invite", self.invite(len(cache_sizes)), "--off-peak", "never", *options)
        if relay:
            options += ("--relay", relay.address)
        devices = []
        for number, size in enumerate(cache_sizes, len(self.devices)):
            name = f"device-{number}"
            own_options = ("--cache-size", str(size), *options)
            devices.append(Device(name, own_options, folder=self.folder, host=self._host(name)))
        self.devices += devices
        self._start(devices)
        return devices

    def invite(self, uses: int = 1) -> str:
        return self.origin.run("origin invite", "--uses", str(uses)).stdout.strip()

    def origin_stats(self) -> OriginStats:
        return msgspec.convert(self.origin.stats(), OriginStats)

    def fill(self, devices: Sequence[Device] | None = None, *, timeout: float = 900) -> None:
        """Fill these devices' caches, or all, in parallel."""
        fills = [
            Command(device, "fill") for device in (self.devices if devices is None else devices)
        ]
        run_together(fills, timeout=timeout, meanwhile=self.check_alive)

    def deliver(
        self, requests: Sequence[Request], *, midway: Midway | None = None, timeout: float = 300
    ) -> Delivery:
        """Make the requests, wait for them, and compare every output with its source."""
        unit = statistics.mean(self.catalog.size(p) for r in requests for p in r.paths) or 1
        gets = {Command(r.device, "get", r.paths, r.delay): r for r in requests}
        counted = self.origin_stats().counters
        used = {daemon.name: daemon.usage().cpu_seconds for daemon in self.daemons}
        received = self._received()
        sent = self._sent()

        def meanwhile() -> None:
            nonlocal midway
            self.check_alive()
            if midway and self._sent() - sent >= midway.load * unit:
                midway.action()
                midway = None

        ends = run_together(list(gets), timeout=timeout, meanwhile=meanwhile)
        if midway:
            raise SiteError(f"the delivery ended before the link load reached {midway.load:g}")
        link_bytes = self._sent() - sent
        inbound = {name: total - received[name] for name, total in self._received().items()}
        usage = {daemon.name: daemon.usage() for daemon in self.daemons}
        stats = self.origin_stats()
        for get in ends:
            self.check_output(gets[get])
        return Delivery(
            link_load=link_bytes / unit,
            payload_load=(stats.counters.payload_bytes - counted.payload_bytes) / unit,
            inbound_loads={name: size / unit for name, size in inbound.items()},
            rounds=stats.counters.rounds - counted.rounds,
            finished={get.daemon.name: ends[get] for get in sorted(ends, key=ends.__getitem__)},
            origin=stats,
            usage={n: replace(u, cpu_seconds=u.cpu_seconds - used[n]) for n, u in usage.items()},
        )

    def _host(self, name: str) -> Host | None:
        return self.network.host(name) if self.network else None

    def _server(
        self, name: str, verb: str, options: Sequence[str], parent: Server | None = None
    ) -> Server:
        host = self._host(name)
        if host is None:
            address = f"127.0.0.1:{free_port()}"
        else:
            address = f"[{host.ipv6}]:{PORT}" if self._ipv6 else f"{host.ipv4}:{PORT}"
        return Server(
            name, verb, options, folder=self.folder, host=host, address=address, parent=parent
        )

    def _start(self, daemons: Sequence[Daemon]) -> None:
        for daemon in daemons:
            self.daemons.append(daemon)
            self._teardown.callback(daemon.stop)
            daemon.program = self.program
            daemon.start()
        for daemon in daemons:
            daemon.wait_ready()

    def _sent(self) -> int:
        if self.origin.host:
            return self.origin.host.traffic().sent
        counters = self.origin_stats().counters
        return counters.packet_bytes + counters.https_bytes

    def _received(self) -> dict[str, int]:
        totals = {d.name: d.host.traffic().received for d in self.devices if d.host}
        for relay in self.relays:
            if relay.host and relay.parent and relay.parent.host:
                totals[relay.name] = relay.host.received_from(relay.parent.host)
        return totals

    def check_alive(self) -> None:
        for daemon in self.daemons:
            daemon.check_alive()

    def check_output(self, request: Request) -> None:
        for path in request.paths:
            if wrong := self.catalog.differences(request.device.output, path):
                name = request.device.name
                raise SiteError(f"{len(wrong)} wrong or missing on {name}, first {wrong[0]}")

    def _print_log_tails(self) -> None:
        for daemon in self.daemons:
            tail = daemon.log.read_text(errors="replace").splitlines()[-LOG_TAIL_LINES:]
            print(f"--- {daemon.log}", *tail, sep="\n", file=sys.stderr)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])
