"""Real apt and pip, through the gateway, before an nginx that lists nothing."""

import gzip
import os
import shutil
import sys
import zipfile
from contextlib import ExitStack

import pytest

from benchmarks.testbed.site import free_port
from benchmarks.testbed.upstreams import NGINX, nginx
from tests.plain_http import ANY_PORT, run

pytestmark = pytest.mark.skipif(not NGINX, reason="needs nginx")


@pytest.fixture
def running_nginx():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
async def site(rig, running_nginx):
    server = nginx(rig.catalog, rig.folder / "nginx", free_port(), "location / { autoindex off; }")
    url = running_nginx.enter_context(server)
    await rig.origin(catalog=url, on_demand=True)
    return url


class Repository:
    def __init__(self, folder, home):
        self.folder, self.key = folder, home / "key.gpg"
        home.mkdir(0o700)
        self._gpg = ("gpg", "--homedir", home, "--batch", "--yes", "--passphrase", "")
        self._home, self._releases = home, 0

    async def release(self, version):
        if not self._releases:
            await run(*self._gpg, "--quick-generate-key", "test@example.org", "ed25519")
            await run(*self._gpg, "--output", self.key, "--export")
        self._releases += 1
        tree, lists = self._home / "tree", self.folder / "dists/stable/main/binary-all"
        for folder in (tree / "DEBIAN", self.folder / "pool", lists):
            folder.mkdir(0o755, parents=True, exist_ok=True)
        control = f"Package: demo\nVersion: {version}\nArchitecture: all\nDescription: demo\n"
        (tree / "DEBIAN/control").write_text(f"{control}Maintainer: test <test@example.org>\n")
        (tree / "version").write_text(version)
        await run("dpkg-deb", "--build", tree, self.folder / f"pool/demo_{version}_all.deb")
        packages = await run("apt-ftparchive", "packages", "pool", cwd=self.folder)
        (lists / "Packages").write_text(packages)
        (lists / "Packages.gz").write_bytes(gzip.compress(packages.encode()))
        suite = self.folder / "dists/stable"
        (suite / "InRelease").unlink(missing_ok=True)
        facts = ("Suite=stable", "Components=main", "Architectures=all")
        options = [f"-oAPT::FTPArchive::Release::{fact}" for fact in facts]
        release = await run("apt-ftparchive", *options, "release", suite)
        await run(*self._gpg, "-o", suite / "InRelease", "--clearsign", input=release.encode())
        # nginx tells versions apart by their size and their second.
        for path in (suite / "InRelease", lists / "Packages.gz"):
            os.utime(path, (1e9 + self._releases,) * 2)

    async def close(self):
        await run("gpgconf", "--homedir", self._home, "--kill", "gpg-agent")


@pytest.fixture
async def repository(rig, tmp_path_factory):
    repository = Repository(rig.catalog / "debian", tmp_path_factory.mktemp("gpg") / "home")
    yield repository
    await repository.close()


def apt_in(root, source, proxy):
    for name in (
        "empty/apt.conf.d",
        "empty/preferences.d",
        "state/lists/partial",
        "cache/archives/partial",
        "dpkg/updates",
        "log",
    ):
        (root / name).mkdir(parents=True)
    (root / "dpkg/status").touch()
    (root / "empty/sources.list").write_text(source)
    (root / "apt.conf").write_text(f"""
        Dir::Etc "{root}/empty"; Dir::State "{root}/state"; Dir::Cache "{root}/cache";
        Dir::Log "{root}/log"; Dir::State::status "{root}/dpkg/status"; APT::Sandbox::User "root";
        Acquire::http::Proxy "{proxy}"; APT::Update::Error-Mode "any"; Acquire::Retries "0";
        DPkg::Options {{ "--instdir={root}"; "--admindir={root}/dpkg"; "--log={root}/log/dpkg";
                         "--force-not-root"; "--force-bad-path"; }};
    """)
    return lambda *words: run(
        "apt-get", "-y", *words, env=os.environ | {"APT_CONFIG": str(root / "apt.conf")}
    )


@pytest.mark.skipif(
    not (shutil.which("apt-ftparchive") and shutil.which("gpg-agent")),
    reason="needs apt-utils and gnupg",
)
@pytest.mark.parametrize("as_proxy", [False, True])
async def test_apt_installs_sees_a_new_release_and_outlasts_the_upstream(
    rig, site, repository, running_nginx, as_proxy
):
    async def machine(name):
        gateway = (await rig.device(gateway=ANY_PORT)).stats().gateway
        url, proxy = (site, gateway.removesuffix("files/")) if as_proxy else (gateway, "DIRECT")
        source = f"deb [arch=all signed-by={repository.key}] {url}debian stable main"
        return apt_in(rig.folder / name, source, proxy)

    apt = await machine("first")
    for version in ("1.0", "2.0+b1~x"):
        await repository.release(version)
        await apt("update")
        await apt("install", "demo")
        assert (rig.folder / "first/version").read_text() == version
    running_nginx.close()
    apt = await machine("second")
    await apt("update")
    await apt("install", "demo")
    assert (rig.folder / "second/version").read_text() == "2.0+b1~x"


@pytest.mark.parametrize("as_proxy", [False, True])
async def test_pip_installs_from_a_simple_index_and_sees_a_new_version(rig, site, as_proxy):
    gateway = (await rig.device(gateway=ANY_PORT)).stats().gateway
    where = (
        [f"{site}simple/", "--proxy", gateway.removesuffix("files/")]
        if as_proxy
        else [f"{gateway}simple/"]
    )
    pip = (
        sys.executable,
        "-m",
        "pip",
        "--isolated",
        "install",
        "--disable-pip-version-check",
        "--no-cache-dir",
    )
    links = ""
    for version in ("1", "2"):
        wheel, facts = f"packages/tiny-{version}-py3-none-any.whl", f"tiny-{version}.dist-info"
        links += f'<a href="../../{wheel}">{wheel.partition("/")[2]}</a>'
        rig.publish({wheel: b"", "simple/tiny/index.html": links.encode()})
        with zipfile.ZipFile(rig.catalog / wheel, "w") as archive:
            archive.writestr("tiny.py", version)
            archive.writestr(
                f"{facts}/METADATA", f"Metadata-Version: 2.1\nName: tiny\nVersion: {version}"
            )
            archive.writestr(f"{facts}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
            archive.writestr(f"{facts}/RECORD", "")
        environment = os.environ | {"PIP_CONFIG_FILE": os.devnull}
        await run(
            *pip, "--target", rig.folder / version, "tiny", "--index-url", *where, env=environment
        )
        assert (rig.folder / version / "tiny.py").read_text() == version
