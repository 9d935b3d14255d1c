import asyncio
import logging

import aiohttp
import msgspec
import pytest
from click.testing import CliRunner

from cachedaemon.cli.stats import stats
from cachedaemon.errors import UserError
from cachedaemon.host.settings.monitoring_options import LogFormat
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


async def call(node, path="api/status", method="GET", **options):
    async with (
        aiohttp.ClientSession() as session,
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


async def test_every_request_needs_the_token_even_on_loopback(node):
    for headers in ({}, {"X-Forwarded-For": "edge.example"}, {"Host": "edge.example"}):
        assert await call(node, "", headers=headers) == 401
        assert await call(node, "api/get", "POST", headers=headers, json={"path": "film"}) == 401
        for token, status in (("", 401), ("é", 401), ("x" * 32, 401), (token_of(node), 200)):
            own = {"Authorization": f"Bearer {token}"}
            assert await call(node, headers=headers | own) == status


async def test_the_token_is_private_and_lasts(node):
    token, path = token_of(node), node.settings.state / "status-token"
    await node.restart()
    assert token_of(node) == token
    assert path.stat().st_mode & 0o777 == 0o600
    assert token not in msgspec.json.encode(node.stats()).decode()


async def test_the_owner_gets_the_link_and_the_journal_does_not(node, caplog, monkeypatch):
    link = f"http://{node.settings.status}/#token={token_of(node)}"
    shown = await asyncio.to_thread(CliRunner().invoke, stats, ["--state", node.settings.state])
    assert link in shown.output
    monkeypatch.delenv("JOURNAL_STREAM", raising=False)
    await node.restart()
    assert link in caplog.text
    caplog.clear()
    await node.restart(log_format=LogFormat.JSON)
    monkeypatch.setenv("JOURNAL_STREAM", "8:1")
    await node.restart(log_format=LogFormat.TEXT)
    assert caplog.text.count("the status page is at") == 2
    assert token_of(node) not in caplog.text


def test_an_empty_token_file_is_refused(tmp_path):
    (tmp_path / "token").touch()
    with pytest.raises(UserError, match="delete it"):
        guard.own_token(tmp_path / "token")


async def test_the_page_is_off_unless_asked_for(rig):
    for node in (await rig.origin(), await rig.device()):
        assert not (node.settings.state / "status-token").exists()


async def call_as_owner(node, *arguments, headers=(), **options):
    own = {"Authorization": f"Bearer {token_of(node)}", **dict(headers)}
    return await call(node, *arguments, headers=own, **options)


async def test_bad_requests_are_turned_down(rig):
    rig.publish({"film": b"film"})
    origin = await rig.origin(status=rig.address())
    device = await rig.device(status=rig.address())
    for query in ("span=0", "span=7", "span=864000", "offset=-1", "offset=²", "span=" + "9" * 5000):
        assert await call_as_owner(origin, f"api/status?{query}") == 400
    assert await call_as_owner(device, "api/status?offset=999999&q=%00%ff") == 200
    assert await call_as_owner(device, "api/get", "POST", data='{"path": "film"}') == 415
    assert await call_as_owner(device, "api/get?path=film") == 405
    json = {"Content-Type": "application/json"}
    for body in (b"", b"[]", b'{"path": 1}', b'{"path": "\xff"}', b'{"x":' + b"[" * 50_000):
        assert await call_as_owner(device, "api/get", "POST", data=body, headers=json) == 400
    for path in ("", ".", "../state/status-token"):
        assert await call_as_owner(device, "api/get", "POST", json={"path": path}) == 404
    assert device.files() == {}
