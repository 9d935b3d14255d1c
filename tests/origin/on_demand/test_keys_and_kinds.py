"""What tells one answer from another, and what a kind of upstream can make the origin do."""

import hashlib
import json
from types import SimpleNamespace

import pytest

from cachedaemon.errors import UserError
from cachedaemon_origin import upstreams
from cachedaemon_origin.kinds.plain import HERE, Digest, Lookup, Moved, Plain
from cachedaemon_origin.on_demand import server
from tests.origin.remote.upstream import Answer, Upstream
from tests.plain_http import ANY_PORT, request
from tests.rig import noise, until

JSON, HTML = "application/json", "text/html"


class Shop(Plain):
    variants = {"^list$": (JSON, HTML)}  # noqa: RUF012
    ignores_query = ("ns",)
    hosts = ("*",)

    def locate(self, asked):
        if asked.path == "List":
            return Moved("list")
        compared = "X-Edition" if asked.path == "tag" else None
        how = {"is_document": asked.path == "list", "is_immutable": asked.path == "blob"}
        return Lookup(self.url + asked.path, compared=compared, **how)

    def sign_in(self, login, challenge, get):
        return challenge and (f"Bearer {get(challenge.split()[1]).decode()}", 60)

    def digest(self, asked, hops):
        return Digest("sha256", hops[0]["X-Sum"]) if "X-Sum" in hops[0] else None

    def headers(self, asked, hops):
        return {"X-Edition": hops[-1].get("X-Edition", ""), "Link": f"<{HERE}next>"}

    def rewrite(self, asked, url, media_type, body):
        return json.loads(body).replace("LINK", HERE).encode()


@pytest.fixture
def site(rig, upstream, monkeypatch):
    for module in (upstreams, server):
        monkeypatch.setattr(module, "load_kind", lambda name: Shop if name else Plain)

    async def site(kind="", login="", **settings):
        url = kind + upstream.url.replace("//", f"//{login}")
        origin = await rig.origin(catalog="", upstream=(("up", url),), **settings)
        device = await rig.device(gateway=ANY_PORT)

        def ask(target, **headers):
            url = device.stats().gateway
            return request(
                url.removesuffix("/files/") if target[0] == "/" else url, target, **headers
            )

        async def cut_off(files):
            """The device starts afresh with the origin away, once it holds that many files."""
            await until(lambda: len(device.files()) == files)
            await origin.stop()
            await device.stop()
            await device.start(ready=False)

        return SimpleNamespace(origin=origin, device=device, ask=ask, cut_off=cut_off)

    return site


async def test_a_query_is_part_of_the_key_even_with_the_origin_away(site, upstream):
    upstream.meddle = lambda r, a: Answer(200, r.target.encode(), {"Cache-Control": "max-age=99"})
    site = await site(ignore_query=("utm_*",))
    expected = {
        "a?v=1": b"/bucket/a?v=1",
        "a?v=2&CMCD=bl%3D9": b"/bucket/a?v=2",
        "a?utm_x=3&v=2": b"/bucket/a?v=2",
        "a?CMCD=su": b"/bucket/a",
        "@b%2fc%2b~": b"/bucket/@b%2fc%2b~",
        "@b/c+%7e": b"/bucket/@b/c+%7e",
    }
    assert {each: (await site.ask(f"up/{each}")).body for each in expected} == expected
    assert len(upstream.requests) == 5
    assert "v=" not in str(await site.device.ls())
    await site.cut_off(5)
    assert {each: (await site.ask(f"up/{each}")).body for each in expected} == expected


@pytest.mark.parametrize("order", [1, -1])
async def test_a_file_and_a_folder_may_share_a_name(site, upstream, order):
    upstream.files = files = dict([("a", b"file"), ("a/b", b"below")][::order])
    site = await site()
    for _ in range(2):
        assert {path: (await site.ask(f"up/{path}")).body for path in files} == files
    assert site.origin.stats().catalog_files == 2
    assert site.device.stats().troubles == []
    await site.cut_off(1)
    assert {path: (await site.ask(f"up/{path}")).body for path in files} == files


async def test_a_kinds_answers_are_all_given_with_the_origin_away(site, upstream):
    filler = noise(100_000).hex()

    def listing(request, answer):
        if kind := request.path == "list" and request.headers["Accept"]:
            text = f"{kind} " + f"LINK{filler[:65]}" * 3000
            return Answer(200, json.dumps(text).encode(), {"Content-Type": kind})
        return None

    upstream.meddle = listing
    site = await site("shop+")

    async def check():
        base = f"{site.device.stats().gateway}up/"
        for accept, kind in (("*/*", JSON), (f"{JSON};q=0.1, text/*", HTML)):
            reply = await site.ask("up/list?ns=x", Accept=accept, Range="bytes=0-3")
            assert reply.body.decode() == f"{kind} " + f"{base}{filler[:65]}" * 3000
            assert (reply.headers["Content-Type"], reply.headers["Link"]) == (kind, f"<{base}next>")
            tag = reply.headers["ETag"]
            assert (await site.ask("up/list", Accept=accept, If_None_Match=tag)).status == 304
        assert (await site.ask("up/List")).headers["Location"] == f"{base}list"
        assert (await site.ask("up/none")).status == 404

    await check()
    assert (await site.device.get("up"))["files"] == 2
    await site.cut_off(2)
    await check()


async def test_a_kind_says_how_a_copy_is_checked(site, upstream):
    upstream.files = {"tag": b"one", "blob": b"blob", "list": b"{"}
    upstream.headers = {"Cache-Control": "private, no-cache", "X-Edition": "1"}
    site = await site("shop+")
    for path in ("tag", "blob") * 2:
        await site.ask(f"up/{path}", Cache_Control="no-cache")
    assert [each.method for each in upstream.requests] == ["GET", "GET", "HEAD"]
    upstream.headers["X-Edition"] = "2"
    assert (await site.ask("up/tag")).headers["X-Edition"] == "2"
    assert b"malformed" in (await site.ask("up/list")).body
    upstream.files["tag"] = b"two"
    upstream.headers |= {"X-Edition": "3", "X-Sum": hashlib.sha256(b"other").hexdigest()}
    assert (await site.ask("up/tag")).body == b"one"


async def test_a_token_stays_on_the_upstreams_host(site, upstream, stack):
    tokens, storage = stack.enter_context(Upstream()), stack.enter_context(Upstream())
    tokens.files, storage.files = {"t": b"token"}, {"b": b"stored"}

    def guard(request, answer):
        if request.headers.get("authorization") != "Bearer token":
            return Answer(401, headers={"WWW-Authenticate": f"Bearer {tokens.url}t"})
        return Answer(307, headers={"Location": f"{storage.url}b"})

    upstream.meddle = guard
    site = await site("shop+", "ann:secret@")
    hosts = [f"127.0.0.1:{each.server_port}" for each in (tokens, storage)]
    for count, other in enumerate((tokens, storage)):
        reply = await site.ask("up/a")
        assert f"private address; to reach it, add --allow-host {hosts[count]}" in str(reply.body)
        assert other.requests == []
        await site.origin.restart(allow_host=tuple(hosts[: count + 1]))
    tokens.requests.clear()
    assert [(await site.ask(f"up/{path}")).body for path in "ab"] == [b"stored"] * 2
    assert [each.headers["authorization"][:6] for each in tokens.requests] == ["Basic "]
    assert not any("authorization" in each.headers for each in storage.requests)


async def test_a_registry_is_also_at_the_gateways_root(site, upstream):
    upstream.files = {"v2/tool/tags/list": b"tags"}
    site = await site("oci+")
    assert (await site.ask("/v2/")).body == b"{}"
    assert (await site.ask("/v2/up/tool/tags/list")).body == b"tags"
    mirrored = f"/v2/tool/tags/list?ns=127.0.0.1:{upstream.server_port}"
    assert (await site.ask(mirrored)).body == b"tags"
    assert (await site.ask("/v2/tool/tags/list?ns=other.test")).status == 404
    assert len(upstream.requests) == 1


def test_an_unknown_kind_is_named():
    with pytest.raises(UserError, match=r"'cpan' is no kind of upstream.*npm"):
        upstreams.UPSTREAM.parse("a=cpan+https://example.test/")
