"""A recipe is refused, or else it yields as many bytes as it says or is refused then."""

import io
import zlib
from contextlib import suppress

from cachedaemon.errors import PeerError
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.encoding import encode
from cachedaemon.protocol.forms import Form
from cachedaemon.protocol.recipes import FORMAT, Draft, Kind, Piece, Recipe, Span
from cachedaemon.unpacking import frames
from cachedaemon.unpacking.decoder import Decoder, packed_ranges

OLD = b"the earlier edition of a file " * 4
FRAME = frames.compress(OLD[:100], OLD)
PACK = FRAME + b"literal"
PIECES = [
    Piece(Kind.FRAME, 100, len(FRAME), (Span(0, 0, len(OLD)),)),
    Piece(Kind.COPY, 10, 0, (Span(0, 5, 10),)),
    Piece(Kind.LITERAL, 7, 7),
]
DRAFT = Draft(FORMAT, [(2, 100), (3, 17)], b"", [Content(1, bytes(32), len(OLD))], PIECES)
PARTS = Content(5, bytes(32), 1), (Content(4, bytes(32), len(PACK)),)
_MOST_READ = 1 << 16


def recipe(data):
    for is_bundle in (False, True):
        for stored in (data, zlib.compress(data)):
            with suppress(PeerError):
                _follow(Recipe(Form(*PARTS, (2, 3), is_bundle, is_patch=True), stored), PACK)


def pack(data):
    with suppress(PeerError):
        _follow(Recipe(Form(*PARTS, (2, 3), True, True), DRAFT.pack()), data.ljust(len(PACK)))
    with suppress(PeerError):
        assert len(frames.expand(data, 100, OLD)) == 100


def _follow(parsed, packed):
    sources = {c.number: lambda at, length: OLD[at : at + length] for c in parsed.sources}
    size = parsed.starts[-1]
    for span in (range(min(size, _MOST_READ)), range(max(size - 9, 0), size)):
        listed = list(packed_ranges(parsed, span, sources, set()))

        def read_pack(part, at, length, listed=listed):
            assert (part, range(at, at + length)) in listed
            assert at + length <= part.size
            return packed[at : at + length]

        assert len(Decoder(sources, read_pack, io.BytesIO(), 1).read(parsed, span)) == len(span)


TARGETS = {"recipe": (recipe, [encode(DRAFT), DRAFT.pack()]), "pack": (pack, [PACK, FRAME])}
