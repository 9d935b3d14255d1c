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
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    config = f"""
        daemon off; master_process off; user root; pid nginx.pid; events {{}}
        http {{
            access_log off; sendfile on; tcp_nopush on;
            {"".join(f"{kind}_temp_path temp;" for kind in kinds)}
            server {{ listen {origin.ipv4}:80; root {catalog.folder}; }}
        }}"""
    with _outputs(catalog, jobs, scratch) as folders, ExitStack() as stack:
        (scratch / "nginx.conf").write_text(config)
        _start(stack, origin, ["nginx", "-p", str(scratch), "-c", "nginx.conf", "-e", "stderr"])
        time.sleep(0.5)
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
            if catalog.differences(folder, path):
                raise SiteError(f"a peer left {path} wrong or missing on {host.name}")
    finally:
        shutil.rmtree(scratch)


def _start(stack: ExitStack, host: Host, command: list[str]) -> subprocess.Popen[bytes]:
    if not shutil.which(command[0]):
        raise SiteError(f"{command[0]} is missing: install nginx-light, curl and uftp")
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
