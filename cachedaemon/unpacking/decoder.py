"""Reading any range of what a recipe makes, through as many earlier editions as it takes.

What comes out is not checked here. It is only as right as the earlier contents that went in, so the
caller compares it with its hashes.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from typing import IO

from cachedaemon.errors import PeerError
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.recipes import FRAME_BYTES, Kind, Recipe, Span
from cachedaemon.unpacking.frames import expand

Read = Callable[[int, int], bytes]
"""Given an offset and a length."""
Sources = Mapping[int, Recipe | Read]
"""How to get each earlier content, by its number. Recipes must not lead in a circle."""
ReadPack = Callable[[Content, int, int], bytes]

# If the spill is too small for a long chain, the same frames are expanded again and again.
_MOST_FRAMES_FOR_A_READ = 2000


def packed_ranges(
    recipe: Recipe, span: range, sources: Sources, seen: set[tuple[Recipe, int]]
) -> Iterator[tuple[Content, range]]:
    """The bytes of packs that reading `span` takes, but for the frames that are in `seen`."""
    for index, own in recipe.overlapping(span):
        piece, (pack, offset) = recipe.pieces[index], recipe.places[index]
        drawn = list(piece.spans)
        if piece.kind is Kind.LITERAL:
            yield recipe.form.packs[pack], range(offset + own.start, offset + own.stop)
        elif piece.kind is Kind.COPY:
            drawn = [_narrowed(piece.spans[0], own)]
        elif (recipe, index) in seen:
            continue
        else:
            seen.add((recipe, index))
            yield recipe.form.packs[pack], range(offset, offset + piece.packed)
        for each in drawn:
            number = recipe.sources[each.source].number
            if isinstance(earlier := sources[number], Recipe):
                yield from packed_ranges(earlier, _within(earlier, number, each), sources, seen)


class Decoder:
    """Blocks, and belongs to one thread at a time."""

    def __init__(self, sources: Sources, read_pack: ReadPack, spill: IO[bytes], slots: int) -> None:
        """Up to `slots` frames of earlier editions are kept in `spill`, since each is used by
        several frames of the next edition."""
        self._sources, self._read_pack = sources, read_pack
        self._spill, self._most_slots = spill, max(slots, 1)
        self._slots: OrderedDict[tuple[Recipe, int], int] = OrderedDict()
        self._last: tuple[tuple[Recipe, int], bytes] | None = None
        self._expanded = 0

    def read(self, recipe: Recipe, span: range) -> bytes:
        """Raises `PeerError` for a bad frame, and whatever its sources raise."""
        self._expanded = 0
        return self._read(recipe, span, is_earlier=False)

    def read_source(self, number: int, offset: int, length: int) -> bytes:
        self._expanded = 0
        return self._draw(number, Span(0, offset, length))

    def _read(self, recipe: Recipe, span: range, is_earlier: bool) -> bytes:
        parts = []
        for index, own in recipe.overlapping(span):
            piece, (pack, offset) = recipe.pieces[index], recipe.places[index]
            if piece.kind is Kind.LITERAL:
                parts.append(self._read_pack(recipe.form.packs[pack], offset + own.start, len(own)))
            elif piece.kind is Kind.COPY:
                copied = _narrowed(piece.spans[0], own)
                parts.append(self._draw(recipe.sources[copied.source].number, copied))
            elif is_earlier:
                parts.append(self._from_spill(recipe, index, own))
            else:
                if not self._last or self._last[0] != (recipe, index):
                    self._last = (recipe, index), self._expand(recipe, index)
                parts.append(self._last[1][own.start : own.stop])
        return b"".join(parts)

    def _draw(self, number: int, span: Span) -> bytes:
        source = self._sources[number]
        if isinstance(source, Recipe):
            return self._read(source, _within(source, number, span), is_earlier=True)
        return source(span.offset, span.length).ljust(span.length, b"\0")

    def _expand(self, recipe: Recipe, index: int) -> bytes:
        self._expanded += 1
        if self._expanded > _MOST_FRAMES_FOR_A_READ:
            raise PeerError("a chain of editions takes too long to follow")
        piece, (pack, offset) = recipe.pieces[index], recipe.places[index]
        drawn = [self._draw(recipe.sources[span.source].number, span) for span in piece.spans]
        frame = self._read_pack(recipe.form.packs[pack], offset, piece.packed)
        return expand(frame, piece.length, b"".join(drawn))

    def _from_spill(self, recipe: Recipe, index: int, own: range) -> bytes:
        key = recipe, index
        if key in self._slots:
            self._slots.move_to_end(key)
            self._spill.seek(self._slots[key] * FRAME_BYTES + own.start)
            return self._spill.read(len(own))
        data = self._expand(recipe, index)
        is_full = len(self._slots) >= self._most_slots
        slot = self._slots.popitem(last=False)[1] if is_full else len(self._slots)
        self._spill.seek(slot * FRAME_BYTES)
        self._spill.write(data)
        self._slots[key] = slot
        return data[own.start : own.stop]


def _narrowed(span: Span, own: range) -> Span:
    return Span(span.source, span.offset + own.start, own.stop - own.start)


def _within(recipe: Recipe, number: int, span: Span) -> range:
    """Where a span of one content lies in all that its recipe makes."""
    made = recipe.made[number]
    start = made.start + span.offset
    return range(min(start, made.stop), min(start + span.length, made.stop))
