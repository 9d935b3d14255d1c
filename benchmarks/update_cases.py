"""What first copies and updates cost the link, both ways, beside rsync and zsync.

Needs iproute2, rsync, zsync and nginx-light, and pip to fetch four wheels once.
"""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from statistics import geometric_mean

from benchmarks import links
from benchmarks.link_cases import Case
from benchmarks.sharing_cases import SHARE, meet, wait_until
from benchmarks.testbed import editions, peers
from benchmarks.testbed.daemon import Device
from benchmarks.testbed.delivery import Request
from benchmarks.testbed.editions import UPDATES, Files
from benchmarks.testbed.figures import Figure, at_most
from benchmarks.testbed.filled_sites import Bench
from benchmarks.testbed.network import Network, is_isolated
from benchmarks.testbed.site import Site

SYNC = ("--sync", "**")
RATE = ("--rate", "200Mbit")
# Long enough for the last acknowledgements and reports to be counted.
AFTERMATH_SECONDS = 1.0


@contextmanager
def serving(files: Files, *options: str, multicast: bool = True) -> Iterator[Site]:
    with Network() as network, Site(network) as site:
        editions.put(files, site.catalog.folder, 0)
        site.start_origin(*RATE, *options, multicast=multicast)
        site.origin.run("origin rescan", timeout=600)
        yield site


def publish(site: Site, files: Files, edition: int = 1) -> None:
    editions.put(files, site.catalog.folder, edition)
    site.origin.run("origin rescan")


def cost(site: Site, *steps: Callable[[], object]) -> int:
    """The bytes through the origin's interface while these steps run."""
    before = site.origin.host.traffic()
    for step in steps:
        step()
    time.sleep(AFTERMATH_SECONDS)
    after = site.origin.host.traffic()
    return after.sent + after.received - before.sent - before.received


def _get_all(site: Site, device: Device) -> int:
    return cost(site, lambda: site.deliver([Request(device, site.catalog.files())]))


def synced(site: Site) -> None:
    for device in site.devices:
        wait_until(
            lambda device=device: not site.catalog.differences(device.output, ""),
            f"{device.name} did not sync",
        )


def kilobytes(name: str, size: float) -> Figure:
    return Figure(f"{name} {size / 1000:,.0f} kB")


def _ours(old: Files, new: Files) -> tuple[int, int]:
    with serving(old) as site:
        first = cost(site, lambda: site.start_devices([0], *SYNC), lambda: synced(site))
        return first, cost(site, lambda: publish(site, new), lambda: synced(site))


def _theirs(old: Files, new: Files, peer: Callable[..., None]) -> tuple[int, int]:
    with Network() as network, Site(network) as site:
        origin, client, costs = network.host("origin"), network.host("client"), []
        for edition, files in enumerate((old, new)):
            editions.put(files, site.catalog.folder, edition)
            before = origin.traffic()
            peer(origin, site.catalog, client, site.folder / "peer")
            after = origin.traffic()
            costs.append(after.sent + after.received - before.sent - before.received)
    return costs[0], costs[1]


def five_updates(bench: Bench) -> list[Figure]:
    """One device with no cache syncs each of five catalogs, and then its update."""
    figures, shares = [], []
    for name, update in UPDATES.items():
        old, new = islice(update(), 2)
        ours, rsync = _ours(old, new), _theirs(old, new, peers.rsync)
        shares.append(ours[1] / rsync[1])
        figures += [
            kilobytes(f"\n  {name}: first copy", ours[0]),
            at_most("of rsync's", ours[0] / rsync[0], 1.03),
            kilobytes("update", ours[1]),
            at_most("of rsync's", shares[-1], 1),
        ]
        if len(new) == 1:  # zsync takes one file at a time.
            figures.append(Figure(f"of zsync's {ours[1] / _theirs(old, new, peers.zsync)[1]:.3f}"))
    return [
        *figures,
        at_most("\n  updates over rsync's, in the mean", geometric_mean(shares), 0.25),
    ]


def _quarter(site: Site) -> int:
    """Of the catalog as caches hold it."""
    return site.origin_stats().packed_bytes // 4


def caches_follow(bench: Bench) -> list[Figure]:
    """Four quarter caches fill with the layer, and fill again after its update."""
    old, new = editions.layer()
    with serving(old) as site:
        site.start_devices([_quarter(site)] * 4)
        first = cost(site, site.fill)
        again = cost(site, lambda: publish(site, new), site.fill)
    return [kilobytes("first fill", first), at_most("second over first", again / first, 0.05)]


def cache_helps(bench: Bench) -> list[Figure]:
    """A device with a filled quarter cache and no copy gets the old layer, or else the new one."""
    old, new = editions.layer()
    with serving(old) as site:
        first, second = site.start_devices([_quarter(site)] * 2)
        site.fill()
        before = _get_all(site, first)
        publish(site, new)
        after = _get_all(site, second)
    return [kilobytes("the old one", before), at_most("the new over that", after / before, 1.05)]


def _eight(*options: str, multicast: bool) -> list[Figure]:
    old, new = editions.layer()
    with serving(old, multicast=multicast) as site:
        devices: Sequence[Device] = site.start_devices([0] * 8, *SYNC, *options)
        for device in devices if options else ():
            meet(site, device)
        synced(site)
        stored, sent = site.origin_stats().packed_bytes, _content_sent(site)
        total = cost(site, lambda: publish(site, new), lambda: synced(site))
        patch, sent = site.origin_stats().packed_bytes - stored, _content_sent(site) - sent
    return [
        at_most("patches", sent / patch, 1.5),
        Figure(f"with all control traffic {total / patch:.2f}"),
    ]


def _content_sent(site: Site) -> int:
    counters = site.origin_stats().counters
    return counters.packet_bytes + counters.https_bytes


def eight_multicast(bench: Bench) -> list[Figure]:
    """Eight devices with no cache sync the layer's update by multicast."""
    return _eight(multicast=True)


def eight_neighbours(bench: Bench) -> list[Figure]:
    """The same as neighbours, with no multicast."""
    return _eight(*SHARE, multicast=False)


def thirty_editions(bench: Bench) -> list[Figure]:
    """The database changes thirty times. A newcomer gets every third edition, and one device is
    off for ten editions at a time."""
    history = editions.database()
    with serving(next(history)) as site:
        (sleeper,) = site.start_devices([0])
        first = _get_all(site, sleeper)
        sleeper.stop()
        stores, arrivals, returns = [], [], []
        for edition, files in enumerate(islice(history, 30), 1):
            publish(site, files, edition)
            if edition % 3 == 0:
                stores.append(site.origin_stats().store.bytes / first)
                (newcomer,) = site.start_devices([0])
                arrivals.append(_get_all(site, newcomer) / first)
                newcomer.stop()
            if edition % 10 == 0:
                waking = cost(site, sleeper.start, sleeper.wait_ready)
                returns.append(waking + _get_all(site, sleeper))
                sleeper.stop()
    return [
        kilobytes("first copy", first),
        Figure("over that, the store: " + " ".join(f"{size:.2f}" for size in stores)),
        Figure("a newcomer: " + " ".join(f"{size:.2f}" for size in arrivals)),
        at_most("at most", max(arrivals), 1.3),
        at_most("after ten editions off", max(returns) / first, 1),
    ]


def one_of_many(bench: Bench) -> list[Figure]:
    """One of 100,000 small files changes, for a device that syncs its folder."""
    files = {f"{n // 1000:02}/{n:05}.txt": f"Note {n}\n".encode() * 20 for n in range(100_000)}
    with serving(files) as site:
        joining = cost(site, lambda: site.start_devices([0], "--sync", "42/"))
        (device,) = site.devices

        def arrived() -> None:
            wait_until(lambda: not site.catalog.differences(device.output, "42"), "no sync")

        arrived()
        time.sleep(AFTERMATH_SECONDS)
        (site.catalog.folder / "42/42000.txt").write_text("Another note\n" * 20)
        change = cost(site, lambda: site.origin.run("origin rescan"), arrived)
    return [kilobytes("joining", joining), at_most("kB for the change", change / 1000, 10)]


CASES: dict[str, Case] = {
    case.__name__.replace("_", "-"): case
    for case in (
        five_updates,
        caches_follow,
        cache_helps,
        eight_multicast,
        eight_neighbours,
        thirty_editions,
        one_of_many,
    )
}

RIVALS = {"five-updates": five_updates}


def prepare() -> None:
    if not is_isolated():
        editions.fetch_wheels()


if __name__ == "__main__":
    prepare()
    sys.exit(links.main(CASES, "all"))
