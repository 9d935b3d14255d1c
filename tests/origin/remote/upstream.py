"""A server that is both a web folder and an S3 bucket, and misbehaves when told to."""

import threading
import zlib
from contextlib import closing
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote, unquote, urlsplit


@dataclass
class Answer:
    status: int = 200
    body: bytes = b""
    headers: dict = field(default_factory=dict)
    cut: int | None = None
    """The connection closes after this many bytes of the body."""


@dataclass
class Request:
    method: str
    path: str
    headers: dict
    target: str

    @property
    def is_listing(self):
        return not self.path or self.path.endswith("/")

    @property
    def is_read(self):
        return "Range" in self.headers


class Upstream(ThreadingHTTPServer):
    """`meddle(request, answer)` may return another answer."""

    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        self.url = f"{self.endpoint}/bucket/"
        self.files, self.requests, self.sent = {}, [], []
        self.headers = {}
        self.ranges = self.conditions = True
        self.meddle = lambda request, answer: None
        self.ended = threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.005]).start()

    def __exit__(self, *_):
        self.ended.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """Clients hang up on answers that they do not want."""

    @property
    def reads(self):
        return [request for request in self.requests if request.is_read]

    def answer(self, request, query):
        if "list-type" in query:
            return self._page(int(query.get("continuation-token", [0])[0]))
        if request.is_listing:
            below = (p.removeprefix(request.path) for p in self.files if p.startswith(request.path))
            names = {"".join(path.partition("/")[:2]) for path in below}
            links = "".join(f'<a href="{quote(name)}">x</a>' for name in sorted(names))
            return Answer(200, f"<html><title>Index of /</title>{links}</html>".encode())
        if (data := self.files.get(request.path)) is None:
            return Answer(404, b"<Error><Code>NoSuchKey</Code></Error>")
        headers = {"ETag": _etag(data)} | self.headers
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return Answer(304, headers=headers)
        if self.conditions and request.headers.get("If-Match") not in (None, headers["ETag"]):
            return Answer(412)
        if self.ranges and "Range" in request.headers:
            first, last = map(int, request.headers["Range"].removeprefix("bytes=").split("-"))
            headers["Content-Range"] = f"bytes {first}-{min(last, len(data) - 1)}/{len(data)}"
            return Answer(206, data[first : last + 1], headers)
        return Answer(200, data, headers)

    def _page(self, start):
        """Of two keys."""
        keys = "".join(
            f"<Contents><Key>{path}</Key><Size>{len(data)}</Size><ETag>{_etag(data)}</ETag>"
            "<LastModified>2020-01-01T00:00:00Z</LastModified></Contents>"
            for path, data in sorted(self.files.items())[start : start + 2]
        )
        more = str(start + 2 < len(self.files)).lower()
        rest = f"<IsTruncated>{more}</IsTruncated>"
        rest += f"<NextContinuationToken>{start + 2}</NextContinuationToken>"
        return Answer(200, f"<ListBucketResult>{keys}{rest}</ListBucketResult>".encode())


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        url, server = urlsplit(self.path), self.server
        path = unquote(url.path).removeprefix("/bucket").removeprefix("/")
        request = Request(self.command, path, dict(self.headers), self.path)
        server.requests.append(request)
        answer = server.answer(request, parse_qs(url.query))
        answer = server.meddle(request, answer) or answer
        self.send_response_only(answer.status)
        for name, value in ({"Content-Length": len(answer.body)} | answer.headers).items():
            if value is not None:
                self.send_header(name, str(value))
        self.end_headers()
        if request.is_read:
            server.sent.append(len(answer.body[: answer.cut]))
        if self.command != "HEAD":
            self.wfile.write(answer.body[: answer.cut])
            self.close_connection |= answer.cut is not None

    def do_PUT(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.do_GET()

    do_HEAD = do_DELETE = do_GET


def _etag(data):
    return f'"{zlib.crc32(data)}"'


def listed(source):
    return {item.path: item for item in source.scan("", True).items}


def read_whole(source, item):
    with closing(source.open(item)) as reader:
        data = reader.read(0, item.size)
        reader.check()
    return data


def contents(source):
    return {path: read_whole(source, item) for path, item in listed(source).items()}
