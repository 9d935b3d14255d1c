"""What `origin publish` stores beside the content, and edges read. No I/O.

A signed head names every other part by its SHA-256. Parts never change, so whoever has read one
head reads one edition, whatever is being published meanwhile. The packs and recipes of
forms lie beside the parts, each under its content's id. The manifest names those.
"""

import hashlib
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Meta, Struct

from cachedaemon.cells.geometry import block_count
from cachedaemon.errors import PeerError
from cachedaemon.protocol.contents import HASH_BYTES, Content, Number
from cachedaemon.protocol.encoding import decode, encode, inflate
from cachedaemon.protocol.limits import MAX_MANIFEST_BYTES
from cachedaemon_origin.catalog.log import Signed, replay
from cachedaemon_origin.catalog.served import Edition
from cachedaemon_origin.source import Item

FORMAT = 1
HEAD = "head"
_SIGNING_CONTEXT = b"cachedaemon publication 1\n"

Name = Annotated[str, Meta(pattern=r"^[0-9a-f]{64}\Z")]
_Offsets = dict[Name, list[tuple[Number, Annotated[int, Meta(ge=0)]]]]


class Foreign(PeerError):
    def __init__(self, publisher: bytes) -> None:
        super().__init__(f"it is signed by the publisher {publisher.hex()}")


class NewerFormat(PeerError):
    pass


class Head(Struct, frozen=True, array_like=True):
    serial: int
    """Rises with every head, even if only stamps have changed."""
    version: int
    last_number: Number
    """The highest that any content has ever had."""
    whole: Name
    changes: Name
    index: Name
    packs: list[Name]
    """Block hash lists, end to end."""
    retired: dict[Name, float]
    """The parts of earlier heads that are still stored, and since when they are not needed."""

    @property
    def parts(self) -> set[str]:
        return {self.whole, self.changes, self.index, *self.packs}


class Place(NamedTuple):
    """Where a content's block hashes start."""

    pack: str
    offset: int


class _Envelope(Struct, array_like=True):
    format: int
    publisher: bytes = b""
    body: bytes = b""
    signature: bytes = b""


class _Index(Struct, array_like=True):
    stamps: dict[str, str]
    packs: _Offsets
    of_forms: _Offsets = {}
    """Apart, since an edge that knows no forms refuses a number in `packs` that is no file's."""


@dataclass(frozen=True)
class Publication:
    head: Head
    edition: Edition
    places: Mapping[Content, Place]


def name_of(part: bytes) -> str:
    return hashlib.sha256(part).hexdigest()


def list_size(content: Content) -> int:
    return block_count(content.size) * HASH_BYTES


def sign_head(head: Head, key: Ed25519PrivateKey) -> bytes:
    body, publisher = encode(head), key.public_key().public_bytes_raw()
    return encode(_Envelope(FORMAT, publisher, body, key.sign(_SIGNING_CONTEXT + body)))


def signer_of(signed: bytes) -> bytes:
    """Whom a head names as its publisher. That proves nothing."""
    envelope = decode(signed, _Envelope)
    if envelope.format > FORMAT:
        raise NewerFormat("it was written by a newer release")
    if len(envelope.publisher) != HASH_BYTES:
        raise PeerError("its head names no publisher")
    return envelope.publisher


def verify_head(signed: bytes, publisher: bytes) -> Head:
    envelope, signer = decode(signed, _Envelope), signer_of(signed)
    try:
        key = Ed25519PublicKey.from_public_bytes(signer)
        key.verify(envelope.signature, _SIGNING_CONTEXT + envelope.body)
    except (InvalidSignature, ValueError):
        raise PeerError("its head has a wrong signature") from None
    if signer != publisher:
        raise Foreign(signer)
    return decode(envelope.body, Head)


def describe(edition: Edition, places: Mapping[Content, Place]) -> tuple[bytes, bytes, bytes]:
    """The parts that a head calls `whole`, `changes` and `index`."""
    index = _Index({path: edition.items[path].stamp for path in sorted(edition.items)}, {})
    files = {entry.content for entry in edition.manifest.entries.values()}
    for content in sorted(places, key=lambda content: content.number):
        pack, offset = places[content]
        index.packs.setdefault(pack, [])
        offsets = index.packs if content in files else index.of_forms
        offsets.setdefault(pack, []).append((content.number, offset))
    whole = [signed for signed in edition.log if not signed.base]
    changes = [signed for signed in edition.log if signed.base]
    return encode(whole), encode(changes), zlib.compress(encode(index), 1)


def assemble(head: Head, publisher: bytes, part: Callable[[str], bytes]) -> Publication:
    """`part` gives the bytes that have a name, checked against it."""
    log = [s for name in (head.whole, head.changes) for s in decode(part(name), list[Signed])]
    index = decode(inflate(part(head.index), MAX_MANIFEST_BYTES), _Index)
    manifest = replay(log, publisher)
    try:
        places = {
            manifest.contents[number]: Place(pack, offset)
            for pack in head.packs
            for number, offset in index.packs[pack] + index.of_forms.get(pack, [])
        }
    except KeyError:
        raise PeerError("its parts do not fit together") from None
    # A path behind a link has no stamp, and is read under the file's own name.
    stamped = {e.content.number for path, e in manifest.entries.items() if path in index.stamps}
    items = {
        path: Item(path, e.content.size, e.mtime_ns, index.stamps.get(path, ""), e.executable)
        for path, e in manifest.entries.items()
        if path in index.stamps or e.content.number not in stamped
    }
    return Publication(head, Edition.of(manifest, log, items), places)


def checked(name: str, part: bytes | None) -> bytes:
    if part is None or name_of(part) != name:
        raise PeerError(f"its part {name[:12]} is {'missing' if part is None else 'damaged'}")
    return part
