"""A recipe: how to make contents from packs and from earlier contents. No I/O.

Its pieces, end to end, are the contents that it makes. They take their packed bytes from the packs
in order, and no piece lies in two packs.
"""

import zlib
from bisect import bisect_right
from collections.abc import Iterator
from enum import IntEnum
from itertools import accumulate
from typing import Annotated

from msgspec import Meta, Struct

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.errors import PeerError
from cachedaemon.protocol.contents import Content, Number
from cachedaemon.protocol.encoding import decode, encode, inflate
from cachedaemon.protocol.forms import Form
from cachedaemon.protocol.limits import MAX_FILE_BYTES

FORMAT = 1
# These bound the memory that decoding takes, whatever a recipe says.
FRAME_BYTES, DICTIONARY_BYTES = 4 * BLOCK_BYTES, 12 * BLOCK_BYTES
MAX_RECIPE_BYTES = 32 << 20

Size = Annotated[int, Meta(ge=0, le=MAX_FILE_BYTES)]
Length = Annotated[int, Meta(ge=1, le=MAX_FILE_BYTES)]


class Kind(IntEnum):
    COPY = 0
    """Its one span, as it is."""
    LITERAL = 1
    """Its packed bytes, as they are."""
    FRAME = 2
    """A zstd frame, whose dictionary is its spans end to end."""


class Span(Struct, frozen=True, array_like=True, gc=False):
    source: Number
    """A place in `sources`."""
    offset: Size
    length: Length


class Piece(Struct, frozen=True, array_like=True, gc=False):
    kind: Kind
    length: Length
    packed: Size
    spans: tuple[Span, ...] = ()


class Draft(Struct, frozen=True, array_like=True):
    """A recipe as it is stored."""

    format: int
    makes: list[tuple[Number, Size]]
    hashes: bytes
    """The block hashes of what it makes, if that is one content of several blocks."""
    sources: list[Content]
    pieces: list[Piece]

    def pack(self) -> bytes:
        return zlib.compress(encode(self), 9)


class _Numbered(Struct, array_like=True):
    format: int


class Recipe:
    def __init__(self, form: Form, data: bytes) -> None:
        """Raises `PeerError` unless it fits the form, and every piece is within its bounds."""
        plain = inflate(data, MAX_RECIPE_BYTES)
        if (number := decode(plain, _Numbered).format) != FORMAT:
            raise PeerError(f"a recipe has format {number}; upgrade cachedaemon here")
        draft = decode(plain, Draft)
        self.form, self.hashes = form, draft.hashes
        self.sources, self.pieces = draft.sources, draft.pieces
        self.starts = list(accumulate((piece.length for piece in self.pieces), initial=0))
        ends = list(accumulate((size for _, size in draft.makes), initial=0))
        self.made = {
            n: range(at, at + size) for (n, size), at in zip(draft.makes, ends, strict=False)
        }
        """Where each content lies in what the pieces yield."""
        if tuple(n for n, _ in draft.makes) != form.makes or ends[-1] != self.starts[-1]:
            raise PeerError("a recipe does not make what the manifest says")
        if bool(self.sources) != form.is_patch or (form.is_bundle and ends[-1] > FRAME_BYTES):
            raise PeerError("a recipe is not of the kind that the manifest says")
        for piece in self.pieces:
            self._check(piece)
        self.places = list(self._places())
        """For each piece, which pack its packed bytes are in, and where."""

    def size_of(self, number: int) -> int:
        """On a 32-bit machine, `len` fails for the range of a large file."""
        return self.made[number].stop - self.made[number].start

    def overlapping(self, span: range) -> Iterator[tuple[int, range]]:
        """Each piece that has some of these bytes, and which of its own bytes those are."""
        for index in range(bisect_right(self.starts, span.start) - 1, len(self.pieces)):
            start, stop = self.starts[index], self.starts[index + 1]
            if start >= span.stop:
                return
            yield index, range(max(span.start, start) - start, min(span.stop, stop) - start)

    def _check(self, piece: Piece) -> None:
        for span in piece.spans:
            is_known = span.source < len(self.sources)
            if not is_known or span.offset + span.length > self.sources[span.source].size:
                raise PeerError("a recipe draws on bytes that its sources lack")
        drawn = sum(span.length for span in piece.spans)
        if piece.kind is Kind.COPY:
            is_sound = (piece.packed, len(piece.spans), drawn) == (0, 1, piece.length)
        elif piece.kind is Kind.LITERAL:
            is_sound = (piece.packed, drawn) == (piece.length, 0)
        else:
            is_sound = 0 < piece.packed <= piece.length <= FRAME_BYTES and drawn <= DICTIONARY_BYTES
        if not is_sound:
            raise PeerError("a recipe has a piece of impossible size")

    def _places(self) -> Iterator[tuple[int, int]]:
        packs, pack, offset = self.form.packs, 0, 0
        for piece in self.pieces:
            if piece.packed and pack < len(packs) and offset == packs[pack].size:
                pack, offset = pack + 1, 0
            if piece.packed and (pack >= len(packs) or offset + piece.packed > packs[pack].size):
                raise PeerError("a recipe takes more than its packs hold")
            yield pack, offset
            offset += piece.packed
