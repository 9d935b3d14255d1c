"""The evening site: twenty viewers start 2 s apart, each on another title of 120 s."""

import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

from benchmarks.link_cases import HEADLINE, Case
from benchmarks.testbed import players, real_players
from benchmarks.testbed.daemon import SiteError
from benchmarks.testbed.figures import Figure, at_least, at_most
from benchmarks.testbed.filled_sites import FILE_BYTES, Bench, Workload
from benchmarks.testbed.network import Network
from benchmarks.testbed.players import TITLE_SECONDS, Outcome, Viewing
from benchmarks.testbed.site import Site
from benchmarks.testbed.upstreams import nginx

PLAYLISTS = replace(HEADLINE, playlists=True)
GAP_SECONDS, SEEKER, SEEK = 2, 15, (12, 80)
BEARABLE_PERCENT = 0.5


@dataclass(frozen=True)
class Evening:
    outcomes: list[Outcome]
    link_load: float

    @property
    def stalled_percent(self) -> float:
        return (
            100 * sum(each.stalled for each in self.outcomes) / len(self.outcomes) / TITLE_SECONDS
        )

    def figures(self, percent: float, usual: float, worst: float) -> list[Figure]:
        start_ups = [each.start_up for each in self.outcomes]
        return [
            at_most("% stalled", self.stalled_percent, percent),
            at_most("median start-up", median(start_ups), usual),
            at_most("worst", max(start_ups), worst),
            Figure(f"link load {self.link_load:.2f}"),
        ]


def watch(
    site: Site, tops: Sequence[str], *, seek: bool = False, limit: float = math.inf
) -> Evening:
    """Each viewer reads below one of `tops`. They give up once `limit` percent is stalled."""
    paths = site.catalog.files()
    titles = [
        path for path in paths if path.startswith("title") and path.endswith(".m3u8")
    ] or paths
    viewings = [
        Viewing(
            top + title,
            str(site.catalog.folder / title),
            GAP_SECONDS * n,
            SEEK if seek and n == SEEKER else None,
        )
        for n, (top, title) in enumerate(zip(tops, titles, strict=True))
    ]
    command = players.command(viewings, limit / 100 * len(titles) * TITLE_SECONDS)
    origin = site.network.host("origin")
    before = origin.traffic().sent
    done = subprocess.run(
        site.network.host("players").command(command), stdout=subprocess.PIPE, timeout=900
    )
    if done.returncode:
        raise SiteError("a player failed")
    outcomes = [Outcome(**each) for each in json.loads(done.stdout)]
    return Evening(outcomes, (origin.traffic().sent - before) / FILE_BYTES)


def evening(bench: Bench, workload: Workload, megabits: float, *options: str, **how) -> Evening:
    with bench.site(workload) as site:
        site.start_origin("--rate", f"{megabits:g}Mbit", *options)
        devices = site.start_devices(
            workload.cache_sizes(site.catalog), "--gateway", "0.0.0.0:8080"
        )
        return watch(site, [f"http://{device.host.ipv4}:8080/files/" for device in devices], **how)


def evening_files(bench: Bench) -> list[Figure]:
    """The evening site at 7 Mbit, each title one file."""
    return evening(bench, HEADLINE, 7).figures(0.1, 2, 3.5)


def evening_seek(bench: Bench, workload: Workload = HEADLINE) -> list[Figure]:
    """The same, while one viewer jumps from 12 s to 80 s, as the last ones start."""
    result = evening(bench, workload, 7, seek=True)
    return [at_most("seek", result.outcomes[SEEKER].seek_wait, 2.5), *result.figures(0.1, 2, 3.5)]


def evening_hls(bench: Bench) -> list[Figure]:
    """The evening site at 7 Mbit, as HLS."""
    return evening(bench, PLAYLISTS, 7).figures(0.1, 2, 3.5)


def evening_hls_seek(bench: Bench) -> list[Figure]:
    """The same, with that jump."""
    return evening_seek(bench, PLAYLISTS)


def evening_hls_6(bench: Bench) -> list[Figure]:
    """The evening site at 6 Mbit, as HLS."""
    return evening(bench, PLAYLISTS, 6).figures(0.5, 3, 5)


def evening_real(bench: Bench) -> list[Figure]:
    """ffmpeg (MP4, HLS, DASH) and hls.js in Chromium play beside six viewers at 7 Mbit."""
    if not os.path.isfile(hls_js := os.environ.get("HLS_JS", "")):
        raise SiteError("set HLS_JS to the dist/hls.min.js of `npm install hls.js`")
    forms, seconds = (*real_players.FORMS, "player.html"), 60
    with Network() as network, Site(network) as site:
        site.catalog.add_playlists(6, FILE_BYTES)
        for number in range(len(forms)):  # Each has a bit rate, and so bytes, of its own.
            real_players.encode(
                site.catalog.folder / f"real-{number}", seconds, 1400 + number, Path(hls_js)
            )
        site.start_origin("--rate", "7Mbit")
        devices = site.start_devices([site.catalog.size() // 4] * 10, "--gateway", "0.0.0.0:8080")
        site.fill()
        tops = [f"http://{device.host.ipv4}:8080/files/" for device in devices]
        urls = [f"{tops.pop()}real-{number}/{form}" for number, form in enumerate(forms)]
        command = network.host("players").command(
            [sys.executable, "-m", real_players.__name__, *urls]
        )
        with ThreadPoolExecutor() as pool:
            others = pool.submit(watch, site, tops)
            time.sleep(GAP_SECONDS * len(tops))
            outcomes = json.loads(subprocess.check_output(command, timeout=400))
    figures = [at_most("others' % stalled", others.result().stalled_percent, 0.1)]
    for form, (played, stalled) in zip(forms, outcomes, strict=True):
        figures += [
            at_least(f"{form}: seconds played", played, seconds - 1),
            at_most("stalled", stalled, 0),
        ]
    return figures


def _narrowest(run: Callable[[float], Evening], low: float, high: float, step: float) -> Figure:
    """By halving. `low` is taken to be too narrow, and `high` is tried like any other."""
    found, high = None, high + step
    while high - low > step:
        middle = low + (high - low) / step // 2 * step
        if run(middle).stalled_percent < BEARABLE_PERCENT:
            found = high = middle
        else:
            low = middle
    return (
        Figure(f"{found:g} Mbit")
        if found
        else Figure(f"over {low:g} Mbit", "a narrower one", False)
    )


def narrowest_coded(bench: Bench) -> list[Figure]:
    """The narrowest link on which the evening's HLS viewers stall under 0.5% of the time."""
    return [
        _narrowest(
            lambda rate: evening(bench, PLAYLISTS, rate, limit=BEARABLE_PERCENT), 5.25, 7, 0.25
        )
    ]


def narrowest_uncoded(bench: Bench) -> list[Figure]:
    """The same with ordinary caches."""

    def run(megabits: float) -> Evening:
        return evening(bench, PLAYLISTS, megabits, "--delivery", "uncoded", limit=BEARABLE_PERCENT)

    return [_narrowest(run, 17, 24, 1)]


def narrowest_nginx(bench: Bench) -> list[Figure]:
    """The same from nginx, on a shaped link."""

    def run(megabits: float) -> Evening:
        with bench.site(PLAYLISTS) as site:
            origin = site.network.host("origin")
            origin.shape_egress(megabits)
            with nginx(site.catalog.folder, site.folder / "nginx", 80, "listen 8080;", origin):
                tops = [f"http://{origin.ipv4}:8080/"] * len(PLAYLISTS.caches)
                return watch(site, tops, limit=BEARABLE_PERCENT)

    return [_narrowest(run, 26, 41, 1)]


def _named(*cases: Case) -> dict[str, Case]:
    return {case.__name__.replace("_", "-"): case for case in cases}


CASES = _named(
    evening_files, evening_seek, evening_hls, evening_hls_seek, evening_hls_6, evening_real
)
RIVALS = _named(narrowest_coded, narrowest_uncoded, narrowest_nginx)
