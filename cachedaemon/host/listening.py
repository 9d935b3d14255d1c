"""Serving an aiohttp application on an address."""

import logging
import os
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.http import HttpProcessingError

from cachedaemon.errors import UserError
from cachedaemon.host.address import Address


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp logs a traceback for each malformed request, and for each client that hangs up."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError | ConnectionError)


_log = logging.getLogger("cachedaemon.http")
_log.addFilter(_is_our_fault)


@asynccontextmanager
async def listening(
    app: web.Application, address: Address, tls: ssl.SSLContext | None = None
) -> AsyncIterator[Address]:
    """Yields the address with its real port."""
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
        yield Address(address.host, runner.addresses[0][1])
    finally:
        await runner.cleanup()
