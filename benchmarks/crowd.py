"""A real origin, and 1,000 connected devices that ask for files by a Zipf law.

The devices live many to a process. Each enrols, keeps its own TLS control channel, and decodes real
multicast packets with the real receiver. They share their process's UDP socket, and take their
cached cells from one copy of the catalog in memory instead of filling caches.
"""

import argparse
import asyncio
import json
import random
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import AsyncExitStack, closing
from functools import partial
from pathlib import Path

from benchmarks.simulation.content import Library
from benchmarks.simulation.device import Device
from benchmarks.simulation.network import Hop
from benchmarks.testbed.catalog import MIB
from benchmarks.testbed.figures import Figure, at_most
from benchmarks.testbed.network import Network, isolate
from benchmarks.testbed.site import IPV4_GROUP, Site
from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.cells.seeds import RANDOM
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.host.network.channel import Channel
from cachedaemon.host.network.multicast import MulticastReceiver
from cachedaemon.host.network.origin_client import clients_for
from cachedaemon.host.storage.identity import Identity
from cachedaemon.host.units import parse_group
from cachedaemon.protocol import messages
from cachedaemon.protocol.invite import parse_invite

FILES, FILE_BYTES, LEVEL, ZIPF = 100, 1 * MIB, 64, 0.8
RATE = "10Mbit"
PROCESSES = 2
DEADLINE = 900


class _RealTime:
    @property
    def now(self) -> float:
        return time.monotonic()

    def after(self, seconds: float, action: object) -> None:
        asyncio.get_running_loop().call_later(seconds, action)


class _Member(Device):
    def fetch_directly(self, keys: object) -> None:
        if keys:
            sys.exit(
                f"a device was sent to HTTPS, whose bytes would go uncounted: {self.demotions}"
            )


def requests(count: int) -> list[int]:
    weights = [rank**-ZIPF for rank in range(1, FILES + 1)]
    return random.Random(0).choices(range(FILES), weights, k=count)


async def _join(
    stack: AsyncExitStack, state: Path, invite: str, catalog: Path, libraries: list[Library]
) -> Device:
    state.mkdir()
    identity = Identity(state)
    (client,) = clients_for(identity, [parse_invite(invite)])
    stack.push_async_callback(client.close)
    await client.enrol("device", state.name)
    if not libraries:
        await (copy := ManifestCopy(state)).update(client)
        files = {e.content.number: catalog / path for path, e in copy.manifest.entries.items()}
        libraries.append(Library({number: path.read_bytes() for number, path in files.items()}))
    channel = await stack.enter_async_context(client.channel("control"))
    device = _Member(state.name, identity.seed, LEVEL, Hop(), libraries[0], _RealTime())
    peer = device.peer
    channel.send(
        messages.Hello(RANDOM, messages.to_word(peer.seed), peer.cache_size, peer.levels.pack())
    )
    channel.send(messages.AskProbe())
    channel.send(messages.Listen(messages.Link.MULTICAST))
    device.listen(channel.send)
    stack.callback(asyncio.create_task(_hear(channel, device)).cancel)
    return device


async def _hear(channel: Channel, device: Device) -> None:
    async for message in channel.messages(messages.FROM_ORIGIN):
        device.hear(message)


async def _work(invite: str, catalog: Path, wanted: list[int]) -> None:
    """Says when its devices are connected, waits for a line, and says when they are served."""
    async with AsyncExitStack() as stack:
        states, libraries = Path(stack.enter_context(tempfile.TemporaryDirectory())), []
        join = partial(_join, stack, invite=invite, catalog=catalog, libraries=libraries)
        devices = [await join(state=states / str(n)) for n in range(len(wanted))]
        socket = stack.enter_context(closing(MulticastReceiver(parse_group(IPV4_GROUP), None)))
        print("connected", flush=True)
        await asyncio.to_thread(sys.stdin.readline)
        data = libraries[0].data
        by_bytes = {file: number for number, file in data.items()}
        numbers = [by_bytes[path.read_bytes()] for path in sorted(catalog.iterdir())]
        for device, file in zip(devices, wanted, strict=True):
            device.get(numbers[file])
        while not all(device.satisfied for device in devices):
            # Held for a moment, so that each round is announced first and others can skip it.
            datagrams = socket.datagrams(4096)
            await asyncio.sleep(0.1)
            for device in [device for device in devices if device.in_round]:
                device.receive(datagrams)
        pairs = zip(devices, (numbers[file] for file in wanted), strict=True)
        print(sum(device.output(number) == data[number] for device, number in pairs), flush=True)


def measure(count: int) -> tuple[list[Figure], float]:
    """Also returns the origin's CPU seconds."""
    wanted = requests(count)
    with Network() as network, Site(network) as site:
        site.catalog.add_random(FILES, FILE_BYTES)
        origin = site.start_origin("--rate", RATE, "--gather", "10s", "--max-delay", "60s")
        workers = []
        try:
            for n in range(PROCESSES):
                job = json.dumps(
                    [site.invite(count), str(site.catalog.folder), wanted[n::PROCESSES]]
                )
                command = [sys.executable, "-m", "benchmarks.crowd", "--work", job]
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
                workers.append(
                    subprocess.Popen(network.host(f"crowd-{n}").command(command), **pipes)
                )
            for worker in workers:
                worker.stdout.readline()
            connected = sum(device.connected for device in site.origin_stats().devices)
            sent, used, began = origin.host.traffic().sent, origin.usage(), time.monotonic()
            for worker in workers:
                print(file=worker.stdin, flush=True)
            served = sum(int(worker.stdout.readline() or 0) for worker in workers)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
        load, usage = (origin.host.traffic().sent - sent) / FILE_BYTES, origin.usage()
    lacking = 1 - LEVEL / FULL_LEVEL
    return [
        Figure(
            f"{served} served of {connected} connected", str(count), served == connected == count
        ),
        at_most("origin MiB", usage.peak_rss / MIB, 1024),
        Figure(f"link load {load:.1f}"),
        Figure(f"ordinary caches need {lacking * count:.0f} before headers"),
        Figure(f"or {lacking * len(set(wanted)):.0f} if they also multicast"),
        Figure(f"origin {usage.cpu_seconds - used.cpu_seconds:.1f} CPU s"),
        Figure(f"{time.monotonic() - began:.0f} s"),
    ], usage.cpu_seconds - used.cpu_seconds


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.crowd", description=__doc__)
    parser.add_argument("devices", type=int, nargs="?", default=1000)
    parser.add_argument("--work", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, resource.getrlimit(resource.RLIMIT_NOFILE)[1:] * 2)
    if arguments.work:
        invite, catalog, wanted = json.loads(arguments.work)
        asyncio.run(asyncio.wait_for(_work(invite, Path(catalog), wanted), DEADLINE))
        return 0
    isolate()
    figures, _ = measure(arguments.devices)
    print(", ".join(map(str, figures)))
    return 0 if all(figure.met for figure in figures) else 1


if __name__ == "__main__":
    sys.exit(main())
