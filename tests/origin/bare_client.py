import asyncio

import aiohttp
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachedaemon.protocol import messages as m
from cachedaemon.protocol.credentials import enrolment, secret_for
from cachedaemon.protocol.encoding import encode
from cachedaemon.protocol.invite import parse_invite
from cachedaemon.protocol.levels import Levels
from cachedaemon_origin.api.routes import METHODS
from tests.rig import PATIENCE

HELLO = m.Hello(1, bytes(8), 0, Levels().pack())


class Client:
    """Speaks to the routes directly, with none of a device's good manners."""

    def __init__(self, rig, origin, session):
        self._rig, self._origin, self._session = rig, origin, session
        self.headers = {}

    def url(self, route):
        return f"https://{self._origin.address}/v1/{route}"

    async def enrol(self, role="device"):
        key, invite = Ed25519PrivateKey.generate(), parse_invite(self._rig.invite())
        status, name = await self.ask("enrol", encode(enrolment(key, invite, role, role)))
        assert status == 200
        self.headers = {"Authorization": f"Bearer {secret_for(key, invite.edge)}"}
        return name.decode()

    def request(self, route, body=None):
        method = METHODS[route.partition("?")[0]]
        return self._session.request(method, self.url(route), data=body, headers=self.headers)

    async def ask(self, route, body=None):
        async with self.request(route, body) as response:
            return response.status, await response.read()

    def control(self):
        return self._session.ws_connect(self.url("control"), headers=self.headers)


async def until_closed(socket):
    """The messages that come before the other side hangs up."""
    async with asyncio.timeout(PATIENCE):
        return [frame.data async for frame in socket if frame.type is aiohttp.WSMsgType.BINARY]
