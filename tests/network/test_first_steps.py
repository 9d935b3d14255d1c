"""The README's commands, and an origin that moves. This file runs as a program, in namespaces."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from benchmarks.testbed.network import Network
from benchmarks.testbed.site import Site
from cachedaemon.host.admin.client import read_stats
from tests.namespaces import run_isolated

ROOT = Path(__file__).parents[2]
COMMANDS = [
    shlex.split(line, comments=True)
    for block in re.findall(r"(?s)```sh\n(.*?)```", (ROOT / "README.md").read_text())
    for line in block.splitlines()
    if line and not line.startswith("#")
]


def test_the_readmes_commands_work():
    run_isolated("tests.network.test_first_steps", "readme")


def test_its_other_commands_are_those_that_other_checks_run():
    others = [" ".join(words) for words in COMMANDS if words[0] != "cachedaemon"]
    checks = (".ci/run", "Makefile", "docs/tutorial.md", "tests/machines/oldest.sh")
    text = "".join((ROOT / name).read_text() for name in checks).replace(
        "--no-print-directory ", ""
    )
    assert "$(BIN)/cachedaemon demo" in text  # `make demo` does only that, and test_demo runs it.
    assert [line for line in others if line not in text] == ["make demo"]


def test_a_device_finds_its_origin_by_key_at_a_new_address():
    run_isolated("tests.network.test_first_steps", "moved")


def readme():
    with Network() as network, tempfile.TemporaryDirectory() as home, ExitStack() as daemons:
        environment = {"PATH": os.environ["PATH"], "HOME": home}
        (film := Path(home, "catalog/films/a.mkv")).parent.mkdir(parents=True)
        film.write_bytes(os.urandom(1 << 20))
        os.utime(film, (0, 0))
        Path(home, "access.log").write_text(
            '192.0.2.1 - - [17/Mar/2026:10:00:00 +0000] "GET /a HTTP/1.1" 200 9000\n'
        )
        stand_ins = {"/srv/files": f"{home}/catalog", "/var/log/nginx/access.log": "access.log"}
        network.host("origin")
        for _, *words in (each for each in COMMANDS if each[0] == "cachedaemon"):
            host = network.host("origin" if words[0] == "origin" else "device")
            words = [stand_ins.get(word, word) for word in words]
            command = host.command([sys.executable, "-m", "cachedaemon", *words])
            if "serve" in words or words[0] == "run":
                daemon = daemons.enter_context(subprocess.Popen(command, env=environment, cwd=home))
                daemons.callback(daemon.terminate)
                wait_for_catalog(Path(home, ".local/state/cachedaemon", host.name))
            else:
                printed = subprocess.check_output(command, env=environment, cwd=home, text=True)
                if "invite" in words:
                    stand_ins["INVITE"] = printed.strip()
        assert Path(home, "files/films/a.mkv").read_bytes() == film.read_bytes()


def wait_for_catalog(state):
    for _ in range(600):
        if (state / "admin.sock").exists() and read_stats(state).get("catalog_files"):
            return
        time.sleep(0.1)
    raise TimeoutError(state)


def moved():
    with Network() as network, Site(network) as site:
        (path,) = site.catalog.add_random(1, 600_000)
        origin = site.start_origin("--listen", "0.0.0.0:7700", "--settle", "0s", multicast=False)
        (device,) = site.start_devices([0])
        old, new = origin.host.ipv4, origin.host.ipv4.rpartition(".")[0] + ".200"
        origin.stop()
        origin.host.run("ip", "-4", "address", "flush", "dev", "eth0")
        origin.host.run("ip", "address", "add", f"{new}/16", "dev", "eth0")
        origin.start()
        device.restart()
        device.run("get", path, "--wait", "90s")
        assert (old in device.stats()["origin"], new in device.stats()["origin"]) == (False, True)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
