"""A WebSocket that carries our messages in order, and whose sender never waits for the peer."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Self

import aiohttp
from aiohttp import web
from msgspec import Struct

from cachedaemon.errors import PeerError
from cachedaemon.host.network.pacing import Allowance
from cachedaemon.protocol.encoding import Vocabulary, encode
from cachedaemon.protocol.limits import MAX_MESSAGE_BYTES

# Under the 60 s after which nginx and most NAT boxes drop a quiet connection.
HEARTBEAT = 20.0
# A peer that leaves this much unread is dropped.
_MAX_BACKLOG = 32 << 20


class Channel:
    def __init__(self, socket: aiohttp.ClientWebSocketResponse | web.WebSocketResponse) -> None:
        self._socket = socket
        self._queue: deque[bytes] = deque()
        self._queued = asyncio.Event()
        self._written = asyncio.Event()
        self.closed = False
        self.backlog = 0
        """The bytes that wait to be written."""

    @classmethod
    async def accept(
        cls, request: web.Request, max_bytes: int = MAX_MESSAGE_BYTES
    ) -> tuple[Self, web.WebSocketResponse]:
        # Both ends ping when quiet. The longer wait here leaves that to the client.
        socket = web.WebSocketResponse(
            heartbeat=HEARTBEAT * 1.5, max_msg_size=max_bytes, compress=False, timeout=1
        )
        await socket.prepare(request)
        return cls(socket), socket

    @property
    def local_host(self) -> str | None:
        name = self._socket.get_extra_info("sockname")
        return str(name[0]) if isinstance(name, tuple) else None

    @property
    def peer_host(self) -> str | None:
        name = self._socket.get_extra_info("peername")
        return str(name[0]) if isinstance(name, tuple) else None

    @property
    def peer_certificate(self) -> bytes | None:
        tls = self._socket.get_extra_info("ssl_object")
        return tls.getpeercert(binary_form=True) if tls else None

    async def __aenter__(self) -> Self:
        self._writer = asyncio.create_task(self._write())
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()
        await asyncio.wait([self._writer])

    def send(self, message: Struct) -> None:
        if self.backlog > _MAX_BACKLOG:
            self.close()
        if not self.closed:
            self._queue.append(encode(message))
            self.backlog += len(self._queue[-1])
            self._queued.set()

    async def drain(self, backlog: int) -> None:
        """Waits until no more than `backlog` bytes are unwritten."""
        while self.backlog > backlog and not self.closed:
            self._written.clear()
            await self._written.wait()

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self._written.set()
            # Deferred, so that a writer that has not yet started still reaches its `finally`.
            asyncio.get_running_loop().call_soon(self._writer.cancel)

    async def messages(
        self, vocabulary: Vocabulary, allowance: Allowance | None = None
    ) -> AsyncIterator[Struct]:
        """Ends when either side closes. Heartbeats work only while this is being read."""
        async for frame in self._socket:
            if self.closed or frame.type is aiohttp.WSMsgType.ERROR:
                return
            if frame.type is not aiohttp.WSMsgType.BINARY:
                raise PeerError("a text message came on a binary channel")
            if allowance and not allowance.take(time.monotonic()):
                raise PeerError("it sends too many messages a second")
            if (message := vocabulary.decode(frame.data)) is not None:
                yield message

    async def _write(self) -> None:
        try:
            with suppress(ConnectionError):
                while await self._queued.wait():
                    self._queued.clear()
                    while self._queue:
                        data = self._queue.popleft()
                        await self._socket.send_bytes(data)
                        self.backlog -= len(data)
                        self._written.set()
        finally:
            self.closed = True
            self._written.set()
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._socket.close()
