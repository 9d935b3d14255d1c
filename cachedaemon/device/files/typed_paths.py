"""Paths as people type them: which files they name, and what may have been meant."""

import posixpath
from difflib import get_close_matches
from itertools import islice

from cachedaemon.protocol.keys import is_only_by_name
from cachedaemon.protocol.manifest import Manifest

_SEARCHED_FILES = 20_000


def resolve(manifest: Manifest, typed: list[str]) -> tuple[list[str], list[str]]:
    """The files that these paths and folders name, and a complaint for each that names none."""
    found: dict[str, None] = {}
    unknown: list[str] = []
    for text in typed:
        path = normal(text)
        if path in manifest.entries:
            found[path] = None
        elif below := [entry.path for entry in manifest.under(path) if not is_only_by_name(entry)]:
            found |= dict.fromkeys(sorted(below))
        elif path and not empty_folders(manifest, [text]):
            similar = _similar(manifest, path) if len(unknown) < 3 else []
            unknown.append(f"{text!r} is not in the catalog; {_hint(path, similar)}")
    return list(found), unknown


def empty_folders(manifest: Manifest, typed: list[str]) -> list[str]:
    """Those at or below these paths."""
    tops = tuple(top and f"{top}/" for top in map(normal, typed))
    return sorted(path for path in manifest.folders if f"{path}/".startswith(tops))


def normal(text: str) -> str:
    """The top folder is empty."""
    path = posixpath.normpath(text.lstrip("/") or ".")
    return "" if path == "." else path


def _similar(manifest: Manifest, path: str) -> list[str]:
    """Comparing is slow, so in a large catalog those with the same folder or name go first."""
    folder, name = posixpath.split(path)
    beside = (entry.path for entry in manifest.under(folder))
    first = list(islice(manifest.entries, _SEARCHED_FILES))
    named = (p for p in first if name.casefold() in posixpath.split(p.casefold()))
    return [*islice(beside, 2000), *islice(named, 1000), *first[:2000]]


def _hint(path: str, files: list[str]) -> str:
    if "*" in path:
        return "name files or folders, since only `run --sync` takes patterns"
    known = {each.casefold(): each for each in (*files, *map(posixpath.dirname, files))}
    name = posixpath.basename(path).casefold()
    guess = get_close_matches(path.casefold(), known, 1, cutoff=0.75) or [
        each for each in known if name in posixpath.basename(each) and len(name) > 3
    ]
    return f"did you mean {known[guess[0]]!r}?" if guess else "see `cachedaemon ls`"
