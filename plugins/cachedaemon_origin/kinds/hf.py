"""A hub of models and data sets, as huggingface_hub uses it.

The hub states a file's commit, digest and size on a redirect, which the client never sees. So they
are repeated on our answer. Whatever names the file in Xet storage is left out, since a client that
learns of it goes there directly.
"""

import json
import re
from collections.abc import Callable, Sequence
from typing import ClassVar

from cachedaemon_origin.kinds import links
from cachedaemon_origin.kinds.plain import HERE, Asked, Digest, Headers, Lookup, Plain

_REPOSITORY = r"[\w.-]+(?:/[\w.-]+)?"
_FILE = re.compile(
    rf"(?!api/)((?:(?:datasets|spaces|kernels)/)?{_REPOSITORY}?)/resolve/([^/]+)/(.+)"
)
# The rest of the API would give a device tokens, or tell it about the operator's account.
_LISTING = re.compile(
    rf"api/(?:models|datasets|spaces|kernels)/{_REPOSITORY}"
    r"(?:/refs|/(?:revision|commits)/[^/]+|/tree/([^/]+)(?:/.*)?)?"
)
_COMMIT = re.compile(r"[0-9a-f]{40}")
_PASSED_ON = ("X-Repo-Commit", "X-Linked-Size", "X-Error-Code")


class Hub(Plain):
    ignores_query: ClassVar = ("download",)
    # Large files lie on hosts that the hub does not announce. Only its redirects lead there.
    hosts = ("*",)

    def locate(self, asked: Asked) -> Lookup | None:
        url = self.url + asked.path
        if file := _FILE.fullmatch(asked.path):
            is_pinned = bool(_COMMIT.fullmatch(file[2]))
            return Lookup(url, is_immutable=is_pinned, compared="X-Linked-Etag")
        if listing := _LISTING.fullmatch(asked.path):
            is_pinned = bool(_COMMIT.fullmatch(listing[1] or ""))
            url += asked.query and f"?{asked.query}"
            return Lookup(url, is_immutable=is_pinned, is_document=True)
        return None

    def sign_in(
        self, login: str | None, challenge: str | None, get: Callable[[str], bytes]
    ) -> tuple[str, float] | None:
        user, _, password = (login or "").partition(":")
        return (f"Bearer {password or user}", 86400) if user or password else None

    def digest(self, asked: Asked, hops: Sequence[Headers]) -> Digest | None:
        """A storage host's own ETag may look like a SHA-256 too, and is none."""
        return links.digest_of("sha256", _first(hops, "X-Linked-Etag").strip('"'))

    def headers(self, asked: Asked, hops: Sequence[Headers]) -> Headers:
        headers = {name: value for name in _PASSED_ON if (value := _first(hops, name))}
        # The client names its copy after this, so it must be the hub's tag and not the gateway's.
        if "X-Repo-Commit" in headers and (
            tag := _first(hops, "X-Linked-Etag") or hops[-1].get("ETag")
        ):
            headers["X-Linked-Etag"] = tag
        if query := links.next_page(hops[-1].get("Link", "")):
            headers["Link"] = f'<{HERE}{asked.path}?{query}>; rel="next"'
        return headers

    def rewrite(self, asked: Asked, url: str, media_type: str, body: bytes) -> bytes:
        listing = json.loads(body, object_hook=_without_xet)
        return json.dumps(listing, separators=(",", ":")).encode()

    def family(self, path: str) -> str | None:
        """Numbers stay, since they tell a model's shards apart."""
        file = _FILE.fullmatch(path)
        return f"{file[1]}/{file[3]}" if file else None


def _first(hops: Sequence[Headers], name: str) -> str:
    return next((hop[name] for hop in hops if name in hop), "")


def _without_xet(entry: dict[str, object]) -> dict[str, object]:
    return {name: value for name, value in entry.items() if name != "xetHash"}
