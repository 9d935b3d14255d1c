"""Small servers that speak as a Python index, an npm or container registry, and a model hub.

Each listens on 127.0.0.1, wants a login, and keeps its large files on a second host, 127.0.0.2.
That one takes only signed URLs, and like S3 it refuses a request that also has an `Authorization`.
"""

import base64
import ctypes
import gzip
import hashlib
import html
import json
import math
import os
import re
import secrets
import tarfile
import threading
import time
import zipfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from typing import NamedTuple
from urllib.parse import parse_qsl, quote, unquote, urlsplit

USER, TOKEN = "operator", "s3cret-token"
BASIC = "Basic " + base64.b64encode(f"{USER}:{TOKEN}".encode()).decode()
_PART_BYTES = 1 << 16
_CLONE_NEWNET = 0x40000000


class Request(NamedTuple):
    method: str
    target: str
    path: str
    """Decoded."""
    query: dict
    headers: dict


class Answer(NamedTuple):
    status: int
    body: bytes = b""
    headers: dict = {}  # noqa: RUF012


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def as_json(value, media_type="application/json", status=200, **headers):
    named = {name.replace("_", "-"): text for name, text in headers.items()}
    return Answer(status, json.dumps(value).encode(), {"Content-Type": media_type, **named})


class Server:
    """With `host`, it listens on the loopback of that host of a test network."""

    def __init__(self, address, answer, host=None):
        self.requests = []
        """Each with the status that it got."""
        self.bytes_a_second = math.inf
        server = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                parts = urlsplit(self.path)
                query = dict(parse_qsl(parts.query))
                request = Request(self.command, self.path, unquote(parts.path), query, self.headers)
                status, body, headers = _conditionally(request, answer(request))
                server.requests.append((request, status))
                with suppress(ConnectionError):
                    self.send_response(status)
                    for name, value in {"Content-Length": len(body), **headers}.items():
                        self.send_header(name, value)
                    self.end_headers()
                    began = time.monotonic()
                    for at in range(0, len(body) if self.command == "GET" else 0, _PART_BYTES):
                        time.sleep(max(0, began + at / server.bytes_a_second - time.monotonic()))
                        self.wfile.write(body[at : at + _PART_BYTES])

            do_HEAD = do_GET

            def log_message(self, *_):
                pass

        with ThreadPoolExecutor(1) as thread:
            self._server = thread.submit(_listen, address, Handler, host).result()
        self.host = f"{address}:{self._server.server_port}"
        self.url = f"http://{self.host}"
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()


class _Listener(ThreadingHTTPServer):
    request_queue_size = 64


def _listen(address, handler, host):
    """A thread has its own network namespace, and a socket stays in the one it was made in."""
    if host:
        with open(f"/run/netns/{host.name}") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
                raise OSError(os.strerror(ctypes.get_errno()))
    return _Listener((address, 0), handler)


def _conditionally(request, answer):
    if answer.status != 200:
        return answer
    headers = {"ETag": f'"{sha256(answer.body)[:32]}"', **answer.headers}
    if request.headers["If-None-Match"] == headers["ETag"]:
        return Answer(304, b"", headers)
    if asked := re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers["Range"] or ""):
        first, size = int(asked[1]), len(answer.body)
        last = min(int(asked[2] or size), size - 1)
        headers["Content-Range"] = f"bytes {first}-{last}/{size}"
        return Answer(206, answer.body[first : last + 1], headers)
    return Answer(200, answer.body, headers)


class Registry:
    login, folder = f"{USER}:{TOKEN}", ""

    def __init__(self, host=None):
        self.stored = {}
        """The second host's files, by path."""
        self._signatures = {}
        self.front = Server("127.0.0.1", self.answer, host)
        self.storage = Server("127.0.0.2", self._from_storage, host)
        self.url = f"http://{self.login}@{self.front.host}/{self.folder}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.front.close()
        self.storage.close()

    def fetches(self):
        """How many times each stored file has been sent."""
        sent = (r for r, status in self.storage.requests if r.method == "GET" and status < 300)
        return Counter(request.path for request in sent if request.path in self.stored)

    def redirect(self, path, status=307, headers=()):
        self._signatures[signature := secrets.token_hex(8)] = path
        location = f"{self.storage.url}{quote(path)}?signature={signature}"
        return Answer(status, b"", {"Location": location, **dict(headers)})

    def _from_storage(self, request):
        if "Authorization" in request.headers:
            return Answer(400)
        if request.path not in self.stored:
            return Answer(404)
        if "signature" not in request.query:
            return self.unsigned(request)
        if self._signatures.get(request.query["signature"]) != request.path:
            return Answer(403)
        data = self.stored[request.path]
        # As with Xet, the tag looks like the file's SHA-256 and is not.
        headers = {"Content-Type": "binary/octet-stream", "ETag": f'"{sha256(data + b"tag")}"'}
        return Answer(200, data, headers)

    def unsigned(self, request):
        return Answer(403)


class PythonIndex(Registry):
    folder = "simple/"
    JSON = "application/vnd.pypi.simple.v1+json"

    def __init__(self, host=None):
        super().__init__(host)
        self.projects, self.speaks_json = {}, True

    def add(self, name, data, yanked=False):
        project = re.sub(r"[-_.]+", "-", name.partition("-")[0]).lower()
        with zipfile.ZipFile(BytesIO(data)) as archive:
            (member,) = (n for n in archive.namelist() if n.endswith(".dist-info/METADATA"))
            metadata = archive.read(member)
        folder = hashlib.blake2b(data, digest_size=32).hexdigest()
        path = f"/packages/{folder[:2]}/{folder[2:4]}/{folder[4:]}/{name}"
        self.stored |= {path: data, f"{path}.metadata": metadata}
        file = {"filename": name, "url": self.storage.url + quote(path), "yanked": yanked}
        file |= {"hashes": {"sha256": sha256(data)}, "requires-python": ">=3.8"}
        file["core-metadata"] = {"sha256": sha256(metadata)}
        self.projects.setdefault(project, []).append(file)
        return path

    def unsigned(self, request):
        return self.redirect(request.path, 302)

    def answer(self, request):
        if request.headers["Authorization"] != BASIC:
            return Answer(401, b"", {"WWW-Authenticate": 'Basic realm="index"'})
        project = request.path.removeprefix("/simple/").removesuffix("/")
        if request.path == "/simple/":
            page = {"projects": [{"name": name} for name in self.projects]}
            anchors = [f'<a href="/simple/{name}/">{name}</a>' for name in self.projects]
        elif project in self.projects:
            page = {"name": project, "files": self.projects[project]}
            anchors = map(_anchor, self.projects[project])
        else:
            return Answer(404)
        if self.speaks_json and self.JSON in (request.headers["Accept"] or ""):
            return as_json({"meta": {"api-version": "1.0"}, **page}, self.JSON, Vary="Accept")
        body = "<!DOCTYPE html>\n<html><body>\n{}\n</body></html>".format("<br>\n".join(anchors))
        return Answer(200, body.encode(), {"Content-Type": "text/html", "Vary": "Accept"})


def _anchor(file):
    attributes = {
        "href": f"{file['url']}#sha256={file['hashes']['sha256']}",
        "data-requires-python": file["requires-python"],
        "data-core-metadata": f"sha256={file['core-metadata']['sha256']}",
    } | ({"data-yanked": file["yanked"]} if file["yanked"] else {})
    words = " ".join(f'{name}="{html.escape(value)}"' for name, value in attributes.items())
    return f"<a {words}>{file['filename']}</a>"


def wheel(project, version, files, requires=()):
    """Its file's name, and its bytes."""
    facts, buffer = f"{project}-{version}.dist-info", BytesIO()
    fields = ["Metadata-Version: 2.1", f"Name: {project}", f"Version: {version}"]
    fields += [f"Requires-Dist: {name}" for name in requires]
    members = files | {
        f"{facts}/METADATA": "\n".join([*fields, ""]),
        f"{facts}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    members[f"{facts}/RECORD"] = "".join(f"{name},,\n" for name in [*members, f"{facts}/RECORD"])
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data)
    return f"{project}-{version}-py3-none-any.whl", buffer.getvalue()


def tar(files):
    buffer = BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, BytesIO(data))
    return buffer.getvalue()


class NpmRegistry(Registry):
    login = TOKEN
    SHORT = "application/vnd.npm.install-v1+json"

    def __init__(self, host=None):
        super().__init__(host)
        self.packages = {}

    def add(self, name, version, files, dependencies=None):
        facts = {"name": name, "version": version, "dependencies": dependencies or {}}
        files = files | {"package.json": json.dumps(facts).encode()}
        data = gzip.compress(tar({f"package/{n}": data for n, data in files.items()}), mtime=0)
        path = f"/{name}/-/{name.rpartition('/')[2]}-{version}.tgz"
        self.stored[path] = data
        facts["dist"] = {
            "tarball": self.front.url + path,
            "shasum": hashlib.sha1(data).hexdigest(),
            "integrity": f"sha512-{base64.b64encode(hashlib.sha512(data).digest()).decode()}",
        }
        self.packages.setdefault(name, {})[version] = facts
        return path

    def answer(self, request):
        if request.headers["Authorization"] != f"Bearer {TOKEN}":
            return Answer(401, b"", {"WWW-Authenticate": "Bearer"})
        if request.path in self.stored:
            return self.redirect(request.path, 302)
        if request.path == "/-/whoami":
            return as_json({"username": USER})
        name = request.path[1:]
        if name not in self.packages or "/" in request.target[1:]:
            return as_json({"error": "Not found"}, status=404)
        versions = self.packages[name]
        document = {"name": name, "dist-tags": {"latest": [*versions][-1]}, "versions": versions}
        if self.SHORT in (request.headers["Accept"] or ""):
            return as_json(document, self.SHORT, Vary="Accept")
        return as_json(document | {"readme": f"All about {name}"}, Vary="Accept")


def image(layer_files):
    """The blobs of an image of one layer, by digest, and its manifest."""
    layer = tar(layer_files)
    packed = gzip.compress(layer, 1, mtime=0)
    layers = {"type": "layers", "diff_ids": [f"sha256:{sha256(layer)}"]}
    config = json.dumps({"architecture": "amd64", "os": "linux", "rootfs": layers}).encode()
    manifest = {
        "schemaVersion": 2,
        "mediaType": ContainerRegistry.MANIFEST,
        "config": described("application/vnd.oci.image.config.v1+json", config),
        "layers": [described("application/vnd.oci.image.layer.v1.tar+gzip", packed)],
    }
    blobs = {f"sha256:{sha256(data)}": data for data in (config, packed)}
    return blobs, json.dumps(manifest, indent=3).encode()


def described(media_type, data):
    return {"mediaType": media_type, "digest": f"sha256:{sha256(data)}", "size": len(data)}


class ContainerRegistry(Registry):
    """Its token service is on a third port. A token opens one repository."""

    MANIFEST = "application/vnd.oci.image.manifest.v1+json"
    INDEX = "application/vnd.oci.image.index.v1+json"
    PAGE = 2

    def __init__(self, host=None):
        super().__init__(host)
        self.manifests, self.tokens = {}, {}
        self.token_service = Server("127.0.0.1", self._grant, host)

    def __exit__(self, *_):
        super().__exit__()
        self.token_service.close()

    def add(self, name, tag, layer_files):
        """The tag names an index, which names the image's manifest."""
        blobs, manifest = image(layer_files)
        self.stored |= {f"/{digest}": data for digest, data in blobs.items()}
        entry = described(self.MANIFEST, manifest)
        entry["platform"] = {"architecture": "amd64", "os": "linux"}
        index = {"schemaVersion": 2, "mediaType": self.INDEX, "manifests": [entry]}
        index = json.dumps(index, indent=3).encode()
        known = self.manifests.setdefault(name, {})
        known |= {tag: index, f"sha256:{sha256(index)}": index, entry["digest"]: manifest}

    def _grant(self, request):
        if request.headers["Authorization"] != BASIC or request.query["service"] != "a, registry":
            return Answer(401)
        self.tokens[token := secrets.token_hex(8)] = request.query.get("scope")
        return as_json({"access_token": token, "expires_in": 300})

    def answer(self, request):
        route = re.fullmatch(r"/v2/(.+)/(manifests|blobs|tags)/([^/]+)", request.path)
        if not route:
            return Answer(404)
        name, what, reference = route.groups()
        scope = f"repository:{name}:pull"
        token = (request.headers["Authorization"] or "").removeprefix("Bearer ")
        if self.tokens.get(token) != scope:
            asks = f'realm="{self.token_service.url}/token",service="a, registry",scope="{scope}"'
            return Answer(401, b"", {"WWW-Authenticate": f"Bearer {asks}"})
        known = self.manifests.get(name, {})
        if what == "tags" and known:
            return self._tags(name, request.query)
        if what == "blobs" and f"/{reference}" in self.stored:
            return self.redirect(f"/{reference}")
        if what == "manifests" and (data := known.get(reference)):
            media_type = json.loads(data)["mediaType"]
            if media_type in (request.headers["Accept"] or ""):
                digest = f"sha256:{sha256(data)}"
                headers = {"Content-Type": media_type, "Docker-Content-Digest": digest}
                return Answer(200, data, headers)
        return as_json({"errors": [{"code": "MANIFEST_UNKNOWN"}]}, status=404)

    def _tags(self, name, query):
        tags = sorted(t for t in self.manifests[name] if ":" not in t and t > query.get("last", ""))
        count = int(query.get("n", self.PAGE))
        listing = {"name": name, "tags": tags[:count]}
        if len(tags) <= count:
            return as_json(listing)
        following = f"/v2/{name}/tags/list?n={count}&last={tags[count - 1]}"
        return as_json(listing, Link=f'<{following}>; rel="next"')


class ModelHub(Registry):
    """Only a gated repository needs the token. Files that end in `.safetensors` are in Xet."""

    PAGE = 2

    def __init__(self, host=None):
        super().__init__(host)
        self.revisions, self.gated = {}, set()

    def add(self, repository, files):
        """Commits to `main`, and returns the commit."""
        commit = secrets.token_hex(20)
        self.revisions[repository, "main"] = self.revisions[repository, commit] = commit, files
        self.stored |= {f"/{sha256(d)}": d for name, d in files.items() if _is_large(name)}
        return commit

    def answer(self, request):
        route = re.fullmatch(
            r"/api/models/([^/]+/[^/]+)(?:/(revision|tree|xet-read-token)/([^/]+))?", request.path
        ) or re.fullmatch(r"/([^/]+/[^/]+)/(resolve)/([^/]+)/(.+)", request.path)
        if not route or (route[1], route[3] or "main") not in self.revisions:
            return Answer(404, b"", {"X-Error-Code": "RevisionNotFound"})
        commit, files = self.revisions[route[1], route[3] or "main"]
        if route[2] == "tree":
            return self._tree(request, files)
        if route[2] == "xet-read-token":
            return as_json({"accessToken": TOKEN, "casUrl": self.storage.url, "exp": 2**32})
        if route[2] != "resolve":
            siblings = [{"rfilename": name} for name in files]
            return as_json({"id": route[1], "sha": commit, "siblings": siblings})
        if route[1] in self.gated and request.headers["Authorization"] != f"Bearer {TOKEN}":
            return Answer(401, b"", {"X-Error-Code": "GatedRepo"})
        return self._file(route[1], commit, route[4], files.get(route[4]))

    def _file(self, repository, commit, name, data):
        headers = {"X-Repo-Commit": commit}
        if data is None:
            return Answer(404, b"", headers | {"X-Error-Code": "EntryNotFound"})
        if not _is_large(name):
            return Answer(200, data, headers | {"ETag": f'"{_git_id(data)}"'})
        refresh = f"{self.front.url}/api/models/{repository}/xet-read-token/{commit}"
        headers |= {"X-Linked-Etag": f'"{sha256(data)}"', "X-Linked-Size": len(data)}
        headers |= {"X-Xet-Hash": sha256(data + b"tag"), "Link": f'<{refresh}>; rel="xet-auth"'}
        return self.redirect(f"/{sha256(data)}", 302, headers | {"Cache-Control": "no-store"})

    def _tree(self, request, files):
        entries = []
        for name, data in files.items():
            entries.append({"type": "file", "path": name, "size": len(data), "oid": _git_id(data)})
            if _is_large(name):
                pointer = {"oid": sha256(data), "size": len(data), "pointerSize": 130}
                entries[-1] |= {"lfs": pointer, "xetHash": sha256(data + b"tag")}
        end = int(request.query.get("cursor", 0)) + self.PAGE
        if end >= len(entries):
            return as_json(entries[end - self.PAGE :])
        following = f"{self.front.url}{request.path}?recursive=true&cursor={end}"
        return as_json(entries[end - self.PAGE : end], Link=f'<{following}>; rel="next"')


def _is_large(name):
    return name.endswith(".safetensors")


def _git_id(data):
    return hashlib.sha1(b"blob %d\0%b" % (len(data), data)).hexdigest()
