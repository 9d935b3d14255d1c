"""The signed list of what a catalog holds.

A content's id is the hash of its size and its block hashes, so the signature over the id covers
every block, while a device fetches block hashes only for the files that it needs. A manifest
moves forward by signed changes and never back.
"""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Annotated

import numpy as np
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Meta, Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from cachedaemon.errors import PeerError
from cachedaemon.protocol import limits
from cachedaemon.protocol.contents import Content, Number
from cachedaemon.protocol.encoding import decode, encode, inflate
from cachedaemon.protocol.forms import Form, Forms, Run

FORMAT = 1
FIRST_EDGE_NUMBER = 2 << 30
"""What an edge fetches on demand has the content numbers from here up."""
_SIGNING_CONTEXT = b"cachedaemon manifest 1\n"


class Entry(Struct, frozen=True, array_like=True, gc=False):
    path: str
    content: Content
    mtime_ns: Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
    executable: bool
    headers: tuple[tuple[str, str], ...] = ()
    """What a gateway sends with an upstream's file. Names that begin with a colon are not sent."""


class Change(Struct, frozen=True, array_like=True):
    """What leads from version `base` to `version`. With a base of 0, it is the whole manifest."""

    base: Annotated[int, Meta(ge=0)]
    version: Annotated[int, Meta(ge=1, le=(1 << 63) - 1)]
    put: list[Entry]
    removed: list[str]
    forms: list[Form] = []
    dropped_forms: list[Number] = []
    pending: list[Run] = []
    """All the contents for which the origin may be about to publish a form."""
    folders: list[str] = []
    """Empty ones. The others follow from the paths."""
    removed_folders: list[str] = []


class _Envelope(Struct, array_like=True):
    format: int
    body: bytes = b""
    signature: bytes = b""


@dataclass(frozen=True, eq=False)
class Manifest:
    version: int = 0
    entries: Mapping[str, Entry] = field(default_factory=dict)
    forms: Forms = field(default_factory=Forms)
    pending: list[Run] = field(default_factory=list)
    folders: frozenset[str] = frozenset()

    @cached_property
    def contents(self) -> Mapping[int, Content]:
        """All that can be fetched: files, packs and recipes."""
        files = {entry.content.number: entry.content for entry in self.entries.values()}
        return files | self.forms.parts

    @cached_property
    def numbers(self) -> NDArray[np.uint32]:
        return np.fromiter(self.contents, np.uint32, len(self.contents))

    @cached_property
    def sizes(self) -> NDArray[np.int64]:
        """The size of each content, in the order of `numbers`."""
        return np.array([content.size for content in self.contents.values()], np.int64)

    @cached_property
    def stock_sizes(self) -> NDArray[np.int64]:
        """As `sizes`, with 0 for what caches do not hold."""
        if not self.forms:
            return self.sizes
        return np.where(self.forms.in_stock(self.numbers), self.sizes, 0)

    @cached_property
    def file_sizes(self) -> NDArray[np.int64]:
        """The same for the caches of releases that know no forms."""
        if not self.forms:
            return self.sizes
        return np.where(self.forms.are_parts(self.numbers), 0, self.sizes)

    @cached_property
    def total_bytes(self) -> int:
        return sum(entry.content.size for entry in self.entries.values())

    def under(self, folder: str) -> Iterator[Entry]:
        prefix = folder + "/" if folder else ""
        return (entry for entry in self.entries.values() if entry.path.startswith(prefix))

    def apply(self, change: Change) -> "Manifest":
        self.check(change)
        entries = dict(self.entries) if change.base else {}
        for path in change.removed:
            entries.pop(path, None)
        entries.update((entry.path, entry) for entry in change.put)
        check_count(len(entries))
        return Manifest(change.version, entries, *self.rest_after(change))

    def rest_after(self, change: Change) -> tuple[Forms, list[Run], frozenset[str]]:
        """What a change leaves of all but the entries."""
        forms, folders = (self.forms, self.folders) if change.base else (Forms(), frozenset[str]())
        forms = forms.updated(change.forms, change.dropped_forms)
        if change.folders or change.removed_folders:
            folders = folders.difference(change.removed_folders).union(change.folders)
        check_count(max(len(forms), len(folders)))
        return forms, sorted(change.pending), folders

    def check(self, change: Change) -> None:
        if change.version <= self.version:
            raise PeerError(f"manifest {change.version} is no newer than {self.version}")
        if change.base not in (0, self.version):
            raise PeerError(f"a change to manifest {change.base} does not fit {self.version}")
        for path in chain((entry.path for entry in change.put), change.folders):
            if fault := path_fault(path):
                raise PeerError(f"the manifest holds the path {path[:200]!r}, which {fault}")

    def whole(self) -> Change:
        return replace(self.whole_but_entries(), put=list(self.entries.values()))

    def whole_but_entries(self) -> Change:
        forms = list(self.forms.by_recipe.values())
        return Change(0, self.version, [], [], forms, [], self.pending, sorted(self.folders))


def check_count(files: int) -> None:
    if files > limits.MAX_FILES:
        raise PeerError(f"the manifest lists more than {limits.MAX_FILES} files")


def path_fault(path: str) -> str | None:
    """Why `path` cannot name a file below a folder, if it cannot."""
    try:
        encoded = path.encode()
    except UnicodeEncodeError:
        return "is not UTF-8"
    names = encoded.split(b"/")
    if b"\0" in encoded or not {b"", b".", b".."}.isdisjoint(names):
        return "does not stay inside its folder"
    if len(encoded) > limits.MAX_PATH_BYTES or len(names) > limits.MAX_PATH_DEPTH:
        return f"is over {limits.MAX_PATH_BYTES} bytes or {limits.MAX_PATH_DEPTH} folders deep"
    if max(map(len, names)) > limits.MAX_NAME_BYTES:
        return f"has a name of over {limits.MAX_NAME_BYTES} bytes"
    return None


def sign(change: Change, key: Ed25519PrivateKey) -> bytes:
    body = zlib.compress(encode(change), 6)
    return encode(_Envelope(FORMAT, body, key.sign(_SIGNING_CONTEXT + body)))


def verify(signed: bytes, publisher: bytes) -> Change:
    return decode(signed_body(signed, publisher), Change)


def own_change(signed: bytes) -> Change:
    """Without a look at the signature, for the publisher that made it."""
    return decode(inflate(decode(signed, _Envelope).body, limits.MAX_MANIFEST_BYTES), Change)


def signed_body(signed: bytes, publisher: bytes) -> bytes:
    """An encoded `Change`."""
    envelope = decode(signed, _Envelope)
    if envelope.format != FORMAT:
        raise PeerError(f"the manifest has format {envelope.format}; upgrade cachedaemon here")
    try:
        key = Ed25519PublicKey.from_public_bytes(publisher)
        key.verify(envelope.signature, _SIGNING_CONTEXT + envelope.body)
    except (InvalidSignature, ValueError):
        raise PeerError("the manifest is not signed by this catalog's publisher") from None
    return inflate(envelope.body, limits.MAX_MANIFEST_BYTES)
