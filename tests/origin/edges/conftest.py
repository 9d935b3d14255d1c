import pytest

from cachedaemon_origin.access.invites import create_invite
from cachedaemon_origin.edges.upload import publish
from cachedaemon_origin.settings import OriginSettings


class Edges:
    """The rig's catalog, with a publisher and any number of edges."""

    def __init__(self, rig):
        self.rig = rig
        self.state = rig.folder / "publisher"
        self.shelf = rig.catalog / ".cachedaemon"
        self._count = 0

    def publish(self, files=None, force=False, **settings):
        self.rig.publish(files or {})
        usual = {"state": self.state, "catalog": self.rig.catalog, "settle": 0}
        outcome = publish(OriginSettings(**usual | settings), force)
        self.key = outcome.publisher.hex()
        return outcome.manifest

    async def start(self, **settings):
        self._count += 1
        usual = {"state": self.rig.folder / f"edge-{self._count}", "publisher": self.key}
        return await self.rig.origin(**usual | {"poll": 0.05} | settings)

    def invite(self, edge, uses=1, lifetime=3600):
        return create_invite(edge.settings.state, uses, lifetime)

    async def device(self, *edges, **settings):
        return await self.rig.device(invite=tuple(map(self.invite, edges)), **settings)

    async def trouble(self, node, words):
        await self.rig.until(lambda: any(words in text for text in node.stats().troubles))


@pytest.fixture
def edges(rig):
    return Edges(rig)
