"""Serving an aiohttp application on an address."""

import asyncio
import logging
import os
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from cachedaemon.errors import UserError
from cachedaemon.host.address import Address
from cachedaemon.host.tasks import running
from cachedaemon.protocol import limits


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp logs a traceback for each malformed request, and for each client that hangs up."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError | ConnectionError)


_log = logging.getLogger("cachedaemon.http")
_log.addFilter(_is_our_fault)


class _Doorman:
    """Closes connections that idle without ever having had a request granted. aiohttp would
    keep them for an hour or for ever."""

    def __init__(self) -> None:
        self._known: set[web.RequestHandler] = set()
        """Those that have had a request granted, or have one under way."""

    @web.middleware
    async def watch(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        connection = request.protocol
        known = connection in self._known
        self._known.add(connection)
        try:
            response = await handler(request)
            known |= response.status < 400
            return response
        finally:
            if not known:
                self._known.discard(connection)

    async def sweep(self, server: web.Server) -> None:
        strangers: set[web.RequestHandler] = set()
        while True:
            await asyncio.sleep(limits.STRANGER_SECONDS)
            connections = set(server.connections)
            self._known &= connections
            earlier, strangers = strangers, connections - self._known
            for connection in strangers & earlier:
                if connection.transport:
                    connection.transport.abort()


@asynccontextmanager
async def listening(
    app: web.Application, address: Address, tls: ssl.SSLContext | None = None
) -> AsyncIterator[Address]:
    """Yields the address with its real port."""
    doorman = _Doorman()
    app.middlewares.append(doorman.watch)
    runner = web.AppRunner(
        app, access_log=None, logger=_log, handler_cancellation=True, shutdown_timeout=0.5
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *address, ssl_context=tls, backlog=1024).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise UserError(
                f"cannot listen on {address}: {cause}; choose another address or port"
            ) from None
        assert runner.server
        async with running(doorman.sweep(runner.server)):
            yield Address(address.host, runner.addresses[0][1])
    finally:
        await runner.cleanup()
