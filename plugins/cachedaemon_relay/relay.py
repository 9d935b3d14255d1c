"""The relay daemon: one stream from its parent, and one to each child."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from aiohttp import web

from cachedaemon.errors import PeerError
from cachedaemon.host.address import Address
from cachedaemon.host.admin.server import saved_counters, serve_admin
from cachedaemon.host.network.channel import Channel
from cachedaemon.host.network.http_server import listening
from cachedaemon.host.network.origin_client import (
    NETWORK_ERRORS,
    OriginClient,
    Refused,
    clients_for,
    network_cause,
    relay_channel,
    retry_delays,
)
from cachedaemon.host.network.overhead import stream_cost
from cachedaemon.host.network.pacing import Allowance
from cachedaemon.host.service.monitoring import monitoring
from cachedaemon.host.storage.identity import Identity
from cachedaemon.host.storage.state_folder import claim
from cachedaemon.host.tasks import running
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol import limits, relay_stream
from cachedaemon.protocol.invite import parse_invite
from cachedaemon.protocol.messages import Addresses
from cachedaemon_relay.metrics import relay_metrics
from cachedaemon_relay.settings import RelaySettings
from cachedaemon_relay.stats import Counters, RelayStats
from cachedaemon_relay.switchboard import Switchboard

log = logging.getLogger(__name__)

# Past this, a child's packets are dropped. It reports them lost like any others.
_CHILD_BACKLOG = 4 << 20


class Relay:
    def __init__(self, settings: RelaySettings, origin: OriginClient) -> None:
        self._settings, self._origin = settings, origin
        self._parent: Channel | None = None
        self._children: set[Channel] = set()
        self._strangers: dict[Channel, float] = {}
        """Since when each child has been without an admitted ticket, oldest first."""
        self._board = Switchboard[Channel]()
        self._counters = saved_counters(settings.state, Counters)
        self._troubles = Troubles()

    @property
    def _parent_name(self) -> str:
        return str(self._settings.parent or self._origin.url)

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
            cause, reached = "it closed the connection", False
            try:
                await self._origin.enrol("relay", self._settings.name)
                above = self._settings.parent
                async with self._below(above) if above else self._origin.channel("stream") as up:
                    delays, reached = retry_delays(), True
                    self._origin.reached()
                    await self._forward(up)
            except NETWORK_ERRORS as error:
                if isinstance(error, Refused) and not self._origin.enrolled:
                    raise
                cause = network_cause(error)
            self._troubles.set("parent", f"cannot reach {self._parent_name}: {cause}; retrying")
            if not reached:
                await self._origin.look_elsewhere()
            await asyncio.sleep(next(delays))

    async def drop_strangers(self) -> None:
        while True:
            await asyncio.sleep(limits.STRANGER_SECONDS / 2)
            overdue = time.monotonic() - limits.STRANGER_SECONDS
            for child in [child for child, since in self._strangers.items() if since < overdue]:
                self._drop_stranger(child)

    @asynccontextmanager
    async def _below(self, relay: Address) -> AsyncIterator[Channel]:
        """The stream from another relay, for as long as the origin will have us."""
        async with self._origin.channel("presence") as presence, relay_channel(relay) as up:

            async def show_ticket() -> None:
                async for message in presence.messages(relay_stream.ON_PRESENCE):
                    if isinstance(message, relay_stream.Ticket):
                        up.send(relay_stream.Attach(message.ticket))
                    elif isinstance(message, Addresses):
                        self._origin.reached(message.urls)
                up.close()

            async with running(show_ticket()):
                async with asyncio.timeout(limits.STRANGER_SECONDS):
                    answer = await anext(up.messages(relay_stream.FROM_PARENT), None)
                if not isinstance(answer, relay_stream.Admit):
                    raise PeerError("it did not admit us; check that it serves the same origin")
                yield up

    def _review(self, child: Channel) -> None:
        """Call when a child may have gained its first admitted ticket, or lost its last."""
        if self._board.is_admitted(child):
            self._strangers.pop(child, None)
        elif not child.closed:
            self._strangers.setdefault(child, time.monotonic())
            # Refusing the newest would let idle connections lock every device out.
            if len(self._strangers) > limits.MAX_STRANGERS:
                self._drop_stranger(next(iter(self._strangers)))

    def _drop_stranger(self, child: Channel) -> None:
        del self._strangers[child]
        self._counters.refusals += 1
        child.close()

    async def _forward(self, parent: Channel) -> None:
        self._parent = parent
        self._troubles.set("parent", None)
        log.info("connected to %s", self._parent_name)
        try:
            async for message in parent.messages(relay_stream.FROM_PARENT):
                if isinstance(message, Addresses):
                    if not self._settings.parent:  # Only the origin itself is believed.
                        self._origin.reached(message.urls)
                    continue
                self._counters.bytes_in += _packet_bytes(message)
                for child, passed in self._board.from_parent(message):
                    if isinstance(passed, relay_stream.Packets) and child.backlog > _CHILD_BACKLOG:
                        self._counters.bytes_dropped += _packet_bytes(passed)
                    else:
                        self._counters.bytes_out += _packet_bytes(passed)
                        child.send(passed)
                    if isinstance(passed, relay_stream.Admit | relay_stream.Dismiss):
                        self._review(child)
                await asyncio.sleep(0)  # A parent that never pauses must not starve the children.
        finally:
            # The parent has forgotten our children's tickets. They return, and show them again.
            self._parent = None
            for child in self._children:
                child.close()

    async def serve_child(self, request: web.Request) -> web.StreamResponse:
        parent = self._parent
        if parent is None or len(self._children) >= limits.MAX_DEVICES + limits.MAX_STRANGERS:
            raise web.HTTPServiceUnavailable(text="this relay has no parent, or no room")
        child, response = await Channel.accept(request, limits.MAX_CHILD_MESSAGE_BYTES)
        allowance = Allowance(limits.MESSAGES_PER_SECOND, 2 * limits.MAX_DEVICES)
        async with child:
            self._children.add(child)
            self._review(child)
            has_spoken = False
            try:
                async for message in child.messages(relay_stream.FROM_CHILD, allowance):
                    # What a child says goes up the narrow link, so a stranger gets one try.
                    if has_spoken and not self._board.is_admitted(child):
                        raise PeerError("it did not wait to be admitted")
                    has_spoken = True
                    if parent.closed:
                        break
                    if self._board.from_child(child, message):
                        parent.send(message)
                        self._review(child)
            except PeerError as error:
                self._counters.refusals += 1
                log.debug("dropped the child at %s: %s", request.remote, error)
            finally:
                self._children.remove(child)
                self._strangers.pop(child, None)
                for detach in self._board.remove(child):
                    parent.send(detach)
        return response


def _packet_bytes(message: object) -> int:
    return stream_cost(message.packets) if isinstance(message, relay_stream.Packets) else 0


@asynccontextmanager
async def run_relay(settings: RelaySettings) -> AsyncIterator[Relay]:
    invites = [parse_invite(settings.invite)] if settings.invite else []
    async with AsyncExitStack() as stack:
        stack.enter_context(claim(settings.state, "relay"))
        clients = clients_for(Identity(settings.state), invites, settings.origin)
        for client in clients:
            stack.push_async_callback(client.close)
        relay = Relay(settings, clients[0])
        await stack.enter_async_context(serve_admin(settings.state, relay.stats, {}))
        await stack.enter_async_context(monitoring(settings.metrics, relay.stats, relay_metrics))
        app = web.Application()
        app.router.add_get("/v1/stream", relay.serve_child)
        await stack.enter_async_context(listening(app, settings.listen))
        await stack.enter_async_context(running(relay.follow_parent(), relay.drop_strangers()))
        yield relay
