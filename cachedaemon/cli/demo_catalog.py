"""The demo's catalog: files that it makes, or a copy of a bounded sample of the user's."""

import os
import random
import stat
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from cachedaemon.errors import UserError
from cachedaemon.host.printable import printable

MADE_FILES = 8
MADE_FILE_SIZE = 4 * 2**20
TABLE_ROWS, CHANGED_ROWS = 40_000, 100
# These keep the demo under a minute on a small machine, also with the Python kernels.
LARGEST_FILE = 6 * 2**20
MOST_BYTES = 48 * 2**20
MOST_FILES = 400
_MOST_LOOKED_AT = 20_000


class Sample(NamedTuple):
    folder: Path
    paths: list[str]
    whole: bool
    """Whether these are all of the folder's files, at their full length."""


def make_catalog(catalog: Path) -> None:
    catalog.mkdir()
    for number in range(1, MADE_FILES + 1):
        (catalog / f"file-{number}.bin").write_bytes(os.urandom(MADE_FILE_SIZE))


def table_editions() -> tuple[bytes, bytes]:
    """A file that compresses, and its next edition, in which some rows have changed."""
    chance = random.Random(0)

    def row(number: int) -> str:
        return f"{number},shelf {chance.randrange(40)},{chance.randrange(10**5) / 100},in stock\n"

    old = [row(number) for number in range(TABLE_ROWS)]
    new = old.copy()
    for number in chance.sample(range(TABLE_ROWS), CHANGED_ROWS):
        new[number] = row(number)
    return "".join(old).encode(), "".join(new).encode()


def choose_sample(folder: Path) -> Sample:
    """The largest files that fit the bounds: coding gains most on those."""
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder; name one, or none to use made-up files")
    names = list(islice(_walk(folder), _MOST_LOOKED_AT))
    sizes = {name: size for name in names if (size := _usable_size(folder, name)) is not None}
    if not any(sizes.values()):
        raise UserError(f"{folder} has nothing to read; name another, or none to use made-up files")
    paths: list[str] = []
    room = MOST_BYTES
    for name in sorted(sizes, key=lambda name: (-sizes[name], name)):
        size = min(sizes[name], LARGEST_FILE)
        if size <= room and len(paths) < MOST_FILES:
            paths.append(name)
            room -= size
    return Sample(folder, paths, len(paths) == len(names) and max(sizes.values()) <= LARGEST_FILE)


def copy_sample(sample: Sample, catalog: Path) -> None:
    for path in sample.paths:
        (catalog / path).parent.mkdir(parents=True, exist_ok=True)
        with (sample.folder / path).open("rb") as source:
            (catalog / path).write_bytes(source.read(LARGEST_FILE))


def deal(sizes: dict[str, int], devices: int) -> list[list[str]]:
    """Different files for each device, about equal in bytes. A lone file goes to them all."""
    if len(sizes) < devices:
        return [list(sizes)] * devices
    requests: list[list[str]] = [[] for _ in range(devices)]
    loads = [0] * devices
    for path in sorted(sizes, key=lambda path: (-sizes[path], path)):
        lightest = min(range(devices), key=lambda device: (loads[device], len(requests[device])))
        requests[lightest].append(path)
        loads[lightest] += sizes[path]
    return requests


def _walk(folder: Path) -> Iterator[str]:
    for parent, folders, names in os.walk(folder):
        # An origin never lists what `origin publish` has stored, so no device could ask for it.
        if Path(parent) == folder and ".cachedaemon" in folders:
            folders.remove(".cachedaemon")
        for name in names:
            yield str(Path(parent, name).relative_to(folder))


def _usable_size(folder: Path, name: str) -> int | None:
    try:
        status = (folder / name).lstat()
    except OSError:
        return None
    usable = stat.S_ISREG(status.st_mode) and os.access(folder / name, os.R_OK)
    return status.st_size if usable and printable(name) == name else None
