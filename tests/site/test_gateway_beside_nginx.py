"""One list of requests, to nginx and to the gateway, over the same tree."""

import os
import re
from urllib.parse import urljoin

import pytest

from benchmarks.testbed.site import free_port
from benchmarks.testbed.upstreams import NGINX, nginx
from cachedaemon.host.network.http_dates import format_date
from tests.plain_http import ANY_PORT, request
from tests.rig import noise

MTIME = 1_700_000_000
THEN, EARLIER, LATER = (format_date(MTIME + seconds) for seconds in (0, -1, 1))
TREE = {
    "film.mp4": noise(800_000),
    "empty": b"",
    "a.ts": b"segment",
    "a.m3u8": b"#EXTM3U",
    "d/50% #1?.txt": b"odd",
    "d/é+.css": b"odd",
    "site/index.html": b"<p>page",
    "site/a.png": b"png",
}
TARGETS = [
    *("film.mp4", "empty", "a.ts", "a.m3u8", "d/50%25%20%231%3F.txt", "d/%C3%A9+.css", "missing"),
    *("film.mp4?x=1", "film.mp4/", "FILM.mp4", "./a.ts", "/a.ts", "d//../a.ts", "d/%2e%2e/a.ts"),
    *("nowhere/../a.ts", "site%2Fa.png", "../files/a.ts", "../a.ts", "../../a.ts", "%00", "%ff"),
    *("site", "site?x=1", "site/", "site/.", "site//", "site/index.html", "d", "missing/"),
    *("link/a.png", "link", "link/", "current.mp4"),
]
RANGES = [
    *("0-0", "5-", "-5", "-9999999", "799999-9999999", "800000-", "-0", "344000-344200"),
    *("0-9,700000-700009", "700000-700009, 0-9,-3", "0-9,900000-", "0-,0-", "800000-,900000-"),
]
CONDITIONS = [
    *({"If_Modified_Since": date} for date in (THEN, EARLIER, LATER, "soon")),
    {"If_Modified_Since": "Tuesday, 14-Nov-23 22:13:20 GMT"},
    {"If_Modified_Since": "Tue Nov 14 22:13:20 2023"},
    *({"If_Unmodified_Since": date, "Range": "bytes=5-9"} for date in (THEN, EARLIER, LATER)),
    *(
        {"If_Range": v, "Range": "bytes=5-9"}
        for v in (THEN, EARLIER, LATER, "ETAG", "W/ETAG", '"x"')
    ),
    *({"If_None_Match": tag} for tag in ("ETAG", "W/ETAG", '"x", ETAG', '"x"', "*")),
    *({"If_Match": tag} for tag in ("ETAG", "W/ETAG", '"x"', "*")),
    {"If_None_Match": '"x"', "If_Modified_Since": THEN},
    {"Range": "lines=1-2"},
]
REQUESTS = [
    *((method, target, {}) for target in TARGETS for method in ("GET", "HEAD")),
    *(("GET", "film.mp4", {"Range": f"bytes={text}"}) for text in RANGES),
    *(("GET", "film.mp4", headers) for headers in CONDITIONS),
    ("HEAD", "film.mp4", {"Range": "bytes=5-9"}),
    ("GET", "empty", {"Range": "bytes=0-"}),
    ("GET", "site/", {"If_Modified_Since": THEN}),
    *((method, "a.ts", {}) for method in ("POST", "PUT", "DELETE", "OPTIONS")),
]
# Each is in docs/internals/delivery.md, with the status that nginx gives and ours.
DIFFERENCES = [
    ("GET", "film.mp4", {"Range": "bytes=9-5"}, 416, 200),
    ("GET", "film.mp4", {"If_Unmodified_Since": "soon"}, 412, 200),
    ("GET", "film.mp4", {"If_None_Match": "ETAG", "If_Modified_Since": EARLIER}, 200, 304),
    ("GET", "outside", {}, 200, 404),
]


async def outcome(url, method, target, headers):
    """All that a client acts on."""
    etag = (await request(url, "film.mp4", "HEAD")).headers["ETag"]
    asked = {name: value.replace("ETAG", etag) for name, value in headers.items()}
    status, got, body = await request(url, target, method, **asked)
    if status in (301, 302):
        return "redirect", urljoin(url + target, got["Location"]).removeprefix(url)
    if status not in (200, 206):
        return status, got["Content-Range"]
    kind, _, boundary = got["Content-Type"].partition("; boundary=")
    if boundary:
        return status, kind, re.sub(boundary.encode(), b"", body)
    return status, kind, body, *map(got.get, ("Content-Length", "Content-Range", "Last-Modified"))


@pytest.mark.skipif(not NGINX, reason="needs nginx")
async def test_the_answers_agree_but_for_the_stated_differences(rig):
    rig.publish(TREE)
    for path in TREE:
        os.utime(rig.catalog / path, (MTIME, MTIME))
    (rig.folder / "secret").write_bytes(b"secret")
    for name, target in {"link": "site", "current.mp4": "film.mp4", "outside": "../secret"}.items():
        (rig.catalog / name).symlink_to(target)
    (root := rig.folder / "root").mkdir()
    (root / "files").symlink_to(rig.catalog)
    await rig.origin()
    ours = (await rig.device(gateway=ANY_PORT)).stats().gateway
    types = "include /etc/nginx/mime.types; default_type application/octet-stream;"
    with nginx(root, rig.folder / "nginx", free_port(), types) as url:
        theirs = f"{url}files/"
        for asked in REQUESTS:
            assert (asked, await outcome(ours, *asked)) == (asked, await outcome(theirs, *asked))
        for *asked, nginx_status, our_status in DIFFERENCES:
            statuses = [(await outcome(each, *asked))[0] for each in (theirs, ours)]
            assert (asked, statuses) == (asked, [nginx_status, our_status])
