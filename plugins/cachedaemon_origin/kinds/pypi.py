"""A Python package index, by the simple repository API, in its HTML and JSON forms.

Pages lie at `simple/PROJECT/`. Their links are turned into `files/DIGESTS/PLACE/PATH`, where
DIGESTS has the file's digest and that of its `.metadata`. All else in a page stays as it is.
"""

import html
import json
import re
from collections.abc import Callable, Mapping, Sequence
from html.parser import HTMLParser
from itertools import accumulate
from typing import Any, ClassVar
from urllib.parse import unquote, urldefrag, urljoin, urlsplit

from cachedaemon_origin.kinds import links
from cachedaemon_origin.kinds.plain import Asked, Digest, Headers, Lookup, Moved, Plain

_JSON, _HTML = "application/vnd.pypi.simple.v1+json", "application/vnd.pypi.simple.v1+html"
_ACCEPTED = {
    _JSON: f"{_JSON}, {_HTML};q=0.2, text/html;q=0.1",
    _HTML: f"{_HTML}, text/html;q=0.1",
}
_PAGE = re.compile(r"simple(?:/([A-Za-z0-9][A-Za-z0-9._-]*))?/?")
_FILE = re.compile(r"files/([a-z0-9-]*)_([a-z0-9-]*)/(.+)")
# A device can write any link, so only what may be a distribution is fetched.
_DISTRIBUTION = re.compile(r"\.(whl|zip|egg|tgz|tbz|txz|tar(\.\w+)?)(\.metadata|\.asc)?$", re.I)
_VERSION = re.compile(r"-\d[^-]*?(?=-|\.(zip|t[gbx]z|tar)\b)")
_METADATA_KEYS = ("core-metadata", "dist-info-metadata")

Attributes = dict[str, str | None]


class PyPI(Plain):
    variants: ClassVar = {r"^simple/.*": ("text/html", _HTML, _JSON)}

    def locate(self, asked: Asked) -> Lookup | Moved | None:
        if page := _PAGE.fullmatch(asked.path):
            project = f"{_normalised(page[1])}/" if page[1] else ""
            if asked.path != f"simple/{project}":
                return Moved(f"simple/{project}")
            accepted = {"Accept": _ACCEPTED.get(asked.variant, "text/html")}
            return Lookup(self.url + project, accepted, is_document=True)
        file = _FILE.fullmatch(asked.path)
        if file and _DISTRIBUTION.search(asked.path):
            url = links.url_for(file[3], asked.query, self.url)
            return Lookup(url, is_immutable=bool(self.digest(asked, ()))) if url else None
        return None

    def digest(self, asked: Asked, hops: Sequence[Headers]) -> Digest | None:
        file = _FILE.fullmatch(asked.path)
        if not file or asked.path.endswith(".asc"):
            return None
        # pip appends the suffix to the whole URL, even if that has a query.
        is_metadata = asked.path.endswith(".metadata") or asked.query.endswith(".metadata")
        algorithm, _, digits = file[2 if is_metadata else 1].partition("-")
        return links.digest_of(algorithm, digits)

    def rewrite(self, asked: Asked, url: str, media_type: str, body: bytes) -> bytes:
        if media_type.partition(";")[0].strip().endswith("json"):
            return self._rewrite_json(url, body)
        relink = _project_link if asked.path == "simple/" else self._anchor_link
        page = _Page(body.decode(errors="surrogateescape"), url)
        return page.relinked(relink).encode(errors="surrogateescape")

    def family(self, path: str) -> str | None:
        """A wheel's tags stay, since one for another platform is a poor earlier edition."""
        if not _FILE.fullmatch(path):
            return None
        return _VERSION.sub("", path.rpartition("/")[2], count=1).lower()

    def _rewrite_json(self, url: str, body: bytes) -> bytes:
        page = json.loads(body)
        try:
            for file in page.get("files", ()):
                metadata = next((file[key] for key in _METADATA_KEYS if key in file), None)
                target = urljoin(url, file["url"])
                file["url"] = self._file_link(target, file.get("hashes"), metadata)
        except (AttributeError, KeyError, TypeError):
            raise ValueError("it is not a page of a Python package index") from None
        return json.dumps(page, separators=(",", ":")).encode()

    def _anchor_link(self, url: str, anchor: Attributes) -> str:
        metadata = next(filter(None, (anchor.get(f"data-{key}") for key in _METADATA_KEYS)), "")
        return self._file_link(url, _hashes(urlsplit(url).fragment), _hashes(metadata))

    def _file_link(self, url: str, hashes: Any, metadata_hashes: Any) -> str:
        address, fragment = urldefrag(url)
        if not (path := links.path_for(address, self.url)):
            return url
        digests = f"{_label(hashes)}_{_label(metadata_hashes)}"
        return f"../../files/{digests}/{path}" + (fragment and f"#{fragment}")


class _Page(HTMLParser):
    def __init__(self, text: str, url: str) -> None:
        super().__init__()
        self._text, self._base = text, url
        self._lines = [0, *accumulate(len(line) + 1 for line in text.split("\n"))]
        self._tags: list[tuple[int, int, str, Attributes]] = []
        try:
            self.feed(text)
            self.close()
        except AssertionError as error:  # This is how the parser refuses a bad declaration.
            raise ValueError(f"it is not HTML: {error}") from None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in ("a", "base") and dict(attrs).get("href"):
            line, column = self.getpos()
            start = self._lines[line - 1] + column
            self._tags.append(
                (start, start + len(self.get_starttag_text() or ""), tag, dict(attrs))
            )

    def relinked(self, relink: Callable[[str, Attributes], str]) -> str:
        """With each anchor's new target, and no `base`, which would lead elsewhere."""
        bases = (attributes["href"] for _, _, tag, attributes in self._tags if tag == "base")
        base, pieces, done = urljoin(self._base, next(bases, "")), [], 0
        for start, end, tag, attributes in self._tags:
            pieces.append(self._text[done:start])
            done = end
            if tag == "a":
                href = relink(urljoin(base, attributes["href"]), attributes)
                words = (
                    name if value is None else f'{name}="{html.escape(value)}"'
                    for name, value in (attributes | {"href": href}).items()
                )
                pieces.append(f"<a {' '.join(words)}>")
        return "".join(pieces) + self._text[done:]


def _project_link(url: str, anchor: Attributes) -> str:
    name = unquote(urlsplit(url).path.rstrip("/").rpartition("/")[2])
    return f"{_normalised(name)}/" if _PAGE.fullmatch(f"simple/{name}") else "./"


def _normalised(project: str) -> str:
    return re.sub(r"[-_.]+", "-", project).lower()


def _hashes(text: str) -> dict[str, str]:
    return dict(re.findall(r"(\w+)=(\w+)", text))


def _label(hashes: Any) -> str:
    """For metadata, an index may say `true` in place of any hashes."""
    for algorithm in links.ALGORITHMS if isinstance(hashes, Mapping) else ():
        if digest := links.digest_of(algorithm, hashes.get(algorithm, "")):
            return f"{algorithm}-{digest.hex}"
    return ""
