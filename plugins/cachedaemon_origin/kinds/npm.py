"""An npm registry.

A package's document names its tarballs by absolute URLs, which are turned into
`-/files/DIGEST/PLACE/PATH`. A lock file that was made elsewhere asks for `PACKAGE/-/NAME.tgz`.
"""

import base64
import json
import re
from collections.abc import Callable, Sequence
from typing import Any, ClassVar
from urllib.parse import unquote, urljoin

from cachedaemon_origin.kinds import links
from cachedaemon_origin.kinds.plain import HERE, Asked, Digest, Headers, Lookup, Plain

_SHORT, _FULL = "application/vnd.npm.install-v1+json", "application/json"
_NAME = r"(?:@[\w.~-]+/)?(?!-(?:/|$))[\w.~!*'()-]+"
_DOCUMENT = re.compile(rf"({_NAME})(/[\w.+-]+)?/?", re.ASCII)
_TARBALL = re.compile(rf"{_NAME}/-/.+\.tgz")
_FILE = re.compile(r"-/files/(?:none|([a-z0-9]+)-([\w-]+))/(.+)", re.ASCII)
# The other routes below `-/` would tell a device about the operator's account.
_PUBLIC = re.compile(r"-/(ping|v1/search|npm/v1/(keys|attestations/.+)|package/.+/dist-tags)")


class Npm(Plain):
    variants: ClassVar = {r"^(@[^/]+/)?[^/]+/?$": (_FULL, _SHORT)}

    def locate(self, asked: Asked) -> Lookup | None:
        path = unquote(asked.path)
        if file := _FILE.fullmatch(asked.path):
            url = links.url_for(file[3], asked.query, self.url)
            return Lookup(url, is_immutable=True) if url and _may_be_tarball(path) else None
        if _TARBALL.fullmatch(path):
            return Lookup(self.url + asked.path, is_immutable=True)
        if document := _DOCUMENT.fullmatch(path):
            url = self.url + document[1].replace("/", "%2f") + (document[2] or "")
            accepted = f"{_SHORT}, {_FULL};q=0.8" if asked.variant == _SHORT else _FULL
            return Lookup(url, {"Accept": accepted}, is_document=True)
        if _PUBLIC.fullmatch(path):
            return Lookup(self.url + asked.path + (asked.query and f"?{asked.query}"))
        return None

    def sign_in(
        self, login: str | None, challenge: str | None, get: Callable[[str], bytes]
    ) -> tuple[str, float] | None:
        """A login with only one of its two parts is a token."""
        user, _, password = (login or "").partition(":")
        return (f"Bearer {user or password}", 86400) if bool(user) != bool(password) else None

    def digest(self, asked: Asked, hops: Sequence[Headers]) -> Digest | None:
        file = _FILE.fullmatch(asked.path)
        return _decoded(file[1], file[2]) if file and file[1] else None

    def rewrite(self, asked: Asked, url: str, media_type: str, body: bytes) -> bytes:
        def relink(version: dict[str, Any]) -> dict[str, Any]:
            dist = version.get("dist")
            tarball = dist.get("tarball") if isinstance(dist, dict) else None
            if isinstance(tarball, str) and (
                path := links.path_for(urljoin(url, tarball), self.url)
            ):
                version["dist"]["tarball"] = f"{HERE}-/files/{_label(version['dist'])}/{path}"
            return version

        # Unlike msgspec, this parser takes the halves of emoji that descriptions may end in.
        return json.dumps(json.loads(body, object_hook=relink), separators=(",", ":")).encode()

    def family(self, path: str) -> str | None:
        file = _FILE.fullmatch(path)
        package, mark, _ = (file[3].partition("/")[2] if file else path).partition("/-/")
        return f"{package}.tgz" if mark else None


def _may_be_tarball(path: str) -> bool:
    """A device can write any link, so nothing else is fetched. GitHub's end in a digest."""
    return bool(re.search(r"\.(tgz|tar\.gz)$|/download/@.+/[0-9a-f]{40,}$", path))


def _label(dist: dict[str, Any]) -> str:
    """It stays in base 64, so that it compresses against the `integrity` beside it."""
    stated = dict(re.findall(r"(\w+)-([A-Za-z0-9+/]+)", str(dist.get("integrity"))))
    if old := links.digest_of("sha1", str(dist.get("shasum"))):
        stated.setdefault("sha1", base64.b64encode(bytes.fromhex(old.hex)).decode().rstrip("="))
    for algorithm in links.ALGORITHMS:
        digits = stated.get(algorithm, "").replace("+", "-").replace("/", "_")
        if _decoded(algorithm, digits):
            return f"{algorithm}-{digits}"
    return "none"


def _decoded(algorithm: str, digits: str) -> Digest | None:
    try:
        return links.digest_of(algorithm, base64.urlsafe_b64decode(f"{digits}==").hex())
    except ValueError:
        return None
