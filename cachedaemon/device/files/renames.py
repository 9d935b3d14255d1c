"""Following the catalog's renames with renames, which need no room and no link."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from cachedaemon.device.files.names import are_one_file
from cachedaemon.device.files.placing import make_folders, remove_empty_folders
from cachedaemon.device.store.stamps import output_stamp
from cachedaemon.host.storage.durable import sync_folder
from cachedaemon.host.storage.file_calls import rename_new
from cachedaemon.protocol.manifest import Entry


def plan_renames(
    gone: Mapping[str, bytes], outdated: Mapping[str, bytes], wanted: Iterable[Entry]
) -> list[tuple[str, Entry]]:
    """Which file goes to which entry, in an order that frees each name before it is used.

    `gone` and `outdated` give the contents of files whose paths have left the catalog, or have
    other contents there. An outdated file moves only if another rename fills its place.
    """
    sources: dict[bytes, list[str]] = {}
    for path, content in (*outdated.items(), *gone.items()):
        sources.setdefault(content, []).append(path)
    moves = {sources[e.content.id].pop(): e for e in wanted if sources.get(e.content.id)}
    plan: list[tuple[str, Entry]] = []
    for source in gone:
        chain = []
        while entry := moves.pop(source, None):
            chain.append((source, entry))
            source = entry.path
        plan += reversed(chain)
    return plan


def rename_output(root: Path, old: str, stamp: str, new: str, aside: Path) -> bool:
    """Says whether it did. It replaces nothing, and leaves a file that has lost its stamp. Blocks.

    A file that is in the way of its own new name goes by way of `aside`.
    """
    source, target = root / old, root / new
    if output_stamp(source.lstat()) != stamp:
        return False
    same = old.casefold() == new.casefold() and are_one_file(root, old, new)
    if same or new.startswith(f"{old}/") or old.startswith(f"{new}/"):
        aside.parent.mkdir(0o700, exist_ok=True)
        rename_new(source, aside)
        source = aside
        remove_empty_folders(root, old)
    try:
        make_folders(root, target.parent)
        rename_new(source, target)
    except OSError:
        remove_empty_folders(root, new)
        if source == aside:
            make_folders(root, (root / old).parent)
            os.rename(aside, root / old)
        raise
    remove_empty_folders(root, old)
    with suppress(OSError):
        sync_folder(target.parent)
    return True
