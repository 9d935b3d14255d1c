"""The sites whose link load is measured, each with its goals.

A case that returns has had every `get` succeed and every output compared with its source.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial

from benchmarks.testbed.delivery import Delivery, Midway, Request
from benchmarks.testbed.figures import Figure, at_least, at_most, near
from benchmarks.testbed.filled_sites import Bench, Workload
from benchmarks.testbed.network import Host, Network
from benchmarks.testbed.site import Site
from benchmarks.testbed.upstreams import nginx

Case = Callable[[Bench], list[Figure]]
Fault = Callable[[Host], None]

HEADLINE = Workload(files=20, caches=(0.25,) * 20)
COORDINATED = replace(HEADLINE, coordinated=True)
RATE = ("--rate", "50Mbit")
PATIENCE = ("--gather", "10s", "--max-delay", "60s")
HEADLINE_OPTIONS = (*RATE, *PATIENCE)

HEADLINE_GOAL = 3.9
FAULT_GOAL = 4.9
MIDWAY_LOAD = HEADLINE_GOAL / 2
VICTIM = "device-0"


@contextmanager
def running(
    bench: Bench,
    workload: Workload = HEADLINE,
    options: Sequence[str] = HEADLINE_OPTIONS,
    *,
    faults: dict[str, Fault] | None = None,
    devices: int | None = None,
    network: Network | None = None,
) -> Iterator[Site]:
    """A ready multicast site. `faults`, by host name, are in place before any daemon starts."""
    network = network or Network()
    with bench.site(workload, network) as site:
        for name, fault in (faults or {}).items():
            fault(network.host(name))
        site.start_origin(*options, *workload.options)
        site.start_devices(workload.cache_sizes(site.catalog)[:devices])
        yield site


def one_file_each(site: Site, *, files: int | None = None, spread: float = 0) -> list[Request]:
    """Deal the catalog's first files to the devices in turn, evenly over `spread` seconds."""
    paths = site.catalog.files()[:files]
    step = spread / (len(site.devices) - 1)
    return [
        Request(device, [paths[number % len(paths)]], delay=number * step)
        for number, device in enumerate(site.devices)
    ]


def loss_at_each_device(workload: Workload, fraction: float) -> dict[str, Fault]:
    lose = partial(Host.lose, fraction=fraction)
    return {f"device-{number}": lose for number in range(len(workload.caches))}


@cache
def clean_delivery(bench: Bench) -> Delivery:
    """The headline, run once: other cases' times are relative to it."""
    with running(bench) as site:
        return site.deliver(one_file_each(site))


def link_load(delivery: Delivery, goal: float) -> list[Figure]:
    return [at_most("link load", delivery.link_load, goal), duration(delivery)]


def duration(delivery: Delivery) -> Figure:
    return Figure(f"{delivery.seconds:.1f} s")


def others_unharmed(delivery: Delivery, clean: Delivery) -> list[Figure]:
    others = max(seconds for name, seconds in delivery.finished.items() if name != VICTIM)
    slowdown = at_most("others' time over clean", others / clean.seconds, 1.35)
    return [slowdown, *link_load(delivery, FAULT_GOAL)]


def headline(bench: Bench) -> list[Figure]:
    """20 devices with quarter caches, each asking for another file, by multicast."""
    delivery = clean_delivery(bench)
    origin = delivery.usage["origin"]
    return [
        *link_load(delivery, HEADLINE_GOAL),
        Figure(f"payload {delivery.payload_load:.3f}"),
        Figure(f"origin {origin.cpu_seconds:.1f} CPU s and {origin.peak_rss >> 20} MiB"),
    ]


def relay(bench: Bench, workload: Workload = HEADLINE, goal: float = HEADLINE_GOAL) -> list[Figure]:
    """The headline through a relay."""
    with bench.site(workload) as site:
        site.start_origin(*HEADLINE_OPTIONS, *workload.options, multicast=False)
        site.start_devices(workload.cache_sizes(site.catalog), relay=site.start_relay())
        return link_load(site.deliver(one_file_each(site)), goal)


def coordinated(bench: Bench) -> list[Figure]:
    """The headline with --coordinate 20."""
    with running(bench, COORDINATED) as site:
        return link_load(site.deliver(one_file_each(site)), 2.95)


def coordinated_relay(bench: Bench) -> list[Figure]:
    """The same through a relay."""
    return relay(bench, COORDINATED, 2.99)


def coordinated_16(bench: Bench) -> list[Figure]:
    """The same by multicast, with only 16 of the 20 present."""
    with running(bench, COORDINATED, devices=16) as site:
        return link_load(site.deliver(one_file_each(site)), 2.85)


def coordinated_8(bench: Bench) -> list[Figure]:
    """Eight devices with caches of an eighth of the headline catalog, and --coordinate 8."""
    with running(bench, Workload(files=20, caches=(0.125,) * 8, coordinated=True)) as site:
        return link_load(site.deliver(one_file_each(site)), 3.8)


def uncoded(bench: Bench) -> list[Figure]:
    """The headline with an ordinary cache, as the baseline."""
    with running(bench, options=(*HEADLINE_OPTIONS, "--delivery", "uncoded")) as site:
        delivery = site.deliver(one_file_each(site))
    return [near("link load", delivery.link_load, 16, 0.05), duration(delivery)]


def one_file(bench: Bench) -> list[Figure]:
    """Twelve devices with quarter caches, all asking for one file."""
    with running(bench, devices=12) as site:
        return link_load(site.deliver(one_file_each(site, files=1)), 0.87)


def spread(bench: Bench) -> list[Figure]:
    """The headline's requests spread over 7 s, with the default --gather and --max-delay."""
    with running(bench, options=RATE) as site:
        return link_load(site.deliver(one_file_each(site, spread=7)), 6.2)


def loss_2(bench: Bench) -> list[Figure]:
    """The headline with 2% loss at each device."""
    with running(bench, faults=loss_at_each_device(HEADLINE, 0.02)) as site:
        return link_load(site.deliver(one_file_each(site)), 4.15)


def loss_10(bench: Bench) -> list[Figure]:
    """The headline with 10% loss at each device."""
    with running(bench, faults=loss_at_each_device(HEADLINE, 0.10)) as site:
        return link_load(site.deliver(one_file_each(site)), 4.9)


def one_bad_device(bench: Bench, fault: Fault) -> list[Figure]:
    clean = clean_delivery(bench)
    with running(bench, faults={VICTIM: fault}) as site:
        return others_unharmed(site.deliver(one_file_each(site)), clean)


def deaf(bench: Bench) -> list[Figure]:
    """The headline with one device that hears no multicast."""
    return one_bad_device(bench, Host.drop_multicast)


def slow(bench: Bench) -> list[Figure]:
    """The headline with one device capped at 5 Mbit."""
    return one_bad_device(bench, lambda host: host.cap_ingress(megabits=5))


def small_mtu(bench: Bench) -> list[Figure]:
    """The headline with one device whose MTU is 1,280."""
    return one_bad_device(bench, lambda host: host.set_mtu(1280))


def device_killed(bench: Bench) -> list[Figure]:
    """The headline with one device killed midway."""
    clean = clean_delivery(bench)
    with running(bench) as site:
        kill = Midway(MIDWAY_LOAD, site.devices[0].kill)
        return others_unharmed(site.deliver(one_file_each(site), midway=kill), clean)


def on_shaped_link(bench: Bench, options: Sequence[str]) -> Delivery:
    shaped: dict[str, Fault] = {"origin": lambda host: host.shape_egress(megabits=50)}
    with running(bench, options=options, faults=shaped) as site:
        return site.deliver(one_file_each(site))


def defaults(bench: Bench) -> list[Figure]:
    """The headline with no --rate, --gather or --max-delay, on a link shaped to 50 Mbit."""
    clean, delivery = clean_delivery(bench), on_shaped_link(bench, ())
    slowdown = at_most("time over clean", delivery.seconds / clean.seconds, 1.1)
    return [slowdown, *link_load(delivery, 3.7)]


def no_rate(bench: Bench) -> list[Figure]:
    """The headline without --rate, on a link shaped to 50 Mbit."""
    clean, delivery = clean_delivery(bench), on_shaped_link(bench, PATIENCE)
    return [
        at_most("time over clean", delivery.seconds / clean.seconds, 1.4),
        Figure(f"link load {delivery.link_load:.3f}"),
        duration(delivery),
    ]


def origin_restart(bench: Bench) -> list[Figure]:
    """The headline with the origin killed midway and restarted."""
    with running(bench) as site:
        restart = Midway(MIDWAY_LOAD, site.origin.restart)
        delivery = site.deliver(one_file_each(site), midway=restart)
    done, asked = len(delivery.finished), len(site.devices)
    return [
        Figure(f"gets done {done}", str(asked), done == asked),
        Figure(f"link load {delivery.link_load:.3f}"),
        duration(delivery),
    ]


def without_multicast(bench: Bench, seconds: float) -> Delivery:
    with running(bench) as site:
        hosts = [device.host for device in site.devices]

        def cut() -> None:
            with ThreadPoolExecutor(len(hosts)) as pool:
                list(pool.map(Host.drop_multicast, hosts))
                time.sleep(seconds)
                list(pool.map(Host.heal, hosts))

        return site.deliver(one_file_each(site), midway=Midway(MIDWAY_LOAD, cut))


def outage(bench: Bench) -> list[Figure]:
    """The headline with no multicast for 3 s, midway."""
    return link_load(without_multicast(bench, 3), 4.6)


def long_outage(bench: Bench) -> list[Figure]:
    """The headline with no multicast for 25 s, midway, so that devices turn to HTTPS."""
    return link_load(without_multicast(bench, 25), 7.5)


def relay_away(bench: Bench) -> list[Figure]:
    """The headline through a relay that is killed midway, and started again after 8 s."""
    with bench.site(HEADLINE) as site:
        site.start_origin(*HEADLINE_OPTIONS, multicast=False)
        relay = site.start_relay()
        site.start_devices(HEADLINE.cache_sizes(site.catalog), relay=relay)

        def interrupt() -> None:
            relay.kill()
            time.sleep(8)
            relay.start()

        delivery = site.deliver(one_file_each(site), midway=Midway(MIDWAY_LOAD, interrupt))
    return link_load(delivery, 5.8)


def expiry(bench: Bench) -> list[Figure]:
    """The headline on a bridge that forgets a multicast membership after 5 s."""
    with running(bench, network=Network(membership_seconds=5)) as site:
        return link_load(site.deliver(one_file_each(site)), FAULT_GOAL)


def tree(bench: Bench) -> list[Figure]:
    """The headline through a top relay and two middle relays, ten devices under each."""
    with bench.site(HEADLINE) as site:
        site.start_origin(*HEADLINE_OPTIONS, multicast=False)
        top = site.start_relay()
        middles = [site.start_relay(parent=top) for _ in range(2)]
        for middle in middles:
            site.start_devices(HEADLINE.cache_sizes(site.catalog)[:10], relay=middle)
        delivery = site.deliver(one_file_each(site))
    loads = delivery.inbound_loads
    return [
        at_most("into the top", delivery.link_load, HEADLINE_GOAL),
        at_most("into a middle", max(loads[middle.name] for middle in middles), 3.65),
        at_most("into a device", max(loads[device.name] for device in site.devices), 0.85),
        duration(delivery),
    ]


def ipv6(bench: Bench) -> list[Figure]:
    """The headline over IPv6."""
    with running(bench, replace(HEADLINE, ipv6=True)) as site:
        return link_load(site.deliver(one_file_each(site)), HEADLINE_GOAL)


def paper(bench: Bench) -> list[Figure]:
    """The paper's example: two devices, two files, caches of one file."""
    workload = Workload(files=2, caches=(0.5, 0.5))
    with running(bench, workload, (*HEADLINE_OPTIONS, "--delivery", "cheapest")) as site:
        delivery = site.deliver(one_file_each(site))
    return [near("payload", delivery.payload_load, 0.75, 0.02), duration(delivery)]


def small_caches(bench: Bench) -> list[Figure]:
    """Twelve devices, two files, caches of 0.8 files, six asking for each file."""
    with running(bench, Workload(files=2, caches=(0.4,) * 12)) as site:
        delivery = site.deliver(one_file_each(site))
    schemes = "+".join(sorted({round_.scheme for round_ in delivery.origin.recent_rounds}))
    return [Figure(f"scheme {schemes}", "linear", schemes == "linear"), *link_load(delivery, 1.38)]


def shared_caches(bench: Bench) -> list[Figure]:
    """Ten devices with half caches, each asking for two files, all 20 distinct."""
    with running(bench, Workload(files=20, caches=(0.5,) * 10)) as site:
        paths = site.catalog.files()
        requests = [Request(d, paths[2 * n : 2 * n + 2]) for n, d in enumerate(site.devices)]
        return link_load(site.deliver(requests), 2.35)


def empty_caches(bench: Bench) -> list[Figure]:
    """One file to eight empty caches, with 2% loss at each."""
    workload = Workload(files=1, caches=(0.25,) * 8, filled=False)
    with running(bench, workload, faults=loss_at_each_device(workload, 0.02)) as site:
        return link_load(site.deliver(one_file_each(site)), 1.14)


def fill(bench: Bench) -> list[Figure]:
    """The headline's 20 caches, filled together."""
    with running(bench, replace(HEADLINE, filled=False)) as site:
        sent, began = site.origin.host.traffic().sent, time.monotonic()
        site.fill()
        load = (site.origin.host.traffic().sent - sent) / site.catalog.size()
        seconds = time.monotonic() - began
        delivery = site.deliver(one_file_each(site))
    return [
        at_most("catalogs", load, 1.25),
        Figure(f"{seconds:.1f} s"),
        *link_load(delivery, HEADLINE_GOAL),
    ]


def stdlib(bench: Bench) -> list[Figure]:
    """Python's standard library to four devices with unequal caches."""
    with running(bench, Workload(files=None, caches=(0.1, 0.25, 0.5, 0.75))) as site:
        delivery = site.deliver([Request(d, ["stdlib"]) for d in site.devices], timeout=900)
        files = len(site.catalog.files())
    return [
        Figure(f"{files} files in {delivery.rounds} rounds"),
        at_least("files a round", files / delivery.rounds if delivery.rounds else 0, 10),
        Figure(f"link load {delivery.link_load:.3f} of the folder"),
        duration(delivery),
    ]


# Cases that share a workload stand together, so that it is filled only once.
def on_demand(bench: Bench) -> list[Figure]:
    """Eight devices ask together for a file that the origin has yet to fetch from nginx."""
    workload, network = Workload(files=1, caches=(0,) * 8, filled=False), Network()
    with bench.site(workload, network) as site:
        folder, host = site.folder / "nginx", network.host("origin")
        with nginx(site.catalog.folder, folder, 8080, "location / { autoindex off; }", host) as url:
            site.start_origin(*RATE, "--catalog", url, "--on-demand")
            site.start_devices(workload.cache_sizes(site.catalog))
            delivery = site.deliver(one_file_each(site))
        requests = len((folder / "access.log").read_text().splitlines())
    return [at_most("upstream requests", requests, 1), *link_load(delivery, 1.3)]


CASES: dict[str, Case] = {
    case.__name__.replace("_", "-"): case
    for case in (
        headline,
        relay,
        uncoded,
        one_file,
        spread,
        loss_2,
        loss_10,
        deaf,
        slow,
        small_mtu,
        device_killed,
        no_rate,
        defaults,
        origin_restart,
        outage,
        long_outage,
        relay_away,
        expiry,
        tree,
        ipv6,
        coordinated,
        coordinated_relay,
        coordinated_16,
        coordinated_8,
        fill,
        paper,
        small_caches,
        shared_caches,
        empty_caches,
        stdlib,
        on_demand,
    )
}
