import base64
import hashlib
import html
import json
import re
from contextlib import closing, suppress
from urllib.parse import urljoin, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.protocol.contents import Content
from cachedaemon_origin.kinds import links
from cachedaemon_origin.kinds.hf import Hub
from cachedaemon_origin.kinds.npm import Npm
from cachedaemon_origin.kinds.oci import Oci
from cachedaemon_origin.kinds.plain import HERE, Asked, Digest
from cachedaemon_origin.kinds.pypi import PyPI
from cachedaemon_origin.packing.lineage import Examined, Lineage
from cachedaemon_origin.upstreams import Upstream, families_of

HOME = "https://index.example/secret/simple/"
A, B = "a" * 64, "b" * 64
names = st.lists(st.sampled_from(["secret", "simple", "a", "b%2Fc", "d+e"]), min_size=1, max_size=4)


def asked(link):
    parts = urlsplit(link)
    return Asked(parts.path, parts.query)


@given(
    st.sampled_from(["https://index.example", "http://index.example", "https://[::1]:8"]),
    names,
    st.sampled_from(["", "?a=b%20c&d"]),
)
def test_a_link_leads_back_to_its_url(host, names, query):
    url = "/".join([host, *names]) + query
    link = asked(links.path_for(url, HOME))
    assert links.url_for(link.path, link.query, HOME) == url


def test_a_link_shows_no_secret_of_the_upstream():
    assert links.path_for("https://me:word@index.example/secret/f/a.whl", HOME) == "up1/f/a.whl"


@pytest.mark.parametrize(
    "path", ["up3/a.whl", "ftp-host/a.whl", "https-me@host/a.whl", "https-a%2Fb/a.whl", "up1/keys"]
)
def test_a_link_that_we_would_not_write_leads_nowhere(path):
    assert PyPI(HOME).locate(Asked(f"files/_/{path}")) is None
    assert Npm(HOME).locate(Asked(f"-/files/none/{path.replace('whl', 'tgz')}")) is None


def test_a_page_changes_only_in_its_links_which_carry_both_digests():
    page = f"""<html>\r\n<BASE href="https://cdn.example/x/"><!-- <a href="no"> -->é
        <A data-yanked data-requires-python='&gt;=3' data-dist-info-metadata="sha256={B}"
           HREF='../a-1.whl?k=1&amp;j=2#sha256={A}'>a-1.whl</a>"""
    kind = PyPI(HOME)
    text = kind.rewrite(Asked("simple/a/"), f"{HOME}a/", "text/html", page.encode()).decode()
    assert text.startswith('<html>\r\n<!-- <a href="no"> -->é\n')
    assert '<a data-yanked data-requires-python="&gt;=3" data-dist-info-metadata=' in text
    assert text.endswith(f'#sha256={A}">a-1.whl</a>')
    link = asked(urljoin("/simple/a/", html.unescape(re.findall('href="(.*?)"', text)[1]))[1:])
    assert kind.locate(link).url == "https://cdn.example/a-1.whl?k=1&j=2"
    assert kind.digest(link, []) == Digest("sha256", A)
    assert kind.digest(Asked(f"{link.path}.metadata"), []) == Digest("sha256", B)


@pytest.mark.parametrize("algorithm", ["sha512", "sha1"])
def test_a_tarball_s_link_carries_its_best_digest(algorithm):
    digest = hashlib.new(algorithm, b"tarball")
    dist = {"tarball": f"{HOME}@s/a/-/a-1.tgz", "shasum": hashlib.sha1(b"tarball").hexdigest()}
    if algorithm == "sha512":
        dist["integrity"] = f"md9-AAAA sha512-{base64.b64encode(digest.digest()).decode()}"
    kind, version = Npm(HOME), {"dist": dist, "about": "\ud83d"}
    body = kind.rewrite(Asked("@s%2fa/1"), HOME, "", json.dumps(version).encode())
    link = json.loads(body)["dist"]["tarball"]
    assert json.loads(body) == version | {"dist": dist | {"tarball": link}}
    assert kind.locate(Asked(link.removeprefix(HERE))).url == dist["tarball"]
    assert kind.digest(Asked(link.removeprefix(HERE)), []) == Digest(algorithm, digest.hexdigest())


@pytest.mark.parametrize("path", ["@s/a", "@s%2fa", "%40s%2Fa"])
def test_a_scoped_package_is_asked_for_in_one_spelling(path):
    assert Npm(HOME).locate(Asked(path)).url == f"{HOME}@s%2fa"


keys = st.sampled_from(["files", "url", "hashes", "sha256", "versions", "dist", "tarball"])
values = st.recursive(
    st.none() | st.integers() | st.sampled_from(["", "http://[", "//a/b", A]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(keys, inner, max_size=3),
)
markup = st.lists(st.sampled_from(["<a ", "<base ", "href=", '"', ">", "<![", "//[", "\n", "x"]))


@given(values.map(json.dumps) | markup.map("".join), st.sampled_from(["text/html", "a+json"]))
def test_a_malformed_document_raises_nothing_but_a_value_error(text, media_type):
    for kind in (PyPI, Npm, Hub):
        with suppress(ValueError):
            assert isinstance(
                kind(HOME).rewrite(Asked("a"), HOME, media_type, text.encode()), bytes
            )


@pytest.mark.parametrize(
    ("kind", "path"),
    [
        (Npm, "-/npm/v1/tokens"),
        (Npm, "-%2fwhoami"),
        (Hub, "api/whoami-v2"),
        (Hub, "api/models/a/b/xet-read-token/main"),
        (Hub, "api/spaces/a/b/jwt"),
        (Oci, "v2/a/blobs/uploads/"),
        (Oci, "token"),
    ],
)
def test_the_operator_s_account_is_out_of_reach(kind, path):
    assert kind(HOME).locate(Asked(path)) is None


def test_a_blob_must_match_the_digest_that_was_asked_for():
    hops = [{"Docker-Content-Digest": f"sha256:{B}"}]
    assert Oci(HOME).digest(Asked(f"v2/a/blobs/sha256%3A{A}"), hops) == Digest("sha256", A)
    assert Oci(HOME).digest(Asked("v2/a/manifests/latest"), hops) == Digest("sha256", B)


def test_a_family_has_the_versions_of_one_file():
    def family(name, digest=A):
        return PyPI(HOME).family(f"files/sha256-{digest}_/up1/{digest[:2]}/{name}")

    wheel = family("Demo-1.0-cp311-abi3-linux.whl")
    assert wheel == family("demo-2.0rc1+cpu-cp311-abi3-linux.whl", B)
    assert wheel != family("demo-1.0-cp312-abi3-linux.whl")
    assert wheel != family("demo-1.0-cp311-abi3-linux.whl.metadata")
    assert family("demo-1.0.tar.gz") == family("demo-1.1.post1.tar.gz") == "demo.tar.gz"
    npm = Npm(HOME).family
    assert npm("-/files/none/up0/@s/a/-/a-1.0.0.tgz") == npm("@s/a/-/a-2.0.0-beta.tgz") is not None
    hub = Hub(HOME).family
    assert hub("a/b/resolve/main/part-1") == hub(f"a/b/resolve/{A[:40]}/part-1")
    assert hub("a/b/resolve/main/part-1") != hub("a/b/resolve/main/part-2")


def test_a_wheel_s_earlier_version_is_found_among_many_for_other_platforms(tmp_path):
    upstreams = [Upstream("", HOME), Upstream("py", f"pypi+{HOME}")]
    names = [f"a-1.0-cp3{minor}-none-any.whl" for minor in range(150)]
    paths = [f"py/files/_/up1/{name}" for name in [*names, "a-1.1-cp30-none-any.whl"]]
    *olds, new = (Examined(Content(n, bytes(32), 9), path) for n, path in enumerate(paths, 1))
    with closing(Lineage(tmp_path / "lineage.db", families_of(upstreams))) as lineage:
        lineage.note(olds, {})
        assert list(lineage.candidates(new.content, new.path, any_name=False)) == olds[:1]
