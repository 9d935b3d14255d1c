"""Making the forms of one large content, or of one bundle of small ones.

A new edition gets a patch if that is much smaller than the edition alone. It also gets a base,
which needs nothing else, unless the chain of patches that leads to it is still short and cheap.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.errors import PeerError
from cachedaemon.protocol import recipes
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.forms import Form, Forms
from cachedaemon.protocol.recipes import FRAME_BYTES, Draft, Kind, Piece, Recipe, Span
from cachedaemon.unpacking import frames
from cachedaemon.unpacking.decoder import Decoder, Read
from cachedaemon_origin.packing import encoding
from cachedaemon_origin.packing.chunks import Chunks, mean_for
from cachedaemon_origin.packing.encoding import Compress, Pieces
from cachedaemon_origin.packing.lineage import Examined, Lineage
from cachedaemon_origin.packing.retention import MOST_DEPTH
from cachedaemon_origin.packing.store import Full, Store
from cachedaemon_origin.source import SourceError

# Smaller files share a frame, which halves them again. A larger one costs less alone than the
# block that a device would fetch for it out of a bundle.
SMALL_BYTES = 128 << 10
PACK_BYTES = 16 << 20
# A base must be this much of its file at most, and a patch this much of the base.
_BASE_PART, _PATCH_PART = 0.97, 0.7
# What a chain may cost a device with nothing, over what a base would.
_CHAIN_PART = 1.25
# A form's lines in the manifest and its two requests cost about this much.
_FORM_BYTES = 400
_SAMPLES, _SAMPLE_BYTES = 8, 128 << 10
_SPILL_SLOTS = 256


@dataclass
class Made:
    forms: list[Form] = field(default_factory=list)
    examined: list[Examined] = field(default_factory=list)
    chunks: dict[int, Chunks] = field(default_factory=dict)


@dataclass(frozen=True)
class Subject:
    """A file to pack."""

    content: Content
    path: str
    read: Read
    """It gives only bytes that match the content's hashes."""
    is_again: bool
    """It has lost its form, and needs a base."""


@dataclass
class Maker:
    store: Store
    lineage: Lineage
    forms: Callable[[], Forms]
    hashes: Callable[[Content], bytes]
    compress: Compress

    def probe(self, subject: Subject) -> tuple[float, Examined | None]:
        """By samples: the part of its size that it compresses to, and its earlier edition."""
        size = subject.content.size
        length = min(_SAMPLE_BYTES, size)
        starts = {(size - length) * at // (_SAMPLES - 1) for at in range(_SAMPLES)}
        samples = [subject.read(start, length) for start in sorted(starts)]
        ratio = sum(len(frames.compress(s, level=3)) for s in samples) / length / len(samples)
        cut = lru_cache(partial(Chunks.of, samples))
        best, most = None, 0
        for old in self.lineage.candidates(subject.content, subject.path, any_name=True):
            if not subject.is_again and (chunks := self.lineage.chunks(old.content.number)):
                matched = int((chunks.find(cut(chunks.mean))[0] >= 0).sum())
                # Dense edits leave no chunk whole, and still compress well against the old bytes.
                if old.path == subject.path and self._home_of(old.content):
                    matched += 1
                if matched > most:
                    best, most = old, matched
        return ratio, best

    def large(self, subject: Subject, ratio: float, old: Examined | None) -> Made:
        content, made = subject.content, Made()
        old_chunks = self.lineage.chunks(old.content.number) if old else None
        mean = mean_for(content.size)
        if old_chunks and mean // 2 <= old_chunks.mean <= 2 * mean:
            mean = old_chunks.mean
        chunks = made.chunks[content.number] = self._chunks(subject, mean)
        if 12 * len(chunks.hashes) > self.store.room:
            raise Full
        alone = content.size * min(ratio, old.alone / old.content.size if old else 1, 1)
        examined = self._before(subject)._replace(alone=content.size, cost=content.size)
        if old and old_chunks:
            new = chunks if mean == old_chunks.mean else self._chunks(subject, old_chunks.mean)
            if patch := self._patch(subject, new, old, old_chunks, _PATCH_PART * alone):
                examined = examined._replace(parent=old.content.number, patch=patch.size)
                depth, cost = old.depth + 1, old.cost + patch.size
                if patch.needs and depth <= MOST_DEPTH and cost <= _CHAIN_PART * alone:
                    made.forms.append(patch)
                    made.examined.append(examined._replace(depth=depth, cost=cost, alone=alone))
                    return made
                made.forms.append(_only_for_updates(patch))
        if may_compress(ratio):
            if ratio * content.size / 2 > self.store.room:
                raise Full
            pieces = encoding.alone(subject.read, range(content.size), self.compress)
            if base := self._form([content], [], pieces, _BASE_PART * content.size):
                made.forms.append(base)
                examined = examined._replace(cost=base.size, alone=base.size)
        made.examined.append(examined)
        return made

    def earlier_small(self, subject: Subject) -> Examined | None:
        candidates = self.lineage.candidates(subject.content, subject.path, any_name=False)
        usable = (c for c in candidates if c.content.size <= 2 * SMALL_BYTES)
        return (
            None
            if subject.is_again
            else next((c for c in usable if self._home_of(c.content)), None)
        )

    def bundle(self, subjects: Sequence[tuple[Subject, bytes]], olds: Sequence[Examined]) -> Made:
        """`olds` is empty, or has the earlier edition of each."""
        contents, data = [s.content for s, _ in subjects], b"".join(data for _, data in subjects)
        base = list(encoding.piece_of(data, (), b"", self.compress))
        alone, made = base[0][0].packed, Made()
        shares = [content.size / len(data) for content in contents]
        examined = [
            self._before(subject)._replace(cost=alone * share, alone=alone * share)
            for (subject, _), share in zip(subjects, shares, strict=True)
        ]
        if olds and (patch := self._bundle_patch(contents, data, olds, _PATCH_PART * alone)):
            examined = [
                each._replace(parent=old.content.number, patch=patch.size * share)
                for each, old, share in zip(examined, olds, shares, strict=True)
            ]
            depth, cost = 1 + max(old.depth for old in olds), sum(old.cost for old in olds)
            if depth <= MOST_DEPTH and cost + patch.size <= _CHAIN_PART * alone:
                made.forms.append(patch)
                made.examined += (
                    each._replace(depth=depth, cost=old.cost + each.patch)
                    for each, old in zip(examined, olds, strict=True)
                )
                return made
            made.forms.append(_only_for_updates(patch))
        if form := self._form(contents, [], iter(base), _BASE_PART * len(data)):
            made.forms.append(form)
        made.examined += examined
        return made

    def _before(self, subject: Subject) -> Examined:
        """One that is packed again keeps its place in its file's history."""
        known = self.lineage.get(subject.content.number) if subject.is_again else None
        return (known or Examined(subject.content, subject.path))._replace(depth=0)

    def _chunks(self, subject: Subject, mean: int) -> Chunks:
        size = subject.content.size
        starts = range(0, size, FRAME_BYTES)
        return Chunks.of((subject.read(at, min(FRAME_BYTES, size - at)) for at in starts), mean)

    def _patch(
        self, subject: Subject, new: Chunks, old: Examined, old_chunks: Chunks, most: float
    ) -> Form | None:
        contents, sources = [subject.content], [old.content]
        if self._home_of(old.content):
            with suppress(PeerError), self._decoding(sources) as decoder:
                read_old = partial(decoder.read_source, old.content.number)
                pieces = encoding.against_bytes(
                    subject.read, new, read_old, old_chunks, self.compress
                )
                return self._form(contents, sources, pieces, most)
        pieces = encoding.against_chunks(subject.read, new, old_chunks, self.compress)
        return self._form(contents, sources, pieces, most)

    def _bundle_patch(
        self, contents: list[Content], data: bytes, olds: Sequence[Examined], most: float
    ) -> Form | None:
        sources = list(dict.fromkeys(old.content for old in olds))
        spans = [Span(place, 0, source.size) for place, source in enumerate(sources)]
        with suppress(PeerError), self._decoding(sources) as decoder:
            dictionary = b"".join(decoder.read_source(s.number, 0, s.size) for s in sources)
            pieces = encoding.piece_of(data, spans, dictionary, self.compress)
            return self._form(contents, sources, pieces, most)
        return None

    def _form(
        self, contents: list[Content], sources: list[Content], pieces: Pieces, most: float
    ) -> Form | None:
        """None if it would take over `most` bytes. The next review deletes what it has stored."""
        listed: list[Piece] = []
        packs: list[Content] = []
        pack, size = bytearray(), _FORM_BYTES
        for piece, packed in pieces:
            if (size := size + len(packed)) > most:
                return None
            if len(pack) + len(packed) > PACK_BYTES:
                packs.append(self.store.add(bytes(pack)))
                pack.clear()
            pack += packed
            _append(listed, piece)
        is_bundle = contents[0].size <= SMALL_BYTES
        hashes = self.hashes(contents[0]) if contents[0].size > BLOCK_BYTES else b""
        makes = [(content.number, content.size) for content in contents]
        if 100 * len(listed) + len(hashes) > recipes.MAX_RECIPE_BYTES:
            return None
        if pack:
            packs.append(self.store.add(bytes(pack)))
        recipe = self.store.add(Draft(recipes.FORMAT, makes, hashes, sources, listed).pack())
        homes = [self._home_of(source) for source in sources]
        needs = {home.recipe.number for home in homes if home} if all(homes) else set()
        numbers = tuple(content.number for content in contents)
        return Form(recipe, tuple(packs), numbers, is_bundle, bool(sources), tuple(sorted(needs)))

    def _home_of(self, content: Content) -> Form | None:
        """The form from which the origin itself can read it."""
        whole = [f for f in self.forms().making(content.number) if f.needs or not f.is_patch]
        return min(whole, key=lambda form: (form.is_patch, -form.recipe.number), default=None)

    @contextmanager
    def _decoding(self, contents: list[Content]) -> Iterator[Decoder]:
        """Raises `PeerError` if the store has lost one of the packs that these are made from."""

        @lru_cache(maxsize=2 * MOST_DEPTH)
        def open_checked(part: Content) -> Content:
            try:
                self.store.read(part)
            except SourceError as error:
                raise PeerError(str(error)) from None
            return part

        def read_pack(pack: Content, offset: int, length: int) -> bytes:
            with open(self.store.folder / open_checked(pack).id.hex(), "rb") as file:
                file.seek(offset)
                return file.read(length)

        load = lru_cache(None)(
            lambda form: Recipe(form, read_pack(form.recipe, 0, form.recipe.size))
        )
        sources: dict[int, Recipe] = {}
        queue = list(contents)
        while queue:
            if (content := queue.pop()).number not in sources:
                if not (home := self._home_of(content)):
                    raise PeerError("an earlier edition has left the store")
                sources[content.number] = load(home)
                queue += sources[content.number].sources
        with tempfile.TemporaryFile(dir=self.store.folder) as spill:
            yield Decoder(sources, read_pack, spill, _SPILL_SLOTS)


def may_compress(ratio: float) -> bool:
    """Samples miss some of the gain, as that in the table at the end of a zip file."""
    return ratio < 0.99


def _only_for_updates(patch: Form) -> Form:
    return Form(patch.recipe, patch.packs, patch.makes, patch.is_bundle, is_patch=True)


def _append(pieces: list[Piece], piece: Piece) -> None:
    """Joins a copy to the one before it, if it goes on where that ends."""
    if pieces and piece.kind is pieces[-1].kind is Kind.COPY:
        before, span = pieces[-1].spans[0], piece.spans[0]
        if (before.source, before.offset + before.length) == (span.source, span.offset):
            length = before.length + span.length
            pieces[-1] = Piece(Kind.COPY, length, 0, (Span(span.source, before.offset, length),))
            return
    pieces.append(piece)
