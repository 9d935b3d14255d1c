"""One BitTorrent peer: `python swarm_peer.py PLAN`, with the plan in JSON.

It prints `ready` once it seeds what it holds. At a line on its input it fetches the file that it
wants and prints `done`, and it seeds until its input ends. It finds no peer by itself: the plan
names them all, as a tracker that answers at once would.
"""

import json
import sys

import libtorrent

PORT = 6881
SETTINGS = {
    "enable_dht": False,
    "enable_lsd": False,
    "enable_upnp": False,
    "enable_natpmp": False,
    # Plain TCP is its quickest way on a local network.
    "enable_outgoing_utp": False,
    "enable_incoming_utp": False,
    "out_enc_policy": int(libtorrent.enc_policy.disabled),
    # Nobody waits for a turn, or for the next tick.
    "unchoke_slots_limit": -1,
    "tick_interval": 100,
    "alert_mask": int(libtorrent.alert_category.status),
}


def add(session: libtorrent.session, torrent: str, folder: str, flags: int = 0):
    parameters = libtorrent.load_torrent_file(torrent)
    parameters.save_path = folder
    parameters.flags &= ~(libtorrent.torrent_flags.paused | libtorrent.torrent_flags.auto_managed)
    parameters.flags |= flags
    return session.add_torrent(parameters)


def wait(session: libtorrent.session, holds) -> None:
    while not holds():
        session.wait_for_alert(50)
        session.pop_alerts()


def main(plan: dict) -> None:
    own = {"listen_interfaces": f"{plan['address']}:{PORT}"}
    session = libtorrent.session(libtorrent.high_performance_seed() | SETTINGS | own)
    trusted = libtorrent.torrent_flags.seed_mode
    held = [add(session, torrent, plan["catalog"], trusted) for torrent in plan["holds"]]
    wait(session, lambda: session.is_listening() and all(h.status().is_seeding for h in held))
    print("ready", flush=True)
    sys.stdin.readline()
    if plan["wants"]:
        wanted = add(session, plan["wants"], plan["output"])
        for address in plan["peers"]:
            wanted.connect_peer((address, PORT))
        wait(session, lambda: wanted.status().is_seeding)
    print("done", flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
