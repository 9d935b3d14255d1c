import sqlite3
import ssl
import threading

import aiohttp
import pytest

from tests.origin.bare_client import Client


@pytest.fixture
def any_certificate():
    """TLS for a bare client of the rig's origin, whose certificate is its own."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context


@pytest.fixture
async def client(rig, origin, any_certificate):
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=any_certificate, limit=0)
    ) as http:
        yield Client(rig, origin, http)


@pytest.fixture
def registry_sql(monkeypatch):
    """The first word and the thread of each statement run on a registry opened from now on."""
    seen, connect = [], sqlite3.connect

    def note(sql):
        seen.append((sql.split()[0], threading.current_thread()))

    def traced(path, **options):
        connection = connect(path, **options)
        if str(path).endswith("registry.db"):
            connection.set_trace_callback(note)
        return connection

    monkeypatch.setattr(sqlite3, "connect", traced)
    return seen
