"""What people would use otherwise, on the hosts of a test network, with every output checked."""

import os
import shutil
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.testbed.catalog import Catalog
from benchmarks.testbed.daemon import SiteError
from benchmarks.testbed.network import INTERFACE, Host

DEADLINE = 600
# The largest block that fits an MTU of 1,500 with encryption, and buffers as large as ours.
UFTP = "-Y aes128-gcm -h sha256 -e ecdh_ecdsa -b 1400 -B 4194304 -x 0 -r 0.05:0.02:0.5 -s 50"
UFTPD = "-d -E -B 4194304 -x 0 -K ec:prime256v1"

Jobs = Sequence[tuple[Host, str]]
"""Which host wants which catalog path."""


@dataclass(frozen=True)
class Run:
    seconds: float
    sender_cpu_seconds: float = 0.0


def nginx_with_curl(origin: Host, catalog: Catalog, jobs: Jobs, scratch: Path) -> Run:
    """Plain HTTP, which spares it the cost of TLS."""
    with _outputs(catalog, jobs, scratch) as folders, ExitStack() as stack:
        _start_nginx(stack, origin, catalog.folder, scratch)
        curl = ["curl", "-fsS", "--noproxy", "*"]
        commands = [
            (host, [*curl, "-o", str(folder / path), f"http://{origin.ipv4}/{path}"])
            for (host, path), folder in zip(jobs, folders, strict=True)
        ]
        return Run(_race(stack, commands).seconds)


def uftp(origin: Host, catalog: Catalog, jobs: Jobs, scratch: Path, megabits: float | None) -> Run:
    """One encrypted session for each file, all at once. They share `megabits`; None is no limit."""
    with _outputs(catalog, jobs, scratch) as folders, ExitStack() as stack:
        sessions: dict[str, list[Host]] = {}
        for (host, path), folder in zip(jobs, folders, strict=True):
            sessions.setdefault(path, []).append(host)
            own = ["-I", INTERFACE, "-U", _uid(host), "-D", str(folder)]
            _start(stack, host, ["uftpd", *UFTPD.split(), *own])
        time.sleep(1)
        rate = str(round(megabits * 1e6 / 1024 / len(sessions)) if megabits else -1)
        commands = []
        for path, hosts in sessions.items():
            group = ["-M", hosts[0].ipv4] if len(hosts) == 1 else []
            own = ["-I", INTERFACE, "-R", rate, "-H", ",".join(map(_uid, hosts)), *group]
            commands.append((origin, ["uftp", *UFTP.split(), *own, str(catalog.folder / path)]))
        return _race(stack, commands)


def rsync(origin: Host, catalog: Catalog, client: Host, scratch: Path) -> None:
    """Brings `scratch/output` up to date from an rsync daemon."""
    (output := scratch / "output").mkdir(parents=True, exist_ok=True)
    config = scratch / "rsyncd.conf"
    config.write_text(f"use chroot = no\nreverse lookup = no\n[all]\npath = {catalog.folder}\n")
    # As root it would drop to a user that the test's namespace lacks.
    daemon = ["unshare", "--map-user=1", "rsync", "--daemon", "--no-detach", "--port=8730"]
    options = ["-az", "--no-owner", "--no-group", "--fuzzy", "--delete-after"]
    with ExitStack() as stack:
        _start(stack, origin, [*daemon, f"--config={config}"])
        time.sleep(0.5)
        _race(
            stack, [(client, ["rsync", *options, f"rsync://{origin.ipv4}:8730/all/", str(output)])]
        )
    _check(catalog, output, "", client)


def zsync(origin: Host, catalog: Catalog, client: Host, scratch: Path) -> None:
    """The same for a catalog of one file, from nginx."""
    (path,), site, output = catalog.files(), scratch / "site", scratch / "output"
    shutil.copytree(catalog.folder, site, dirs_exist_ok=True)
    output.mkdir(exist_ok=True)
    subprocess.run(["zsyncmake", "-u", path, path], cwd=site, check=True)
    seeds = [word for old in output.iterdir() for word in ("-i", str(old))]
    target = ["-o", str(output / path), f"http://{origin.ipv4}/{path}.zsync"]
    with ExitStack() as stack:
        _start_nginx(stack, origin, site, scratch)
        command = ["env", "-C", str(scratch), "-u", "http_proxy", "zsync", "-q", *seeds, *target]
        _race(stack, [(client, command)])
    _check(catalog, output, path, client)


def _start_nginx(stack: ExitStack, origin: Host, root: Path, scratch: Path) -> None:
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    config = f"""
        daemon off; master_process off; user root; pid nginx.pid; events {{}}
        http {{
            access_log off; sendfile on; tcp_nopush on;
            {"".join(f"{kind}_temp_path temp;" for kind in kinds)}
            server {{ listen {origin.ipv4}:80; root {root}; }}
        }}"""
    (scratch / "nginx.conf").write_text(config)
    _start(stack, origin, ["nginx", "-p", str(scratch), "-c", "nginx.conf", "-e", "stderr"])
    time.sleep(0.5)


def _check(catalog: Catalog, output: Path, path: str, host: Host) -> None:
    if wrong := catalog.differences(output, path):
        raise SiteError(f"a peer left {wrong[0]} wrong or missing on {host.name}")


def _uid(host: Host) -> str:
    return f"0x{host.number:08x}"


@contextmanager
def _outputs(catalog: Catalog, jobs: Jobs, scratch: Path) -> Iterator[list[Path]]:
    folders = [scratch / host.name for host, _ in jobs]
    for folder in folders:
        folder.mkdir(parents=True)
    try:
        yield folders
        for (host, path), folder in zip(jobs, folders, strict=True):
            _check(catalog, folder, path, host)
    finally:
        shutil.rmtree(scratch)


def _start(stack: ExitStack, host: Host, command: list[str]) -> subprocess.Popen[bytes]:
    if not shutil.which(command[0]):
        raise SiteError(f"{command[0]} is missing: install what the Makefile lists for `bench`")
    process = subprocess.Popen(host.command(command), stdin=subprocess.DEVNULL)
    stack.callback(process.wait)
    stack.callback(process.kill)
    return process


def _race(stack: ExitStack, commands: list[tuple[Host, list[str]]]) -> Run:
    """From the start of the first command to the end of the last."""
    began, used = time.monotonic(), os.times()
    processes = [_start(stack, host, command) for host, command in commands]
    while any(process.poll() is None for process in processes):
        if time.monotonic() > began + DEADLINE:
            raise SiteError(f"{commands[0][1][0]} took over {DEADLINE} s")
        time.sleep(0.005)
    now = os.times()
    cpu = now.children_user + now.children_system - used.children_user - used.children_system
    return Run(time.monotonic() - began, cpu)
