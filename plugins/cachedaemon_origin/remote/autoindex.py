"""Reading a web server's list of one folder, in HTML, or in the JSON of nginx or Caddy."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from html.parser import HTMLParser
from urllib.parse import SplitResult, unquote, urljoin, urlsplit

# rclone's title is the bare path.
_TITLE = re.compile(
    r"""<title>\s*((Index of|Directory listing (for|of)) /|/.*class="listing")""", re.I | re.S
)
# Unless its `file_limit` is raised, Caddy lists this many entries and silently leaves out the rest.
_CADDY_LIMIT = 10_000


@dataclass(frozen=True)
class IndexRow:
    name: str
    is_folder: bool
    summary: str = ""
    """The exact size and time, if the list gives them."""


def parse_index(page: bytes, url: str) -> list[IndexRow] | None:
    """What lies directly in the folder at `url`. None unless `page` is a whole list."""
    text = page.decode(errors="surrogateescape").strip()
    if text == "null":  # Caddy's empty folder
        return []
    rows = _from_json(text) if text.startswith("[") else _from_html(text, url)
    if rows is None:
        return None
    inside = (row for row in rows if row.name not in ("", ".", "..") and "/" not in row.name)
    return list({row.name: row for row in inside}.values())


def _from_json(text: str) -> list[IndexRow] | None:
    try:
        entries = json.loads(text)  # msgspec refuses a name that is not UTF-8.
    except (ValueError, RecursionError):
        return None
    rows = []
    for entry in entries:
        match entry:
            case {"name": str(name), "type": "file", "size": int(size), "mtime": str(mtime)}:
                rows.append(IndexRow(name, False, f"{size} {mtime}"))
            case {"name": str(name), "type": "file" | "directory" as kind}:
                rows.append(IndexRow(name, kind == "directory"))
            case {"name": str(), "type": "other"}:
                continue
            case {"name": str(name), "is_dir": bool(is_folder), "size": int(size)}:
                if len(entries) == _CADDY_LIMIT:
                    return None
                is_exact = "mod_time" in entry and not entry.get("is_symlink") and not is_folder
                summary = f"{size} {entry['mod_time']}" if is_exact else ""
                rows.append(IndexRow(name.removesuffix("/"), is_folder, summary))
            case _:
                return None
    return rows


class _Links(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.targets: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "a" and (target := dict(attrs).get("href")):
            self.targets.append(target)


def _from_html(text: str, url: str) -> list[IndexRow] | None:
    if not _TITLE.search(text) or not text.lower().endswith("</html>"):
        return None
    links, here, rows = _Links(), urlsplit(url), []
    try:
        links.feed(text)
    except AssertionError:  # How the parser refuses a malformed declaration.
        return None
    for target in links.targets:
        with suppress(ValueError):
            there = urlsplit(urljoin(url, target))
            if there[:2] == here[:2] and not there.query and _path(there).startswith(_path(here)):
                name = _path(there).removeprefix(_path(here))
                rows.append(IndexRow(name.removesuffix("/"), name.endswith("/")))
    return rows


def _path(url: SplitResult) -> str:
    return unquote(url.path, errors="surrogateescape")
