"""A real Prometheus scrapes a site on a bridge. Run as a program: see test_metrics.py."""

import json
import shutil
import subprocess

from benchmarks.testbed.network import Network
from benchmarks.testbed.site import Site
from tests.network.scenarios import OPTIONS, distinct, until

FILE = 8 << 20
METRICS = ("--metrics", "0.0.0.0:9480")


def scrape(site, watcher):
    paths = site.catalog.add_random(3, FILE)
    origin = site.start_origin(*OPTIONS, "--gather", "1s", "--rate", "80Mbit", *METRICS)
    relay = site.start_relay(*METRICS)
    direct, _ = site.start_devices([FILE] * 2, *METRICS)
    (relayed,) = site.start_devices([FILE], *METRICS, relay=relay)
    relayed.host.watch(relay.host)
    before = {daemon: daemon.host.traffic() for daemon in site.daemons}
    site.fill([direct, site.devices[1]])
    site.deliver(distinct([direct, site.devices[1]], paths))
    # The bridge has flooded the group to the other two as well, so their count starts here.
    flooded = {daemon: daemon.host.traffic() for daemon in site.daemons}
    relay_before = relay.host.received_from(origin.host)
    site.deliver(distinct([relayed], paths))
    after = {daemon: daemon.host.traffic() for daemon in site.daemons}
    interfaces = {
        (origin, "origin_sent"): after[origin].sent - before[origin].sent,
        (direct, "device_received"): after[direct].received - before[direct].received,
        (relayed, "device_received"): after[relayed].received - flooded[relayed].received,
        (relay, "relay_received"): relay.host.received_from(origin.host) - relay_before,
        (relay, "relay_sent"): relayed.host.received_from(relay.host),
    }

    targets = {daemon: f"{daemon.host.ipv4}:9480" for daemon in site.daemons}
    job = {"job_name": "cachedaemon", "static_configs": [{"targets": list(targets.values())}]}
    rules = shutil.copy("config/alerts.yml", site.folder)
    config = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job], "rule_files": [rules]}
    (site.folder / "prometheus.yml").write_text(json.dumps(config))
    options = [
        f"--config.file={site.folder}/prometheus.yml",
        f"--storage.tsdb.path={site.folder}/tsdb",
        "--web.listen-address=127.0.0.1:9090",
    ]

    def curl(*arguments):
        command = watcher.command(["curl", "-fs", "--noproxy", "*", *arguments])
        return subprocess.run(command, capture_output=True, text=True).stdout

    def query(expression):
        answer = curl(
            "http://127.0.0.1:9090/api/v1/query", "--data-urlencode", f"query={expression}"
        )
        found = json.loads(answer)["data"]["result"] if answer else []
        return float(found[0]["value"][1]) if found else None

    prometheus = subprocess.Popen(watcher.command(["prometheus", *options]))
    try:
        until(lambda: query("sum(cachedaemon_ready)") == len(targets))
        for (daemon, name), counted in interfaces.items():
            reported = query(f'sum(cachedaemon_{name}_bytes_total{{instance="{targets[daemon]}"}})')
            print(f"{daemon.name} {name}: {reported / counted:.4f} of the interface's count")
            assert abs(reported / counted - 1) < 0.03, (daemon.name, name, reported, counted)
    finally:
        prometheus.kill()
        prometheus.wait()
    for daemon in (origin, relay, direct):
        text = curl(f"http://{targets[daemon]}/metrics")
        assert "cachedaemon_info" in text
        subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)


if __name__ == "__main__":
    with Network() as network, Site(network) as site:
        scrape(site, network.host("prometheus"))
