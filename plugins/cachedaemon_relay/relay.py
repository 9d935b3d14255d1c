"""The relay daemon: one stream from its parent, and one to each child."""

import asyncio
import logging
import socket
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from aiohttp import web

from cachedaemon.errors import PeerError
from cachedaemon.host.admin import saved_counters, serve_admin
from cachedaemon.host.channel import Channel
from cachedaemon.host.client import (
    NETWORK_ERRORS,
    OriginClient,
    Refused,
    clients_for,
    network_cause,
    relay_channel,
    retry_delays,
)
from cachedaemon.host.identity import Identity
from cachedaemon.host.listening import listening
from cachedaemon.host.pacing import Allowance
from cachedaemon.host.state import claim
from cachedaemon.host.tasks import running
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import limits, stream
from cachedaemon.protocol.invite import parse_invite
from cachedaemon_relay.settings import RelaySettings
from cachedaemon_relay.stats import Counters, RelayStats
from cachedaemon_relay.switchboard import Switchboard

log = logging.getLogger(__name__)

# Past this, a child's packets are dropped. It reports them lost like any others.
_CHILD_BACKLOG = 4 << 20


class Relay:
    def __init__(self, settings: RelaySettings, origin: OriginClient) -> None:
        self._settings, self._origin = settings, origin
        self._parent_name = str(settings.parent or origin.edge.url)
        self._parent: Channel | None = None
        self._children: set[Channel] = set()
        self._board = Switchboard[Channel]()
        self._counters = saved_counters(settings.state, Counters)
        self._troubles = Troubles()

    def stats(self) -> RelayStats:
        return RelayStats(
            ready=self._parent is not None,
            parent=self._parent_name,
            children=len(self._children),
            devices=self._board.devices,
            counters=self._counters,
            troubles=self._troubles.all(),
        )

    async def follow_parent(self) -> None:
        delays = retry_delays()
        while True:
            cause = "it closed the connection"
            try:
                await self._origin.enrol("relay", self._settings.name or socket.gethostname())
                above = self._settings.parent
                async with relay_channel(above) if above else self._origin.channel("stream") as up:
                    delays = retry_delays()
                    await self._forward(up)
            except NETWORK_ERRORS as error:
                if isinstance(error, Refused) and not self._origin.enrolled:
                    raise
                cause = network_cause(error)
            self._troubles.set("parent", f"cannot reach {self._parent_name}: {cause}; retrying")
            await asyncio.sleep(next(delays))

    async def _forward(self, parent: Channel) -> None:
        self._parent = parent
        self._troubles.set("parent", None)
        log.info("connected to %s", self._parent_name)
        try:
            async for message in parent.messages(stream.FROM_PARENT):
                self._counters.bytes_in += _packet_bytes(message)
                for child, passed in self._board.from_parent(message):
                    if isinstance(passed, stream.Packets) and child.backlog > _CHILD_BACKLOG:
                        self._counters.bytes_dropped += _packet_bytes(passed)
                    else:
                        self._counters.bytes_out += _packet_bytes(passed)
                        child.send(passed)
                await asyncio.sleep(0)  # A parent that never pauses must not starve the children.
        finally:
            # The parent has forgotten our children's tickets. They return, and show them again.
            self._parent = None
            for child in self._children:
                child.close()

    async def serve_child(self, request: web.Request) -> web.StreamResponse:
        parent = self._parent
        if parent is None or len(self._children) >= limits.MAX_DEVICES:
            raise web.HTTPServiceUnavailable(text="this relay has no parent, or no room")
        child, response = await Channel.accept(request)
        allowance = Allowance(limits.MESSAGES_PER_SECOND, 2 * limits.MAX_DEVICES)
        async with child:
            self._children.add(child)
            try:
                async for message in child.messages(stream.FROM_CHILD):
                    if not allowance.take(time.monotonic()):
                        raise PeerError("too many messages")
                    if parent.closed:
                        break
                    if self._board.from_child(child, message):
                        parent.send(message)
            except PeerError as error:
                self._counters.refusals += 1
                log.warning("dropped the child at %s: %s", request.remote, error)
            finally:
                self._children.remove(child)
                for detach in self._board.remove(child):
                    parent.send(detach)
        return response


def _packet_bytes(message: object) -> int:
    return sum(map(len, message.packets)) if isinstance(message, stream.Packets) else 0


@asynccontextmanager
async def run_relay(settings: RelaySettings) -> AsyncIterator[Relay]:
    invites = [parse_invite(settings.invite)] if settings.invite else []
    async with AsyncExitStack() as stack:
        stack.enter_context(claim(settings.state, "relay"))
        clients = clients_for(Identity(settings.state), invites)
        for client in clients:
            stack.push_async_callback(client.close)
        relay = Relay(settings, clients[0])
        await stack.enter_async_context(serve_admin(settings.state, relay.stats, {}))
        app = web.Application()
        app.router.add_get("/v1/stream", relay.serve_child)
        await stack.enter_async_context(listening(app, settings.listen))
        await stack.enter_async_context(running(relay.follow_parent()))
        yield relay
