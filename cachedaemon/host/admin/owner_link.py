"""The link that opens a status page. Its token follows `#`, so no server or proxy logs it."""

from pathlib import Path
from urllib.parse import quote

TOKEN_FILE = "status-token"


def owner_link(url: str, state: Path) -> str:
    """Without the token, for whoever cannot read it."""
    try:
        return f"{url}#token={quote((state / TOKEN_FILE).read_bytes().strip(), safe='')}"
    except OSError:
        return url
