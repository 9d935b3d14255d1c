"""What the origin needs of a place that holds a catalog.

Every method blocks, and is called from a worker thread.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Protocol

from msgspec import Struct

from cachedaemon.host.redaction import without_secrets as without_secrets
from cachedaemon.protocol.manifest import path_fault

SIDE_FOLDER = ".cachedaemon"
"""Holds the side files, at the top of a catalog. Nothing in it is ever published."""


class SourceError(Exception):
    """The source cannot be read now. The text is one line, for the operator."""


class Changed(SourceError):
    """The file is gone, or is no longer the one that was listed."""


class Unavailable(SourceError):
    """The whole source is out of reach, so there is no use in trying its other files."""


class Item(Struct, frozen=True, array_like=True, gc=False):
    path: str
    size: int
    mtime_ns: int
    stamp: str
    """Any text that differs whenever the file's bytes do. `open` takes an empty one to mean
    whatever is there now, if its size fits."""
    executable: bool = False


@dataclass
class Listing:
    """All that a source holds. A published file that it does not mention has been deleted."""

    items: list[Item] = field(default_factory=list)
    unsettled: dict[str, int] = field(default_factory=dict)
    """The size so far of each file that is still being written. The origin looks again soon."""
    doubtful: list[Item] = field(default_factory=list)
    """Items whose bytes may have changed even if their stamps have not."""
    unreadable: set[str] = field(default_factory=set)
    """Files and folders that could not be listed. What is published of them stays."""
    notes: list[str] = field(default_factory=list)
    """One line for each thing that was skipped."""
    memo: str = ""
    """Handed to the next `scan`, even after a restart."""
    links: dict[str, str] = field(default_factory=dict)
    """Further names for files or folders of this listing, each with the path that it stands for."""
    folders: list[str] = field(default_factory=list)
    """Empty ones, with no slash at the end. A source that has none, or cannot tell, lists none."""


class Reader(Protocol):
    """One version of one file.

    A reader of a local file may also have an int `descriptor`, through which cells are then read.
    One that caches may have a `discard()`, which is called when its bytes have failed their hash.
    """

    def read(self, offset: int, length: int) -> bytes:
        """Exactly that many bytes, or `SourceError`."""

    def prefetch(self, offset: int, length: int) -> None:
        """A hint that these bytes will be read soon."""

    def check(self) -> None:
        """Raises `Changed` if bytes read so far may be of another version."""

    def close(self) -> None: ...


class Source(Protocol):
    """It may also have any of these:

    - An int `concurrency`: how many files to hash at once, if more than one.
    - `is_being_written(item) -> bool`, asked before a new or changed file is hashed. While it is
      true, the file counts as unsettled.
    - `is_unchanged(item, stamp) -> bool`: whether another stamp, under which that path was hashed,
      stands for the same bytes. It spares the hashing when the form of stamps changes.
    """

    rescan_seconds: float
    """How often to scan when `watch` reports nothing."""

    def scan(self, memo: str, thorough: bool) -> Listing:
        """Raises `SourceError` rather than return a listing that may be incomplete.

        Unless it is `thorough`, it may take a file that `watch` has not heard of as unchanged.
        """

    def open(self, item: Item) -> Reader:
        """Needs no scan first: the item may have been listed on another machine."""

    def watch(self, changed: Callable[[], None]) -> AbstractContextManager[object]:
        """While inside, calls `changed` from any thread when a scan may find something new."""

    def read_side(self, name: str) -> bytes | None:
        """A side file as it is now, never from a cache. None only if it certainly is not there."""

    def write_side(self, name: str, data: bytes) -> None:
        """Readers get all of the old bytes or all of the new. Raises `SourceError` if read-only."""

    def remove_side(self, name: str) -> None:
        """It need not exist. Raises `SourceError` if read-only."""


def discard(reader: Reader) -> None:
    """Has a reader drop its cached bytes, if it is one that caches."""
    if method := getattr(reader, "discard", None):
        method()


def side_path(name: str) -> str:
    """Where in a catalog a side file lies. Its name may have slashes."""
    if fault := path_fault(name):
        raise SourceError(f"the side file {name[:300]!r} {fault}")
    return f"{SIDE_FOLDER}/{name}"
