"""The origin behind a real nginx with the shipped snippet, and inside the example program."""

import asyncio
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from cachedaemon.errors import UserError
from cachedaemon.protocol.invite import parse_invite
from tests.rig import noise

ROOT = Path(__file__).parents[2]
NGINX = shutil.which("nginx", path="/usr/sbin:/usr/bin:/usr/local/sbin")
FILES = {f"film-{n}": noise(700_000, n) for n in range(3)}


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


async def start(rig, port, *command):
    process = subprocess.Popen(list(map(str, command)))
    rig.callback(process.wait)
    rig.callback(process.kill)
    await rig.until(lambda: process.poll() is not None or listens(port))
    assert process.poll() is None


@pytest.fixture
async def proxy(rig):
    """The settings of an origin behind nginx, which has a certificate of the operator's."""
    if not NGINX:
        pytest.skip("needs nginx")
    folder, inner, port = rig.folder, rig.address(), rig.address().port
    request = (
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=site -keyout key.pem -out cert.pem"
    )
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*request.split(), *names], cwd=folder, check=True, capture_output=True)
    snippet = (ROOT / "config/nginx.conf").read_text().replace("127.0.0.1:8443", str(inner))
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid nginx.pid; events {{}}
        http {{
            access_log off; {"".join(f"{kind}_temp_path temp;" for kind in kinds)}
            server {{
                listen 127.0.0.1:{port} ssl;
                ssl_certificate cert.pem; ssl_certificate_key key.pem;
                {snippet}
            }}
        }}""")
    await start(rig, port, NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr")
    return {"listen": inner, "behind_proxy": True, "url": f"https://127.0.0.1:{port}/cache"}


async def test_enrolment_fills_and_coded_delivery_pass_through_nginx(rig, proxy):
    rig.publish(FILES)
    origin = await rig.origin(**proxy, certificate=rig.folder / "cert.pem", gather=30)
    devices = await rig.devices(3, relay=(await rig.relay()).address, cache_size=1_050_000)
    await asyncio.gather(*(device.fill() for device in devices))
    await asyncio.gather(*(device.get(path) for device, path in zip(devices, FILES, strict=True)))
    assert [device.files() for device in devices] == [rig.files(path) for path in FILES]
    assert origin.stats().recent_rounds[0].scheme == "xor"
    assert origin.counters.https_bytes == 0


@pytest.mark.parametrize("trusted", [True, False])
async def test_without_a_pin_the_systems_authorities_decide(rig, proxy, trusted, monkeypatch):
    if trusted:
        monkeypatch.setenv("SSL_CERT_FILE", str(rig.folder / "cert.pem"))
    rig.publish(FILES)
    await rig.origin(**proxy)
    invite, state = rig.invite(), f"--state={rig.folder / 'device'}"
    assert parse_invite(invite).edge.pin is None
    program = [sys.executable, "-m", "cachedaemon"]
    options = [f"--invite={invite}", f"--output={rig.folder / 'out'}", "--cache-size=0", state]
    device = subprocess.Popen([*program, "run", *options])
    rig.callback(device.wait)
    rig.callback(device.kill)
    await rig.until((rig.folder / "device/admin.sock").exists)
    get = [*program, "get", "film-0", f"--wait={45 if trusted else 4}s", state]
    done = await asyncio.to_thread(subprocess.run, get, capture_output=True, text=True)
    assert done.returncode == (0 if trusted else 1)
    assert trusted or "certificate" in done.stderr


async def test_proxy_settings_that_cannot_work_are_refused(rig):
    with pytest.raises(UserError, match="needs --url"):
        await rig.origin(behind_proxy=True)
    with pytest.raises(UserError, match="add --behind-proxy"):
        await rig.origin(certificate=rig.folder / "cert.pem")


async def test_the_example_program_delivers(rig):
    rig.publish(FILES)
    port, example = rig.address().port, ROOT / "examples/mounted_origin.py"
    await start(rig, port, sys.executable, example, rig.catalog, rig.origin_state, port)
    device = await rig.device()
    await device.get(".")
    assert device.files() == FILES
