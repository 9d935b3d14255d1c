"""The paths that symbolic links add to a catalog. No I/O.

A link only gives further names to files that are published under their own, so it can expose
nothing else, and nothing is ever read through it.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping

from cachedaemon.protocol.limits import MAX_FILES
from cachedaemon.protocol.manifest import path_fault

# Links that lead to each other's folders make endless paths. Those through fewer links come first.
_NAMES_FOR_EACH_FILE, _NAMES_AT_LEAST = 10, 10_000


def linked_paths(
    links: Mapping[str, str], files: Collection[str], accepts: Callable[[str], bool]
) -> tuple[dict[str, str], list[str]]:
    """The file behind each added path, and a note on each link that falls short.

    A link's target is a file or a folder, with no link on the way; "" is the top folder. No path
    passes through one link twice.
    """
    known, sorted_files, sorted_links = set(files), sorted(files), sorted(links)
    steps = min(_NAMES_FOR_EACH_FILE * len(files) + _NAMES_AT_LEAST, MAX_FILES - len(files))
    found: dict[str, str] = {}
    notes = []
    queue = deque[tuple[str, tuple[str, ...]]]((link, (link,)) for link in sorted_links)
    while queue:
        name, passed = queue.popleft()
        target = links[passed[-1]]
        behind = [(name, target)] if target in known else list(_below(sorted_files, target, name))
        inner = list(_below(sorted_links, target, name))
        if (steps := steps - len(behind) - len(inner)) < 0:
            notes.append(f"{name[:300]!r} and later links would add too many paths")
            break
        if not behind and not inner and len(passed) == 1 and accepts(name):
            notes.append(f"{name!r} is a link to nothing that is published")
        found.update(
            (path, file) for path, file in behind if accepts(path) and not path_fault(path)
        )
        queue.extend((path, (*passed, link)) for path, link in inner if link not in passed)
    return found, notes


def is_behind(links: Collection[str], path: str) -> bool:
    while path and path not in links:
        path = path.rpartition("/")[0]
    return bool(path)


def _below(paths: list[str], folder: str, name: str) -> Iterator[tuple[str, str]]:
    """Each of the sorted paths in a folder, after what it is called if that folder is `name`."""
    prefix = folder and f"{folder}/"
    for at in range(bisect_left(paths, prefix), len(paths)):
        if not paths[at].startswith(prefix):
            break
        yield f"{name}/{paths[at].removeprefix(prefix)}", paths[at]
