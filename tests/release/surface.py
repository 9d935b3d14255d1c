"""All that a version offers its users, one fact to a line. Run as a program, in namespaces."""

import json
import subprocess
import sys
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from benchmarks.testbed.programs import CURRENT, Program
from tests.release import pool
from tests.release.daemons import (
    FILES,
    SITE,
    coded_round,
    fill,
    open_site,
    request,
    until,
    wait_ready,
)

ORIGIN_ROUTES = "enrol control stream presence manifest advice slot fetch hashes cells"


def surface(site, program):
    origin = site.origin(program, "origin", 7700)
    wait_ready(origin)
    invite = origin.invite()
    relay = site.relay(program, "relay", 7701, "--invite", invite)
    script = [*program.python, Path(__file__).parent / "declared.py", invite]
    facts = set(subprocess.check_output(script, cwd=SITE, text=True).splitlines())
    wait_ready(relay)
    options = ("--invite", invite, "--relay", relay.address)
    twins = Program(("env", "CACHEDAEMON_KERNELS=python", *program.python))
    ann, bo = site.device(program, "ann", 7702, *options), site.device(twins, "bo", 7703, *options)
    wait_ready(ann, bo)
    fill(ann, bo)

    def look_at_a_transfer():
        waiting = until(lambda: (stats := ann.stats())["transfers"] and stats, "a transfer shows")
        facts.update(_keys("stats device ", waiting))

    # A list shows its members' keys only once it has some.
    coded_round(origin, ann, bo, look_at_a_transfer)
    if bo.stats()["kernels"].startswith("Python"):
        facts.add("variable CACHEDAEMON_KERNELS")
    facts.update(_routes(origin, relay, ann))
    for role, daemon in {"device": ann, "relay": relay, "origin": origin}.items():
        facts.update(_keys(f"stats {role} ", daemon.stats()), _monitoring(role, daemon))
    facts.update(_printed(origin, "origin devices", "origin invites"))
    with pool.upstream():
        facts.update(_of_a_pool(site, program))
    return sorted(facts)


def _of_a_pool(site, program):
    origin, _, di, _ = pool.start(site, program, program, program)
    until(lambda: origin.stats()["pools"], "the origin has seen who shares")
    di.run("get", "--background", "m/small/c")
    for path in ("list.m3u8", "b"):
        yield f"route gateway GET as a proxy {request(di.port, pool.UPSTREAM + path)[0]}"
    assert di.stats()["viewers"]
    for role, daemon in {"device": di, "origin": origin}.items():
        yield from _keys(f"stats {role} ", daemon.stats())
        yield from _monitoring(role, daemon)
    yield from _printed(di, "ls", "transfers")


def _printed(daemon, *commands):
    for command in commands:
        printed = json.loads(daemon.run(*command.split(), "--json"))
        yield from _keys(f"output {command} ", {"json": printed})


def _keys(prefix, record):
    for key, value in record.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _keys(f"{prefix}{key}.", value)
        elif isinstance(value, list):
            for member in value:
                if isinstance(member, dict):
                    yield from _keys(f"{prefix}{key}[].", member)


def _monitoring(role, daemon):
    for path in ("/metrics", "/health", "/ready"):
        if request(daemon.metrics, path)[0] == 200:
            yield f"route {role} monitoring GET {path}"
    for family in text_string_to_metric_families(request(daemon.metrics, "/metrics")[1].decode()):
        for sample in family.samples:
            yield f"metric {role} {sample.name} {family.type}"
            for label, value in sample.labels.items():
                shown = label if label == "version" else f"{label}={value}"
                yield f"metric {role} {sample.name} {{{shown}}}"


def _routes(origin, relay, device):
    """With no credential, a route of the origin or relay refuses; one that is gone is not found."""
    for method in ("GET", "POST"):
        for name in ORIGIN_ROUTES.split():
            if request(origin.port, f"/v1/{name}", method, tls=True)[0] in (400, 401):
                yield f"route origin {method} /v1/{name}"
    if request(relay.port, "/v1/stream")[0] == 400:
        yield "route relay GET /v1/stream"
    for method in ("GET", "HEAD"):
        for path in ("/", "/files", "/files/", "/files/small", "/files/small/", "/files/a"):
            status, body = request(device.port, path, method)
            if (method, path) != ("GET", "/files/a") or body == FILES["a"]:
                yield f"route gateway {method} {path} {status}"


if __name__ == "__main__":
    with open_site() as site:
        Path(sys.argv[1]).write_text("\n".join(surface(site, CURRENT)))
