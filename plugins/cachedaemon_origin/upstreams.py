"""The web servers that the operator names: `--upstream PREFIX=[KIND+]URL` and `--allow-host`."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from cachedaemon.errors import UserError
from cachedaemon.host.redaction import without_secrets
from cachedaemon.host.settings.option_kinds import Kind
from cachedaemon.protocol.keys import KeyRules, without_mark
from cachedaemon.protocol.manifest import path_fault
from cachedaemon_origin.kinds.loading import load_kind
from cachedaemon_origin.source import SIDE_FOLDER


class Upstream(NamedTuple):
    prefix: str
    """The catalog's folder that shows it; "" for the top."""
    url: str
    """As the operator gave it, with any kind and login."""

    @property
    def kind(self) -> str:
        """Empty for a plain web server."""
        match = _KIND.match(self.url)
        return match[1].lower() if match else ""

    def rules(self, ignored: Iterable[str]) -> KeyRules:
        kind = load_kind(self.kind)
        variants = [(pattern, list(types)) for pattern, types in kind.variants.items()]
        return KeyRules(self.prefix, self.kind, variants, [*kind.ignores_query, *ignored])

    @property
    def folder(self) -> str:
        """What its paths begin with."""
        return self.prefix and f"{self.prefix}/"

    @property
    def shown(self) -> str:
        """Its URL as devices learn it."""
        return without_secrets(split_login(self.url)[0])

    def __str__(self) -> str:
        return f"{self.prefix}={without_secrets(self.url)}"


def families_of(upstreams: Iterable[Upstream]) -> Callable[[str], str | None]:
    """For a path of the catalog, the name that its kind gives to all versions of its file."""
    innermost_first = sorted(upstreams, key=lambda upstream: -len(upstream.folder))
    kinds = [(u.folder, load_kind(u.kind)(split_login(u.url)[0])) for u in innermost_first]

    def family(path: str) -> str | None:
        for folder, kind in kinds:
            if path.startswith(folder):
                name = kind.family(without_mark(path).removeprefix(folder))
                return name and folder + name
        return None

    return family


def split_login(url: str) -> tuple[str, str | None]:
    """A folder's URL, and any `user:password`. No error quotes the URL, which may hold either."""
    try:
        parts = urlsplit(_KIND.sub("", url))
        login, _, host = parts.netloc.rpartition("@")
        base = f"{parts.scheme}://{host}{parts.path.rstrip('/')}/"
        is_web = parts.scheme in ("http", "https") and _HOST.fullmatch(parts.hostname or "")
        if not is_web or parts.port == 0 or parts.query or parts.fragment or "@" in base:
            raise ValueError
        user, _, password = login.partition(":")
        return base, f"{unquote(user)}:{unquote(password)}" if login else None
    except ValueError:
        raise UserError(
            "that is not a folder's URL; write https://[USER:PASSWORD@]HOST/FOLDER/,"
            " with no query, and percent-encode any @ / ? or # in a password or a name"
        ) from None


def host_of(url: str) -> str:
    """In the form that `--allow-host` takes."""
    return urlsplit(_KIND.sub("", url)).netloc.rpartition("@")[2].lower()


def _parse_upstream(word: str) -> Upstream:
    name, _, url = (part.strip() for part in word.partition("="))
    prefix = name.strip("/")
    if not url or ":" in prefix or path_fault(prefix) or prefix.split("/")[0] == SIDE_FOLDER:
        raise UserError(
            "give a folder's name and a URL, like debian=https://deb.debian.org/debian/"
        )
    split_login(url)
    load_kind(Upstream(prefix, url).kind)
    return Upstream(prefix, url)


def _parse_host(word: str) -> str:
    host = word.strip().lower()
    if not re.fullmatch(r"((\*\.)?[a-z0-9_.-]+|\[[0-9a-f:.]+\])(:[0-9]{1,5})?", host):
        raise UserError(
            f"{word!r} is not a host; write cdn.example.org, *.example.org or HOST:PORT"
        )
    return host


_KIND = re.compile(r"\A([\w-]+)\+(?=https?://)")
_HOST = re.compile(r"[\w.-]+|[0-9a-f:.]+(%[\w.-]+)?")
UPSTREAM = Kind("PREFIX=[KIND+]URL", _parse_upstream)
ALLOWED_HOST = Kind("HOST", _parse_host)
