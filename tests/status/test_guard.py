import logging
from unittest.mock import Mock

import aiohttp
import msgspec
import pytest
from aiohttp.test_utils import make_mocked_request

from cachedaemon.errors import UserError
from cachedaemon.status import guard


@pytest.fixture(params=["origin", "device"])
async def node(request, rig, caplog):
    caplog.set_level(logging.INFO)
    rig.publish({"film": b"film"})
    page = {"status": rig.address(), "status_host": ("edge.example",)}
    if request.param == "origin":
        return await rig.origin(**page)
    await rig.origin()
    return await rig.device(**page)


async def call(node, path="api/status", method="GET", version=aiohttp.HttpVersion11, **options):
    async with (
        aiohttp.ClientSession(version=version) as session,
        session.request(method, f"http://{node.settings.status}/{path}", **options) as response,
    ):
        assert "default-src 'none'" in response.headers["Content-Security-Policy"]
        assert "Access-Control-Allow-Origin" not in response.headers
        return response.status


def token_of(node):
    return (node.settings.state / "status-token").read_text().strip()


async def test_other_sites_and_names_are_refused_even_with_the_token(node):
    own = {"Authorization": f"Bearer {token_of(node)}"}
    assert await call(node, headers=own | {"Origin": f"http://{node.settings.status}"}) == 200
    for headers in (
        {"Host": "other.example"},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
        {"Sec-Fetch-Site": "cross-site"},
    ):
        for path in ("", "main.js", "api/status"):
            assert await call(node, path, headers=own | headers) == 403
        assert await call(node, "api/get", "POST", headers=headers, json={"path": "film"}) == 403


async def test_a_request_through_a_proxy_needs_the_token(node):
    assert await call(node) == 200
    assert await call(node, version=aiohttp.HttpVersion10) == 401
    for sign in ("X-Forwarded-For", "X-Forwarded-Proto", "Forwarded", "X-Real-IP", "Via", "Host"):
        headers = {sign: "edge.example"}
        assert await call(node, "", headers=headers) == 401
        assert await call(node, "api/get", "POST", headers=headers, json={"path": "film"}) == 401
        for token, status in (("", 401), ("é", 401), ("x" * 32, 401), (token_of(node), 200)):
            assert (
                await call(node, headers=headers | {"Authorization": f"Bearer {token}"}) == status
            )


@pytest.mark.parametrize(
    ("peer", "admitted"),
    [("::1", True), ("::ffff:127.0.0.1", True), ("192.0.2.7", False), ("fe80::1%eth0", False)],
)
def test_only_loopback_goes_without_the_token(peer, admitted):
    transport = Mock(get_extra_info={"peername": (peer, 1)}.get)
    request = make_mocked_request("GET", "/", {"Host": "localhost"}, transport=transport)
    assert guard.is_admitted(request, "secret") is admitted


async def test_the_token_is_private_and_lasts(node, caplog):
    token, path = token_of(node), node.settings.state / "status-token"
    await node.restart()
    assert token_of(node) == token
    assert path.stat().st_mode & 0o777 == 0o600
    assert str(path) in caplog.text
    assert token not in caplog.text + msgspec.json.encode(node.stats()).decode()


def test_an_empty_token_file_is_refused(tmp_path):
    (tmp_path / "token").touch()
    with pytest.raises(UserError, match="delete it"):
        guard.own_token(tmp_path / "token")


async def test_the_page_is_off_unless_asked_for(rig):
    for node in (await rig.origin(), await rig.device()):
        assert not (node.settings.state / "status-token").exists()


async def test_bad_requests_are_turned_down(rig):
    rig.publish({"film": b"film"})
    origin = await rig.origin(status=rig.address())
    device = await rig.device(status=rig.address())
    for query in ("span=0", "span=7", "span=864000", "offset=-1", "offset=²", "span=" + "9" * 5000):
        assert await call(origin, f"api/status?{query}") == 400
    assert await call(device, "api/status?offset=999999&q=%00%ff") == 200
    assert await call(device, "api/get", "POST", data='{"path": "film"}') == 415
    assert await call(device, "api/get?path=film") == 405
    json = {"Content-Type": "application/json"}
    for body in (b"", b"[]", b'{"path": 1}', b'{"path": "\xff"}', b'{"x":' + b"[" * 50_000):
        assert await call(device, "api/get", "POST", data=body, headers=json) == 400
    for path in ("", ".", "../state/status-token"):
        assert await call(device, "api/get", "POST", json={"path": path}) == 404
    assert device.files() == {}
