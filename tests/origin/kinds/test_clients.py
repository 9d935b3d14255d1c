"""Real clients through a real origin and device, by the lines of docs/guides/packages.md."""

import asyncio
import json
import re
import shlex
import shutil
import sys
from itertools import count
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from benchmarks.testbed import clients, registries
from benchmarks.testbed.daemon import Daemon
from benchmarks.testbed.registries import TOKEN, Answer, sha256, wheel
from benchmarks.testbed.site import free_port
from benchmarks.testbed.upstreams import serving
from cachedaemon_origin.upstreams import UPSTREAM
from tests.plain_http import ANY_PORT, request, run
from tests.rig import files_in, noise

DOCS = Path(__file__).parents[3] / "docs"
GUIDE = (DOCS / "guides/packages.md").read_text()
LARGE = noise(700_000)


def needs(*programs):
    missing = [name for name in programs if not shutil.which(name, path=clients.PATH)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {missing}")


def line_with(words):
    (line,) = (line for line in GUIDE.splitlines() if words in line and "`" not in line)
    return line


class Site:
    """Only the guide's example hosts and ports are replaced."""

    def __init__(self, rig):
        self.rig, self._machines, self.gateway = rig, count(), ""

    async def start(self, kind, url, *hosts):
        rig, address = self.rig, self.rig.address()
        line = line_with(f"={kind}+").replace("8443", str(address))
        line = re.sub("https://[^/]+", url.removesuffix(urlsplit(url).path), line)
        words = shlex.split(line.replace("--allow-host files.example.org", ""))
        # Hosts on the origin's own network must be named for every kind.
        options = [*words[3:], *(f"--allow-host={host}" for host in hosts)]
        self.origin = Daemon("origin", "origin serve", options, folder=rig.folder, host=None)
        rig.origin_state = self.origin.state
        rig.callback(self.stop_origin)
        self.origin.start()
        self.origin.wait_ready()
        self.device = await self.rig.device(gateway=ANY_PORT)
        self.files = self.device.stats().gateway
        self.gateway = urlsplit(self.files).netloc

    def stop_origin(self):
        self.origin.stop()
        assert "Traceback" not in self.origin.log.read_text()

    def machine(self):
        home = self.rig.folder / f"machine-{next(self._machines)}"
        clients.environment(home)
        return home

    async def run(self, line, home=None):
        """Returns the client's folder, which is a new one by default."""
        home = home or self.machine()
        environment = clients.environment(home)
        if line.startswith("uv"):
            await run("uv", "venv", "--python", sys.executable, env=environment, cwd=home)
        line = line.replace("localhost:8080", self.gateway)
        self.output = await run("sh", "-c", line, env=environment, cwd=home)
        return home


@pytest.fixture
def site(rig):
    return Site(rig)


@pytest.fixture
def index():
    with registries.PythonIndex() as index:
        index.add(*wheel("demo", "1.0", {"demo.py": "one"}, ["Odd_Name"]))
        index.add(*wheel("demo", "2.0", {"demo.py": "yanked"}), yanked='It is <b>"broken"</b>')
        index.add(*wheel("Odd_Name", "1.0+local", {"odd.bin": LARGE}))
        yield index


@pytest.mark.parametrize(
    ("client", "speaks_json"),
    [
        ("pip install --index-url", True),
        ("pip install --index-url", False),
        pytest.param("uv pip install", True, marks=needs("uv")),
        pytest.param("uv pip install", False, marks=needs("uv")),
    ],
)
async def test_python_packages_install_and_again_without_the_origin(
    site, index, client, speaks_json
):
    async def installs():
        home = await site.run(line_with(client))
        assert {path.read_text() for path in home.rglob("demo.py")} == {"one"}
        assert {path.read_bytes() for path in home.rglob("odd.bin")} == {LARGE}

    index.speaks_json = speaks_json
    await site.start("pypi", index.url, index.storage.host)
    await installs()
    assert set(index.fetches().values()) == {1}
    assert sum(path.endswith(".metadata") for path in index.fetches()) == 2
    await asyncio.to_thread(site.stop_origin)
    await installs()


async def test_a_project_is_found_by_any_spelling_and_each_form_is_kept_apart(site, index):
    await site.start("pypi", index.url, index.storage.host)
    moved = await request(site.files, "pypi/simple/Odd._Name")
    assert moved.status in (301, 302, 307, 308)
    assert moved.headers["Location"].endswith("/simple/odd-name/")
    for accepted in (index.JSON, "text/html", index.JSON):
        page = await request(site.files, "pypi/simple/demo/", Accept=accepted)
        assert page.headers.get_content_type() == accepted
        assert b"broken" in page.body
    assert b'href="odd-name/"' in (await request(site.files, "pypi/simple/")).body


async def test_a_wheel_that_differs_from_its_stated_hash_is_never_served_whole(site, index):
    await site.start("pypi", index.url, index.storage.host)
    (path,) = (path for path in index.stored if path.endswith("local-py3-none-any.whl"))
    index.stored[path] = index.stored[path].replace(LARGE[:50], bytes(50))
    page = await request(site.files, "pypi/simple/odd-name/", Accept=index.JSON)
    link = json.loads(page.body)["files"][0]["url"].replace("../..", f"{site.files}pypi")
    with pytest.raises(AssertionError, match=r"curl: \((18|22)\)"):
        await site.run(f"curl -fsS -o wheel {link}")


@needs("npm")
async def test_npm_installs_and_again_without_the_origin_and_from_a_foreign_lock_file(site):
    def check(home):
        assert (home / "node_modules/@team/demo/index.js").read_bytes() == b"demo"
        assert (home / "node_modules/base/data").read_bytes() == LARGE

    with registries.NpmRegistry() as registry:
        registry.add("base", "1.0.0", {"data": LARGE})
        registry.add("@team/demo", "1.0.0", {"index.js": b"demo"}, {"base": "^1"})
        await site.start("npm", registry.url, registry.storage.host)
        check(first := await site.run(line_with("npm install")))
        assert set(registry.fetches().values()) == {1}
        for accepted in (registry.SHORT, "application/json"):
            document = await request(site.files, "npm/base", Accept=accepted)
            assert (b"readme" in document.body) == (accepted == "application/json")
        assert (await request(site.files, "npm/-/whoami")).status == 404

        locked = site.machine()
        lock = (first / "package-lock.json").read_text()
        lock = re.sub(r"http://[^\"]+/up0/", f"http://{site.rig.address()}/", lock)
        (locked / "package-lock.json").write_text(lock)
        shutil.copy(first / "package.json", locked)
        line = "npm ci --registry http://localhost:8080/files/npm/ --replace-registry-host always"
        check(await site.run(line, locked))
    await asyncio.to_thread(site.stop_origin)
    check(await site.run(line_with("npm install")))


@pytest.fixture
def registry():
    with registries.ContainerRegistry() as registry:
        for tag in "12345":
            registry.add("team/demo", tag, {"data": LARGE})
        yield registry


def check_image(home, files):
    blobs, manifest = registries.image(files)
    copied = files_in(home / "demo")
    assert copied["manifest.json"] == manifest
    assert {f"sha256:{name}": data for name, data in copied.items() if len(name) == 64} == blobs


SKOPEO = line_with("skopeo copy") + " --override-arch amd64"


@needs("skopeo")
async def test_skopeo_copies_an_image_lists_tags_and_copies_again_without_the_origin(
    site, registry
):
    await site.start("oci", registry.url, registry.storage.host, registry.token_service.host)
    check_image(await site.run(SKOPEO), {"data": LARGE})
    assert list(registry.fetches().values()) == [1, 1]
    await site.run("skopeo list-tags --tls-verify=false docker://localhost:8080/images/team/demo")
    assert json.loads(site.output)["Tags"] == list("12345")

    await asyncio.to_thread(site.stop_origin)
    home = site.machine()
    (mirror,) = re.findall(r"(?s)\[\[registry]].*?(?=```)", GUIDE)
    mirror = mirror.replace("localhost:8080", site.gateway)
    mirror = mirror.replace("registry.example.org", absent := str(site.rig.address()))
    (home / ".config/containers/registries.conf").write_text(mirror)
    await site.run(
        f"skopeo --override-arch amd64 copy docker://{absent}/team/demo:1 dir:demo", home
    )
    check_image(home, {"data": LARGE})


async def test_a_tag_is_checked_by_head_as_containerd_asks_for_it(site, registry):
    async def resolves():
        root, target = f"http://{site.gateway}/", "v2/images/team/demo/manifests/1?ns=a.example"
        before = len(registry.front.requests)
        reply = await request(root, target, "HEAD", Cache_Control="no-cache")
        index = registry.manifests["team/demo"]["1"]
        assert reply.headers["Docker-Content-Digest"] == f"sha256:{sha256(index)}"
        assert reply.headers["Content-Type"] == registry.INDEX
        assert reply.headers["Content-Length"] == str(len(index))
        return [r.method for r, status in registry.front.requests[before:] if status != 401]

    await site.start("oci", registry.url, registry.storage.host, registry.token_service.host)
    await resolves()
    registry.tokens.clear()
    assert await resolves() == ["HEAD"]
    registry.add("team/demo", "1", {"data": b"another"})
    assert await resolves() == ["HEAD", "GET"]


@needs("skopeo", "docker-registry")
async def test_skopeo_copies_from_a_real_registry(site, rig):
    port, home = free_port(), site.machine()
    settings = {
        "version": "0.1",
        "storage": {"filesystem": {"rootdirectory": str(rig.folder / "registry")}},
        "http": {"addr": f"127.0.0.1:{port}"},
    }
    (home / "registry.yml").write_text(json.dumps(settings))
    blobs, manifest = registries.image({"data": LARGE})
    (home / "manifest.json").write_bytes(manifest)
    for digest, data in blobs.items():
        (home / digest.removeprefix("sha256:")).write_bytes(data)
    with serving(["docker-registry", "serve", str(home / "registry.yml")], port, None):
        push = f"skopeo copy --dest-tls-verify=false dir:. docker://127.0.0.1:{port}/team/demo:1"
        await site.run(push, home)
        await site.start("oci", f"http://127.0.0.1:{port}/")
        check_image(await site.run(SKOPEO), {"data": LARGE})
    check_image(await site.run(SKOPEO), {"data": LARGE})


MODEL = {"config.json": b"{}", "model.safetensors": LARGE, "a folder/notes+1.txt": b"notes"}


@pytest.fixture
def hub():
    with registries.ModelHub() as hub:
        hub.commit = hub.add("team/demo", MODEL)
        hub.gated.add("team/demo")
        yield hub


@needs("hf")
async def test_a_gated_model_downloads_and_again_without_the_origin(site, hub):
    async def downloads():
        kept = (
            await site.run(line_with("hf download")) / ".cache/huggingface/hub/models--team--demo"
        )
        assert files_in(kept / "snapshots" / hub.commit) == MODEL
        assert (kept / "blobs" / sha256(LARGE)).exists()

    await site.start("hf", f"http://{TOKEN}@{hub.front.host}/", hub.storage.host)
    await downloads()
    assert list(hub.fetches().values()) == [1]
    assert not [r for r, _ in hub.front.requests if "xet" in r.path]
    await asyncio.to_thread(site.stop_origin)
    await downloads()


async def test_a_branch_follows_its_commits(site, hub):
    await site.start("hf", hub.url, hub.storage.host)
    commit = hub.commit
    for data in (LARGE, LARGE, b"other weights"):
        target = "models/team/demo/resolve/main/model.safetensors"
        headers = (await request(site.files, target, "HEAD", Cache_Control="no-cache")).headers
        assert headers["X-Repo-Commit"] == commit
        assert headers["X-Linked-Etag"] == f'"{sha256(data)}"'
        assert not [name for name in headers if "xet" in name.lower() or name == "Link"]
        assert (await request(site.files, target)).body == data
        files = {"model.safetensors": LARGE if commit == hub.commit else b"other weights"}
        commit = hub.add("team/demo", files)
    assert list(hub.fetches().values()) == [1, 1]


async def test_the_hub_s_reasons_reach_the_client(site, hub):
    hub.add("team/open", {})
    await site.start("hf", f"http://{hub.front.host}/")
    for repository, reason in (("demo", "GatedRepo"), ("open", "EntryNotFound")):
        reply = await request(site.files, f"models/team/{repository}/resolve/main/config.json")
        assert reply.headers["X-Error-Code"] == reason


async def test_the_documented_kind_serves_only_what_matches_its_digest(rig, tmp_path, monkeypatch):
    page = (DOCS / "internals/extending.md").read_text().partition("## Writing a kind")[2]
    (tmp_path / "blobs.py").write_text(re.search(r"(?s)```python\n(.*?)```", page)[1])
    (info := tmp_path / "blobs-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: blobs\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[cachedaemon.upstreams]\nblobs = blobs:Blobs\n")
    monkeypatch.syspath_prepend(tmp_path)
    right, wrong = sha256(b"blob"), sha256(b"another")
    paths = [f"/{name[:2]}/{name}" for name in (right, wrong)]
    server = registries.Server(
        "127.0.0.1", lambda r: Answer(200, b"blob") if r.path in paths else Answer(404)
    )
    rig.callback(server.close)
    await rig.origin(upstream=(UPSTREAM.parse(f"store=blobs+{server.url}/"),))
    files = (await rig.device(gateway=ANY_PORT)).stats().gateway
    assert (await request(files, f"store/{right}")).body == b"blob"
    assert (await request(files, f"store/{wrong}")).status == 502
