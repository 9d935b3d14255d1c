"""A container registry, by the pull side of the OCI distribution specification.

No body is changed, since each is known by its digest.
"""

import re
from collections.abc import Callable, Sequence
from typing import ClassVar
from urllib.parse import parse_qsl, unquote, urlencode
from urllib.request import parse_http_list, parse_keqv_list

import msgspec

from cachedaemon_origin.kinds import links
from cachedaemon_origin.kinds.plain import HERE, Asked, Digest, Headers, Lookup, Plain

_DIGEST_HEADER = "Docker-Content-Digest"
_PART = r"[a-z0-9]+(?:(?:\.|__?|-+)[a-z0-9]+)*"
_DIGEST, _TAG = r"[a-z0-9]+:[0-9a-f]{32,}", r"\w[\w.-]{0,127}"
_ROUTE = re.compile(
    rf"v2/{_PART}(?:/{_PART})*/(?:(?:manifests|blobs)/(?P<digest>{_DIGEST})"
    rf"|manifests/(?P<tag>{_TAG})|tags/list|referrers/{_DIGEST})",
    re.ASCII,
)
# Every client of today takes all of these, so one copy of a manifest serves them all.
_MANIFESTS = ", ".join(
    [
        "application/vnd.oci.image.index.v1+json",
        "application/vnd.oci.image.manifest.v1+json",
        "application/vnd.docker.distribution.manifest.list.v2+json",
        "application/vnd.docker.distribution.manifest.v2+json",
    ]
)


class _Grant(msgspec.Struct):
    token: str = ""
    access_token: str = ""
    expires_in: float = 60


class Oci(Plain):
    ignores_query: ClassVar = ("ns",)
    # Registries keep their blobs and their token services on hosts that they do not announce.
    # Only the registry's own answers lead there, and a device cannot name one.
    hosts = ("*",)

    def locate(self, asked: Asked) -> Lookup | None:
        path = unquote(asked.path)
        if not (route := _ROUTE.fullmatch(path)):
            return None
        url = self.url + (path.removeprefix("v2/") if "/v2/" in self.url else path)
        if route["tag"]:
            return Lookup(url, {"Accept": _MANIFESTS}, compared=_DIGEST_HEADER)
        if route["digest"]:
            is_manifest = path.split("/")[-2] == "manifests"
            return Lookup(url, {"Accept": _MANIFESTS} if is_manifest else {}, is_immutable=True)
        query = urlencode([pair for pair in parse_qsl(asked.query) if pair[0] in ("n", "last")])
        return Lookup(url + (query and f"?{query}"))

    def sign_in(
        self, login: str | None, challenge: str | None, get: Callable[[str], bytes]
    ) -> tuple[str, float] | None:
        scheme, _, rest = (challenge or "").partition(" ")
        if scheme.lower() != "bearer":
            return None
        pairs = (pair for pair in parse_http_list(rest) if pair.partition("=")[2])
        asks = {name.lower(): value for name, value in parse_keqv_list(list(pairs)).items()}
        if not (realm := asks.get("realm")):
            raise ValueError("its challenge names no token service")
        query = [("service", asks["service"])] if "service" in asks else []
        query += [("scope", scope) for scope in asks.get("scope", "").split()]
        answer = get(realm + ("&" if "?" in realm else "?") + urlencode(query))
        try:
            grant = msgspec.json.decode(answer, type=_Grant)
        except msgspec.DecodeError:
            grant = _Grant()
        if not re.fullmatch(r"[!-~]+", token := grant.token or grant.access_token):
            raise ValueError("its token service gave no token")
        return f"Bearer {token}", 0.9 * grant.expires_in

    def digest(self, asked: Asked, hops: Sequence[Headers]) -> Digest | None:
        # The digest of the oldest form of manifest leaves out its signature.
        if hops and "prettyjws" in hops[-1].get("Content-Type", ""):
            return None
        algorithm, _, digits = _stated(asked, hops).partition(":")
        return links.digest_of(algorithm, digits)

    def headers(self, asked: Asked, hops: Sequence[Headers]) -> Headers:
        headers = {"Docker-Distribution-API-Version": "registry/2.0"}
        if stated := _stated(asked, hops):
            headers[_DIGEST_HEADER] = stated
        if query := links.next_page(hops[-1].get("Link", "")):
            headers["Link"] = f'<{HERE}{asked.path}?{query}>; rel="next"'
        return headers


def _stated(asked: Asked, hops: Sequence[Headers]) -> str:
    """The digest that was asked for counts for more than the registry's word."""
    route = _ROUTE.fullmatch(unquote(asked.path))
    if route and route["tag"]:
        return next((hop[_DIGEST_HEADER] for hop in hops if _DIGEST_HEADER in hop), "")
    return (route and route["digest"]) or ""
