import ssl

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
