import pytest

from cachedaemon.cells.seeds import Slot
from cachedaemon.errors import UserError
from cachedaemon.protocol.levels import Levels
from cachedaemon_origin.delivery.backlog import Peer
from cachedaemon_origin.demand.pools import Pools, Present


async def test_presence_is_measured_while_the_network_is_in_use_and_kept(tmp_path):
    def present(number, network="lan"):
        return Present(network, Peer("", Slot(2**48 - 1, 8, number).seed, 100, Levels()))

    def opened():
        return Pools(tmp_path, None, lambda: connected, lambda: revoked)

    connected, revoked = {"a": present(0), "b": present(1), "far": present(2, "other")}, set()
    pools = opened()
    pools.count(3600)
    assert pools.members("far") == ()
    connected = {}
    pools.count(50_000)
    connected = {"a": present(0)}
    pools.count(7200)
    await pools.save()
    assert [member.presence for member in opened().members("a")] == [1, 0.5]
    revoked = {"b"}
    pools.count(1)
    assert pools.members("a") == ()
    (tmp_path / "presence").write_bytes(b"cachedaemon presence 1\nrot")
    assert opened().members("a") == ()
    (tmp_path / "presence").write_bytes(b"cachedaemon presence 2\n")
    with pytest.raises(UserError, match="newer release"):
        opened()
