"""What installing packages, images and models costs the link, with the real clients.

Needs iproute2, npm and skopeo, and pip to fetch four wheels once.
"""

import hashlib
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from benchmarks import links
from benchmarks.link_cases import Case
from benchmarks.sharing_cases import SHARE, meet
from benchmarks.testbed import clients, editions, registries
from benchmarks.testbed.daemon import Device, SiteError
from benchmarks.testbed.figures import Figure, at_most
from benchmarks.testbed.filled_sites import Bench
from benchmarks.testbed.network import Network
from benchmarks.testbed.registries import Registry
from benchmarks.testbed.site import Site
from benchmarks.update_cases import cost, kilobytes, prepare

GATEWAY = "127.0.0.1:8080"
FILES = f"http://{GATEWAY}/files/up"
PIP = f"pip install --no-deps --index-url {FILES}/simple/"
PAYLOAD = hashlib.shake_128(b"a package").digest(21 << 20)
INSTALL_SECONDS = 300
# 40 Mbit/s, so that files are streamed while they arrive.
UPSTREAM_BYTES_A_SECOND = 5e6


class WebServer(Registry):
    def answer(self, request: registries.Request) -> registries.Answer:
        is_known = request.path in self.stored
        return self.redirect(request.path) if is_known else registries.Answer(404)


@contextmanager
def standing_before(
    kind: str, server: Callable[..., Registry], multicast: bool = True, is_paced: bool = True
) -> Iterator[tuple[Site, Registry]]:
    """The upstream is on the origin's loopback, so the origin's interface is the link alone."""
    with Network() as network, Site(network) as site, server(network.host("origin")) as upstream:
        site.catalog.folder.mkdir(exist_ok=True)
        if is_paced:
            upstream.storage.bytes_a_second = UPSTREAM_BYTES_A_SECOND
        options = ["--rate", "50Mbit", "--upstream", f"up={kind}{upstream.url}"]
        options += ["--allow-host", upstream.storage.host]
        if isinstance(upstream, registries.ContainerRegistry):
            options += ["--allow-host", upstream.token_service.host]
        site.start_origin(*options, multicast=multicast)
        yield site, upstream


def install(site: Site, devices: Sequence[Device], line: str, home: str = "home") -> None:
    """Starts the same command on all at once, each in a new home. The client checks the digests.

    Clients run at a lower priority, since on a real site one machine's client cannot hold
    up another's daemon.
    """
    with ExitStack() as stack:
        running = {}
        for device in devices:
            folder = Path(site.folder, home, device.name)
            running[device.name] = process = subprocess.Popen(
                device.host.command(["sh", "-c", f"exec nice -n 10 {line}"]),
                env=clients.environment(folder),
                cwd=folder,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
        for name, process in running.items():
            errors = process.communicate(timeout=INSTALL_SECONDS)[1]
            if process.returncode:
                raise SiteError(f"the client on {name} failed: {errors.strip()[-500:]}")


def _plain(server: WebServer) -> str:
    server.stored["/pool/demo_1_all.deb"] = PAYLOAD
    fetch = f"curl -fsS {FILES}/pool/demo_1_all.deb"
    return f"sh -c '{fetch} | sha256sum | grep {registries.sha256(PAYLOAD)}'"


def _pypi(index: registries.PythonIndex) -> str:
    index.add(*registries.wheel("demo", "1.0", {"demo/data": PAYLOAD}))
    return f"{PIP} demo"


def _npm(registry: registries.NpmRegistry) -> str:
    registry.add("demo", "1.0.0", {"data": PAYLOAD})
    return f"npm install --registry {FILES}/ demo"


def _oci(registry: registries.ContainerRegistry) -> str:
    registry.add("team/demo", "1", {"data": PAYLOAD})
    source = f"docker://{GATEWAY}/up/team/demo:1"
    return f"skopeo --override-arch amd64 copy --src-tls-verify=false {source} dir:demo"


def _hf(hub: registries.ModelHub) -> str:
    hub.add("team/demo", {"config.json": b"{}", "model.safetensors": PAYLOAD})
    return f"env HF_ENDPOINT={FILES} hf download team/demo"


KINDS = {
    "plain": (WebServer, _plain),
    "pypi": (registries.PythonIndex, _pypi),
    "npm": (registries.NpmRegistry, _npm),
    "oci": (registries.ContainerRegistry, _oci),
    "hf": (registries.ModelHub, _hf),
}


def _eight(kind: str, multicast: bool, is_paced: bool) -> Case:
    def case(bench: Bench) -> list[Figure]:
        server, stock = KINDS[kind]
        prefix = "" if kind == "plain" else f"{kind}+"
        with standing_before(prefix, server, multicast, is_paced) as (site, upstream):
            line = stock(upstream)
            devices = site.start_devices(
                [0] * 8, "--gateway", GATEWAY, *(() if multicast else SHARE)
            )
            for device in () if multicast else devices:
                meet(site, device)
            sent = site.origin.host.traffic().sent
            cost(site, partial(install, site, devices, line))
            sent = site.origin.host.traffic().sent - sent
        fetches = upstream.fetches()
        size = sum(len(upstream.stored[path]) for path in fetches)
        return [
            at_most("upstream fetches of a file", max(fetches.values()), 1),
            at_most("link load", sent / size, 1.15),
        ]

    how = "by multicast" if multicast else "as neighbours"
    how += ", while the origin fetches" if is_paced else ""
    case.__doc__ = f"Eight devices with no cache install 21 MiB from a {kind} upstream, {how}."
    return case


def next_wheel(bench: Bench) -> list[Figure]:
    """pip installs Django 5.1.1 through a device with no cache, and then 5.1.2."""
    with standing_before("pypi+", registries.PythonIndex) as (site, index):
        sizes = [len(index.stored[index.add(*w)]) for e in editions.archive() for w in e.items()]
        devices = site.start_devices([0], "--gateway", GATEWAY)
        first, second = (
            cost(site, partial(install, site, devices, f"{PIP} Django=={version}", version))
            for version in editions.RELEASES["django"]
        )
    return [
        kilobytes("the first", first),
        kilobytes("the second", second),
        at_most("of its size", second / sizes[1], 0.15),
    ]


CASES: dict[str, Case] = {
    f"{kind}-{how}{pace}": _eight(kind, how == "multicast", bool(pace))
    for pace in ("", "-streamed")
    for kind in KINDS
    for how in ("multicast", "neighbours")
} | {"next-wheel": next_wheel}

if __name__ == "__main__":
    prepare()
    sys.exit(links.main(CASES, "all"))
