"""Real servers for a catalog to lie on, on 127.0.0.1: moto's S3 server, and nginx.

`python -m benchmarks.testbed.upstreams ENDPOINT FOLDER BUCKET` copies a folder into a new bucket.
"""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from benchmarks.testbed.daemon import SiteError
from benchmarks.testbed.network import SYSTEM_PATH, Host

if TYPE_CHECKING:
    from types_boto3_s3 import S3Client

NGINX = shutil.which("nginx", path=f"{os.environ.get('PATH', '')}:{SYSTEM_PATH}")
START_SECONDS = 60


def aws_environment(endpoint: str) -> dict[str, str]:
    """Variables under which boto3 can reach nothing but `endpoint`, whatever else is set."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS": "false",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }


def s3_client(endpoint: str) -> "S3Client":
    import boto3  # The other servers do without it.

    return boto3.Session("dummy", "dummy", region_name="us-east-1").client(
        "s3", endpoint_url=endpoint
    )


@contextmanager
def moto(port: int, host: Host | None = None) -> Iterator[str]:
    """Yields its endpoint."""
    endpoint = f"http://127.0.0.1:{port}"
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    settings = [f"{name}={value}" for name, value in aws_environment(endpoint).items()]
    with serving(["env", *settings, "MOTO_EC2_LOAD_DEFAULT_AMIS=false", *command], port, host):
        yield endpoint


@contextmanager
def nginx(
    root: Path,
    folder: Path,
    port: int,
    directives: str = "",
    host: Host | None = None,
    outside: str = "",
) -> Iterator[str]:
    """Serves `root` with autoindex on, keeps its own files in `folder`, and yields its URL.
    `directives` go in its server block, and `outside` before that."""
    if NGINX is None:
        raise SiteError("nginx is not installed")
    folder.mkdir(exist_ok=True)
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; user root; pid nginx.pid; events {{}}
        http {{
            {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            log_format brief "$request_method $status $body_bytes_sent";
            access_log access.log brief;
            {outside}
            server {{ listen 127.0.0.1:{port}; root "{root}"; autoindex on; {directives} }}
        }}""")
    with serving([NGINX, "-p", str(folder), "-c", "nginx.conf", "-e", "error.log"], port, host):
        yield f"http://127.0.0.1:{port}/"


@contextmanager
def serving(command: Sequence[str], port: int, host: Host | None) -> Iterator[None]:
    quiet = subprocess.DEVNULL
    command = host.command(command) if host else command
    with subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet) as process:
        try:
            deadline = time.monotonic() + START_SECONDS
            # The table of the server's own namespace, where a connection from here cannot reach.
            table, listening = Path(f"/proc/{process.pid}/net/tcp"), f":{port:04X} 00000000:0000 0A"
            while process.poll() is None and listening not in table.read_text():
                if time.monotonic() > deadline:
                    raise SiteError(f"nothing listens on port {port} after {START_SECONDS} s")
                time.sleep(0.02)
            if process.poll() is not None:
                raise SiteError(f"the server for port {port} ended with {process.returncode}")
            yield
        finally:
            process.kill()


def upload(endpoint: str, folder: Path, bucket: str) -> None:
    client = s3_client(endpoint)
    client.create_bucket(Bucket=bucket)
    for path in filter(Path.is_file, folder.rglob("*")):
        client.put_object(Bucket=bucket, Key=str(path.relative_to(folder)), Body=path.read_bytes())


if __name__ == "__main__":
    os.environ.update(aws_environment(sys.argv[1]))
    upload(sys.argv[1], Path(sys.argv[2]), sys.argv[3])
