"""URLs as they may be shown, stored or sent to a device: with no login, query or token.

Nothing marks a token in a path. So a name is shown only if it reads as plain words and version
numbers, and if neither it nor the name before it speaks of a secret.
"""

import hashlib
import re
from urllib.parse import unquote

MASK = "***"
_MASKED = re.compile(r"\*\*\*[0-9a-f]{8}")
_WORD = re.compile(
    r"[a-z]{0,15}[0-9]{0,4} | [A-Z][a-z]{1,14} | [A-Z]{2,5}"
    r"| ppc64(el|le) | s390x | AppStream | BaseOS",
    re.VERBOSE,
)
_SECRET = re.compile(r"secret|token|passw|(?<![a-z])(t|tok|key|apikey|auth)(?![a-z])", re.I)
_LONGEST_NAME, _MOST_WORDS = 30, 4


def without_login(text: str) -> str:
    """A URL loses its user, its password and its query. Other text stays as it is."""
    return re.sub(r"(?s)://(?:.*@)?([^?#]*).*", r"://\1", text)


def without_secrets(location: object) -> str:
    """A web address also has each name in its path masked that may be a token."""
    text = without_login(str(location))
    if not (match := re.fullmatch(r"(?is)(.*?https?://[^/]*/)(.*)", text)):
        return text
    names = match[2].split("/")
    shown = (
        masked(unquote(name)) if _may_be_token(name, before) else name
        for before, name in zip(["", *names], names, strict=False)
    )
    return match[1] + "/".join(shown)


def masked(name: str) -> str:
    """Enough to tell whether a name is the same, and too little to work out a random token."""
    return MASK + hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]


def _may_be_token(name: str, before: str) -> bool:
    if not name or _MASKED.fullmatch(name):
        return False
    words = re.split(r"[-_.:~+]|%20", name)
    is_short = len(name) <= _LONGEST_NAME and len(words) <= _MOST_WORDS
    is_plain = is_short and all(map(_WORD.fullmatch, words))
    return not is_plain or bool(_SECRET.search(name) or _SECRET.fullmatch(before))
