"""Turning contents into pieces. Each function yields them with their packed bytes. No I/O."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cachedaemon.protocol.recipes import DICTIONARY_BYTES, FRAME_BYTES, Kind, Piece, Span
from cachedaemon.unpacking.decoder import Read
from cachedaemon_origin.packing.chunks import Chunks, Column

Compress = Callable[[bytes, bytes], bytes]
"""Given the data and its dictionary."""
Pieces = Iterator[tuple[Piece, bytes]]

# Old bytes that lie between matching chunks, or just beside them, mostly match too, with small
# edits. A dictionary takes gaps up to this long, and this much on each side.
_GAP_BYTES, _MARGIN_BYTES = 192 << 10, 48 << 10
# Each further place that a frame draws on makes a seek read more of the earlier edition.
_LEAST_MATCH_BYTES = 4 << 10


def piece_of(data: bytes, spans: Sequence[Span], dictionary: bytes, compress: Compress) -> Pieces:
    if len(spans) == 1 and (at := dictionary.find(data)) >= 0:
        copied = Span(spans[0].source, spans[0].offset + at, len(data))
        yield Piece(Kind.COPY, len(data), 0, (copied,)), b""
    elif len(frame := compress(data, dictionary)) < len(data):
        yield Piece(Kind.FRAME, len(data), len(frame), tuple(spans)), frame
    else:
        yield Piece(Kind.LITERAL, len(data), len(data)), data


def alone(read: Read, span: range, compress: Compress) -> Pieces:
    for start in range(span.start, span.stop, FRAME_BYTES):
        yield from piece_of(read(start, min(FRAME_BYTES, span.stop - start)), (), b"", compress)


def against_bytes(
    read: Read, new: Chunks, read_old: Read, old: Chunks, compress: Compress
) -> Pieces:
    """Each frame's dictionary is the old bytes that share the most chunks with it."""
    size, old_size = int(new.lengths.sum()), int(old.lengths.sum())
    places, is_unique = old.find(new)
    shift = 0
    for start in range(0, size, FRAME_BYTES):
        data = read(start, min(FRAME_BYTES, size - start))
        first, last = new.starts.searchsorted([start, start + len(data)])
        matched = first + np.flatnonzero(is_unique[first:last])
        offsets, lengths = old.starts[places[matched]], new.lengths[matched]
        if 2 * lengths.sum() < len(data):  # With dense edits, few chunks match. Keep in step.
            guess = np.arange(
                start + shift, min(start + shift + len(data), old_size), _MARGIN_BYTES
            )
            guess = guess[guess >= 0]
            offsets = np.append(offsets, guess)
            lengths = np.append(lengths, np.full(len(guess), _LEAST_MATCH_BYTES))
        if len(matched):
            shift = int(np.median(old.starts[places[matched]] - new.starts[matched]))
        spans = _spans_around(offsets, lengths, old_size)
        dictionary = b"".join(read_old(span.offset, span.length) for span in spans)
        yield from piece_of(data, spans, dictionary, compress)


def against_chunks(read: Read, new: Chunks, old: Chunks, compress: Compress) -> Pieces:
    """For an earlier edition whose bytes are gone. Only whole chunks can be taken from it."""
    places, hashes = old.find(new)[0].tolist(), new.hashes.tolist()
    starts = [*new.starts.tolist(), int(new.lengths.sum())]
    first = 0
    while first < len(places):
        last, place = first + 1, places[first]
        if place < 0:
            while last < len(places) and places[last] < 0:
                last += 1
            yield from alone(read, range(starts[first], starts[last]), compress)
        else:
            most = min(len(places), first + len(old.hashes) - place)
            while last < most and hashes[last] == old.hashes.item(place + last - first):
                last += 1
            length = starts[last] - starts[first]
            yield Piece(Kind.COPY, length, 0, (Span(0, old.starts.item(place), length),)), b""
        first = last


def _spans_around(offsets: Column, lengths: Column, size: int) -> list[Span]:
    """The stretches of a content of `size` bytes where most of these matches lie, in its order."""
    order = offsets.argsort(kind="stable")
    offsets, lengths = offsets[order], lengths[order]
    cuts = np.flatnonzero(np.diff(offsets) > _GAP_BYTES) + 1
    groups = zip(np.split(offsets, cuts), np.split(lengths, cuts), strict=True)
    stretches = sorted(
        ((int(n.sum()), int(at[0]), int(at[-1] + n[-1])) for at, n in groups if len(at)),
        reverse=True,
    )
    spans, room = list[Span](), DICTIONARY_BYTES
    for matched, start, stop in stretches:
        start, stop = max(0, start - _MARGIN_BYTES), min(size, stop + _MARGIN_BYTES)
        if room and (matched >= _LEAST_MATCH_BYTES or not spans):
            spans.append(Span(0, start, min(stop - start, room)))
            room -= spans[-1].length
    return sorted(spans, key=lambda span: span.offset)
