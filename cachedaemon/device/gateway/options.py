"""The values of `--gateway-cors` and `--gateway-cache-control`."""

import re

from cachedaemon.errors import UserError
from cachedaemon.host.settings.option_kinds import Kind
from cachedaemon.host.settings.patterns import PATTERN

_DIRECTIVE = r"[A-Za-z][A-Za-z-]*(=[0-9]+)?"


def _parse_site(word: str) -> str:
    """To the form in which browsers send it."""
    site = word.strip().lower().removesuffix("/")
    if not re.fullmatch(
        r"\*|[a-z][a-z0-9+.-]*://([a-z0-9_.-]+|\[[0-9a-f:]+\])(:[0-9]{1,5})?", site
    ):
        raise UserError(
            f"{word!r} is not a web site; write it like https://portal.example.org, or *"
        )
    return re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", site)


def _parse_cache_control(word: str) -> tuple[str, str]:
    pattern, _, header = (part.strip() for part in word.partition("="))
    is_header = re.fullmatch(f"{_DIRECTIVE}( *, *{_DIRECTIVE})*", header)
    if not is_header or not pattern or pattern.startswith("!"):
        raise UserError(f"{word!r} is not a pattern and a header; write it like *.ts=max-age=3600")
    return PATTERN.parse(pattern), header


SITE = Kind("ORIGIN", _parse_site)
CACHE_CONTROL = Kind("PATTERN=HEADER", _parse_cache_control, "=".join)
