"""Daemons of any version, driven from outside.

They run in namespaces of their own. Ports and the folder under the private /run are thus the same
on every machine, which saved state needs: it names both.
"""

import http.client
import json
import os
import ssl
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from benchmarks.testbed.network import is_isolated
from benchmarks.testbed.programs import CURRENT

SITE = Path("/run/site")
CATALOG = SITE / "catalog"
PATIENCE = 60


def _numbered(name, lines):
    """No two cells are alike, yet a saved cache compresses well."""
    return "".join(f"{name} {line:06} {name * 54}\n" for line in range(lines)).encode()


# Two files of two blocks, and one that is cached in the database. Saved caches hold these bytes.
FILES = {"a": _numbered("a", 6000), "b": _numbered("b", 6001), "small/c": _numbered("c", 100)}
HALF = sum(map(len, FILES.values())) // 2


def unpacked(program):
    """An origin's options under which these files stand for ones that do not compress."""
    return ("--store-size", "0") if program.python[: len(CURRENT.python)] == CURRENT.python else ()


def until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)
    return result


def request(port, path, method="GET", tls=False, headers=None):
    if tls:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=30, context=context)
    else:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    with closing(connection):
        connection.request(method, path, headers=headers or {})
        response = connection.getresponse()
        return response.status, response.read()


def run(program, *arguments):
    done = subprocess.run(
        program.command(*arguments), cwd=SITE, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, f"{arguments}: {done.stderr}"
    return done.stdout.strip()


class Daemon:
    def __init__(self, site, program, name, port, arguments):
        self.site, self.program, self.name, self.port = site, program, name, port
        self.address = f"127.0.0.1:{port}"
        self.metrics = port + 100
        self.state = SITE / name
        self.process = self.spawn(*arguments, "--metrics", self.metrics)

    def spawn(self, *arguments):
        return self.site.spawn(self.name, self.program.command(*arguments, "--state", self.state))

    def run(self, *arguments):
        return run(self.program, *arguments, "--state", self.state)

    def stats(self):
        return json.loads(self.run("stats", "--json"))

    def invite(self):
        return self.run("origin", "invite", "--uses", 9)

    def is_ready(self):
        return self._answers("/ready")

    def is_up(self):
        return self._answers("/health")

    def _answers(self, route):
        assert self.process.poll() is None, f"{self.name} has ended"
        with suppress(ConnectionError):
            return request(self.metrics, route)[0] == 200

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0

    def output(self, path):
        return SITE / f"{self.name}-output" / path

    def has(self, path):
        return self.output(path).read_bytes() == FILES[path]


class Site:
    """Each daemon listens on the port that it is given; a device's is its gateway."""

    def __init__(self, stack):
        self._stack = stack

    def spawn(self, name, command):
        with (SITE / f"{name}.log").open("a") as log:
            process = subprocess.Popen(command, cwd=SITE, stdout=log, stderr=log)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def origin(self, program, name, port, *options, packs=False):
        options += () if packs else unpacked(program)
        # A round starts once both devices of the link have asked, however slow the machine is.
        coding = ("--delivery", "xor", "--gather", "50s", "--max-delay", "50s")
        serving = ("--catalog", CATALOG, "--settle", "0s", "--listen", f"127.0.0.1:{port}")
        return Daemon(self, program, name, port, ("origin", "serve", *serving, *coding, *options))

    def relay(self, program, name, port, *options):
        own = ("--name", name, "--listen", f"127.0.0.1:{port}")
        return Daemon(self, program, name, port, ("relay", *own, *options))

    def device(self, program, name, port, *options, cache_size=HALF):
        own = ("--name", name, "--output", SITE / f"{name}-output", "--gateway", port)
        cache = ("--cache-size", cache_size, "--off-peak", "never", "--reserve", "1MB")
        return Daemon(self, program, name, port, ("run", *own, *cache, *options))


@contextmanager
def open_site():
    assert is_isolated(), "this needs namespaces of its own"
    for name in list(os.environ):
        if name.startswith(("CACHEDAEMON_", "STATE_DIRECTORY", "NOTIFY_SOCKET")):
            del os.environ[name]
    for path, data in FILES.items():
        (CATALOG / path).parent.mkdir(parents=True, exist_ok=True)
        (CATALOG / path).write_bytes(data)
    try:
        with ExitStack() as stack:
            yield Site(stack)
    except Exception:
        for log in sorted(SITE.glob("*.log")):
            print(f"--- {log.name}", *log.read_text().splitlines()[-8:], sep="\n", file=sys.stderr)
        raise


def wait_ready(*daemons):
    for daemon in daemons:
        until(daemon.is_ready, f"{daemon.name} is ready")


def finish(*processes):
    for process in processes:
        assert process.wait(PATIENCE) == 0, f"{process.args} failed"


def fill(*devices):
    finish(*[device.spawn("fill") for device in devices])


def coded_round(origin, first, second, meanwhile=lambda: None):
    """One gets `a` and the other `b`. `meanwhile` is called while the first waits for company."""

    def both_on_the_relay():
        return [device["link"] for device in origin.stats()["devices"]].count("relay") >= 2

    until(both_on_the_relay, "both devices hear the relay")
    before = [device.stats()["counters"] for device in (first, second)]
    waiting = first.spawn("get", "a")
    meanwhile()
    finish(waiting, second.spawn("get", "b"))
    from_packets = 0
    for device, path, earlier in zip((first, second), "ab", before, strict=True):
        assert device.has(path), f"{device.name} has wrong bytes"
        added = {key: n - earlier[key] for key, n in device.stats()["counters"].items()}
        # HTTPS would mend any disagreement about cells or packets, and so hide it.
        for key in ("bytes_from_https", "packets_dropped", "blocks_rejected", "rotten_cells"):
            assert added[key] == 0, f"{device.name}: {key} rose by {added[key]}"
        assert added["bytes_from_cache"] > 0.4 * len(FILES[path]), added
        from_packets += added["bytes_from_packets"]
    stats = origin.stats()
    assert "xor" in {round["scheme"] for round in stats["recent_rounds"]}
    # A quarter of each file is held by the other device alone, and those cells travel in pairs.
    assert 0 < stats["counters"]["payload_bytes"] < 0.9 * from_packets, stats["counters"]
