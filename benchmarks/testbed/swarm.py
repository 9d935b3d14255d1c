"""A BitTorrent swarm (libtorrent) on the hosts of a test network, with every output checked."""

import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from benchmarks.testbed.catalog import Catalog
from benchmarks.testbed.daemon import SiteError
from benchmarks.testbed.network import Host
from benchmarks.testbed.peers import DEADLINE, Jobs

PEER = Path(__file__).with_name("swarm_peer.py")


@dataclass(frozen=True)
class SwarmRun:
    seconds: float
    link_bytes: int
    """All that left the origin's interface."""


def swarm(
    origin: Host, catalog: Catalog, jobs: Jobs, holdings: Mapping[Host, Sequence[str]]
) -> SwarmRun:
    """The origin seeds every file. The clock starts when all peers seed what they hold."""
    holdings = {origin: catalog.files(), **holdings}
    fetching = {host: path for host, path in jobs if path not in holdings[host]}
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        torrents = {path: _torrent(catalog.folder / path, scratch) for path in catalog.files()}
        with ExitStack() as stack:
            peers = []
            for host, held in holdings.items():
                path = fetching.get(host)
                others = (h for h in holdings if path in (*holdings[h], fetching.get(h)))
                plan = {
                    "address": host.ipv4,
                    "catalog": str(catalog.folder),
                    "holds": [torrents[each] for each in held],
                    "wants": torrents.get(path),
                    "output": str(scratch / host.name),
                    "peers": [other.ipv4 for other in others if path and other is not host],
                }
                peers.append(_start(stack, host, plan))
            _expect(peers, "ready")
            began, sent = time.monotonic(), origin.traffic().sent
            for peer in peers:
                print(file=peer.stdin, flush=True)
            _expect(peers, "done")
            run = SwarmRun(time.monotonic() - began, origin.traffic().sent - sent)
            for peer in peers:
                peer.stdin.close()
            for peer in peers:
                peer.wait()
        for host, path in fetching.items():
            if catalog.differences(scratch / host.name, path):
                raise SiteError(f"libtorrent left {path} wrong or missing on {host.name}")
    return run


def _torrent(file: Path, scratch: Path) -> str:
    """Of version 1, whose one hash for each piece is the least work."""
    try:
        import libtorrent
    except ImportError:
        raise SiteError("libtorrent is missing: pip install -e '.[bench]'") from None
    files = libtorrent.list_files(str(file))
    torrent = libtorrent.create_torrent(files, flags=libtorrent.create_torrent.v1_only)
    libtorrent.set_piece_hashes(torrent, str(file.parent))
    path = scratch / f"{file.name}.torrent"
    path.write_bytes(libtorrent.bencode(torrent.generate()))
    return str(path)


def _start(stack: ExitStack, host: Host, plan: dict[str, object]) -> subprocess.Popen[str]:
    command = host.command([sys.executable, str(PEER), json.dumps(plan)])
    peer = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    stack.enter_context(peer)
    stack.callback(peer.kill)
    watchdog = threading.Timer(DEADLINE, peer.kill)
    watchdog.start()
    stack.callback(watchdog.cancel)
    return peer


def _expect(peers: Sequence[subprocess.Popen[str]], word: str) -> None:
    if any(peer.stdout.readline().strip() != word for peer in peers):
        raise SiteError(f"a libtorrent peer failed, or was not {word} in {DEADLINE} s")
