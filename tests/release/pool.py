"""A site with what came in 0.2.0: fetching on demand, coordinated caches, joint fills, sharing."""

import signal
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.release.daemons import FILES, HALF, Daemon, finish, request, unpacked, until, wait_ready

UPSTREAM = "http://127.0.0.1:7790/"
PLAYLIST = b"#EXTM3U\n#EXTINF:600,\nb\n"


class _Upstream(BaseHTTPRequestHandler):
    def do_GET(self):
        body = (FILES | {"list.m3u8": PLAYLIST}).get(self.path[1:], b"")
        self.send_response(200 if body else 404)
        self.send_header("Cache-Control", "max-age=86400")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@contextmanager
def upstream():
    with ThreadingHTTPServer(("127.0.0.1", 7790), _Upstream) as server:
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        try:
            yield
        finally:
            server.shutdown()


def mirror(site, program, name="mirror", port=7720):
    serving = ("--upstream", f"m={UPSTREAM}", "--listen", f"127.0.0.1:{port}")
    options = (*serving, "--coordinate", 2, "--status", port + 200, *unpacked(program))
    return Daemon(site, program, name, port, ("origin", "serve", *options))


def neighbour(site, program, name, port, *options):
    """Two of them hold the whole catalog between them, if their caches fit together."""
    sharing = ("--share", f"127.0.0.1:{port + 300}", "--status", port + 200)
    return site.device(program, name, port, *sharing, *options, cache_size=HALF * 6 // 5)


def start(site, for_origin, for_di, for_ed):
    """Returns once the origin has fetched every file, and the two devices have met."""
    origin = mirror(site, for_origin)
    wait_ready(origin)
    invite = ("--invite", origin.invite())
    relay = site.relay(for_origin, "mirror-relay", 7721, *invite)
    wait_ready(relay)
    options = (*invite, "--relay", relay.address, "--fill-budget", "1GB")
    di = neighbour(site, for_di, "di", 7722, *options)
    ed = neighbour(site, for_ed, "ed", 7723, *options)
    wait_ready(di, ed)
    # HEAD has the origin fetch a file, and leaves the caches empty. Both devices get a turn.
    for device, path in zip((di, ed, di), FILES, strict=True):
        assert request(device.port, f"/files/m/{path}", "HEAD")[0] == 200
    for device in (di, ed):
        until(lambda: _is_set(device.stats()), f"{device.name} has met the other")  # noqa: B023
    return origin, relay, di, ed


def _is_set(stats):
    return stats["link"] == "relay" and stats["catalog_files"] == len(FILES) and has_met(stats)


def has_met(stats):
    return [each["state"] for each in stats["sharing"]["neighbours"]] == ["connected"]


def joint_fill(origin, *devices):
    # The origin is held still until both have begun, so that neither fills alone on a slow machine.
    origin.process.send_signal(signal.SIGSTOP)
    fills = [device.spawn("fill") for device in devices]
    for device in devices:
        until(lambda: device.stats()["cache"]["filling"], f"{device.name} fills")  # noqa: B023
    origin.process.send_signal(signal.SIGCONT)
    finish(*fills)
    for device in devices:
        stats = device.stats()
        counters = stats["counters"]
        assert stats["cache"]["coordinated"], f"{device.name} was dealt no place"
        assert stats["cache"]["bytes"] > HALF, stats["cache"]
        assert counters["link_bytes"] > HALF, f"{device.name} filled alone: {counters}"
        assert not counters["https_link_bytes"] + counters["packets_dropped"], counters


def get_from_neighbour(device, path):
    """By the gateway as a proxy. The origin must give nothing, or it could hide a disagreement."""
    until(lambda: device.stats()["sharing"]["held"] == 1, "the two hold everything between them")
    before = device.stats()["counters"]
    assert request(device.port, UPSTREAM + path) == (200, FILES[path])
    until(device.output(f"m/{path}").exists, f"{device.name} has kept {path}")
    added = {key: n - before[key] for key, n in device.stats()["counters"].items()}
    for key in ("bytes_from_https", "bytes_from_packets", "blocks_rejected", "rotten_cells"):
        assert added[key] == 0, f"{device.name}: {key} rose by {added[key]}"
    for key in ("bytes_from_cache", "bytes_from_neighbours"):
        assert added[key] > 0.3 * len(FILES[path]), added
