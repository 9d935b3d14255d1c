"""A whole site on 127.0.0.1 in one event loop: a real origin, relays and devices.

    rig.publish({"film": noise(1 << 20)})
    await rig.origin(delivery=Policy.XOR)
    device = await rig.device(relay=(await rig.relay()).address, cache_size=1 << 18)
    await device.fill()
    await device.get("film")
    assert device.files() == rig.files()

Keyword arguments are fields of the role's settings. A daemon is ready once it has started. One
that fails raises its error from `start` or `stop`, and otherwise when the rig closes.
"""

import asyncio
import json
import random
import socket
from contextlib import AsyncExitStack
from dataclasses import replace

from cachedaemon.device.daemon import run_device
from cachedaemon.device.settings import DeviceSettings
from cachedaemon.host.address import Address
from cachedaemon.host.admin.client import ask
from cachedaemon.host.failures import main_cause
from cachedaemon.host.settings.off_peak import NEVER
from cachedaemon.host.storage import identity
from cachedaemon_origin.access.invites import create_invite
from cachedaemon_origin.server import run_origin
from cachedaemon_origin.settings import OriginSettings
from cachedaemon_relay.relay import run_relay
from cachedaemon_relay.settings import RelaySettings

# Only a test that is failing anyway waits this long.
PATIENCE = 60


def noise(size, seed=0):
    """Incompressible bytes, the same on every run."""
    return random.Random(f"{size} {seed}").randbytes(size)


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


async def until(condition):
    """Waits for `condition()` to be true, and returns its value."""
    async with asyncio.timeout(PATIENCE):
        while not (value := condition()):
            await asyncio.sleep(0.01)
    return value


class Node:
    """One daemon, over all its runs. `daemon` is the live object, while there is one."""

    def __init__(self, run, settings):
        self.settings = settings
        self.daemon = None
        self._run = run
        self._task = None

    @property
    def address(self):
        return self.settings.listen

    def stats(self):
        return self.daemon.stats()

    @property
    def counters(self):
        return self.stats().counters

    async def start(self, ready=True, **changes):
        """With `ready=False` it does not wait for a scan, a parent or a link."""
        assert self._task is None, "it is running already"
        self.settings = replace(self.settings, **changes)
        self._stopping = asyncio.Event()
        task = self._task = asyncio.create_task(self._live())
        await until(lambda: task.done() or (self.daemon and (not ready or self.stats().ready)))
        if task.done():
            await self.stop()
        return self

    async def stop(self):
        if task := self._task:
            self._task = None
            self._stopping.set()
            try:
                await task
            except ExceptionGroup as group:
                raise main_cause(group) from group

    async def restart(self, **changes):
        await self.stop()
        return await self.start(**changes)

    async def _live(self):
        # A task of its own, since a daemon that fails cancels the task that entered it.
        try:
            async with self._run(self.settings) as self.daemon:
                await self._stopping.wait()
        finally:
            self.daemon = None


class OriginNode(Node):
    async def rescan(self):
        await asyncio.to_thread(ask, self.settings.state, "origin", "rescan", force=True)


class DeviceNode(Node):
    async def get(self, *paths, **options):
        return await self._command("get", paths=list(paths), **options)

    async def fill(self, **options):
        return await self._command("fill", **options)

    async def ls(self):
        return await self._command("ls")

    async def verify(self):
        return await self._command("verify")

    def files(self):
        return files_in(self.settings.output)

    async def _command(self, verb, **arguments):
        async with asyncio.timeout(PATIENCE):
            return await self.daemon.commands()[verb](lambda progress: None, **arguments)


class Rig(AsyncExitStack):
    until = staticmethod(until)

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.catalog = folder / "catalog"
        self.catalog.mkdir()
        self.origin_state = folder / "origin"
        self._count = 0

    def publish(self, files):
        """Writes paths and their bytes into the catalog. To wait for a running origin, `rescan`."""
        for path, data in files.items():
            (self.catalog / path).parent.mkdir(parents=True, exist_ok=True)
            (self.catalog / path).write_bytes(data)

    def files(self, *paths):
        """The catalog, or these paths of it."""
        return {p: data for p, data in files_in(self.catalog).items() if p in paths or not paths}

    def invite(self, uses=1, lifetime=3600):
        return create_invite(self.origin_state, uses, lifetime)

    def address(self):
        """A port that stays ours across restarts: bound, but not listening, so a server may."""
        holder = self.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return Address(*holder.getsockname())

    async def origin(self, ready=True, **settings):
        usual = OriginSettings(
            state=self.origin_state, catalog=self.catalog, listen=self.address(), settle=0
        )
        return await self._start(OriginNode(run_origin, usual), ready, settings)

    async def relay(self, ready=True, **settings):
        name = self._name("relay", settings)
        usual = RelaySettings(state=self.folder / name, listen=self.address(), name=name)
        return await self._start(Node(run_relay, usual), ready, self._invited(settings))

    async def device(self, ready=True, **settings):
        """By default it has no cache, fills only when told to, and has no link but HTTPS."""
        name = self._name("device", settings)
        usual = DeviceSettings(
            state=self.folder / name / "state",
            output=self.folder / name / "output",
            cache_size=0,
            name=name,
            off_peak=NEVER,
            reserve=0,
        )
        _choose_seed(settings.get("state", usual.state), name)
        settings = self._invited(settings)
        if isinstance(settings["invite"], str | None):
            settings["invite"] = tuple(filter(None, [settings["invite"]]))
        return await self._start(DeviceNode(run_device, usual), ready, settings)

    async def devices(self, count, **settings):
        return await asyncio.gather(*(self.device(**settings) for _ in range(count)))

    def _name(self, role, settings):
        self._count += 1
        return settings.get("name", f"{role}-{self._count}")

    def _invited(self, settings):
        return settings if "invite" in settings else {**settings, "invite": self.invite()}

    async def _start(self, node, ready, settings):
        self.push_async_callback(node.stop)
        return await node.start(ready, **settings)


def _choose_seed(state, name):
    """A new device gets a seed from its name, so it caches the same cells on every run."""
    if not state.exists():
        state.mkdir(0o700, parents=True)
        identity.Identity(state)
        path = state / identity.FILE_NAME
        path.write_text(json.dumps(json.loads(path.read_text()) | {"seed": noise(8, name).hex()}))
