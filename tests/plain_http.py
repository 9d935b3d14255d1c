"""HTTP requests that go out exactly as they are written, and other programs that make them."""

import asyncio
import subprocess
from http.client import HTTPConnection
from typing import NamedTuple
from urllib.parse import urlsplit

from cachedaemon.host.address import Address
from tests.rig import PATIENCE

ANY_PORT = Address("127.0.0.1", 0)


class Reply(NamedTuple):
    status: int
    headers: dict
    body: bytes


async def request(url, target, method="GET", **headers):
    """`target` is appended to the URL's path, unless it is a URL itself."""

    def exchange():
        parts = urlsplit(url)
        connection = HTTPConnection(parts.netloc, timeout=PATIENCE)
        try:
            named = {name.replace("_", "-"): value for name, value in headers.items()}
            line = target if target.startswith("http") else parts.path + target
            connection.request(method, line, headers=named)
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())
        finally:
            connection.close()

    return await asyncio.to_thread(exchange)


async def run(*command, **options):
    words = list(map(str, command))
    done = await asyncio.to_thread(subprocess.run, words, capture_output=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()
    return done.stdout.decode()
