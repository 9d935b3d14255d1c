"""The segments that an HLS playlist or a DASH manifest names. No I/O.

A playlist is somebody's file: whatever cannot be read, or lies outside the catalog, is left out.
"""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple
from urllib.parse import quote, unquote, urljoin, urlsplit

from cachedaemon.device.viewing.dash import tracks_in

MOST_BYTES = 2 << 20
_MOST_SEGMENTS = 30_000
_LONGEST_SEGMENT = 600.0
_TOP = "http://catalog.invalid/files/"


class Segment(NamedTuple):
    path: str
    span: range | None
    """None for the whole file."""
    start: float
    seconds: float
    query: str = ""


@dataclass
class Rendition:
    name: str
    segments: list[Segment]
    ladder: str = ""
    """Common to the renditions among which a player chooses."""
    is_best: bool = True


@dataclass
class Playlist:
    renditions: list[Rendition] = field(default_factory=list)
    variants: dict[str, tuple[str, bool]] = field(default_factory=dict)
    """The ladder of each further playlist that it names, and whether that one is its best."""


def is_playlist(path: str) -> bool:
    return path.lower().endswith((".m3u8", ".mpd"))


def parse_playlist(path: str, data: bytes, now: float | None = None) -> Playlist:
    """`now` tells how far a live stream has come."""
    text = data.decode("utf-8-sig", "replace")
    try:
        if path.lower().endswith(".mpd"):
            return _from_dash(path, text, time.time() if now is None else now)
        return _from_hls(path, text)
    except Exception:  # The parsers let all kinds of error through.
        return Playlist()


def _from_hls(path: str, text: str) -> Playlist:
    import m3u8  # Only devices that have viewers need it.

    parsed, base = m3u8.parse(text), _url_of(path)
    rates = {each["uri"]: each["stream_info"].get("bandwidth", 0) for each in parsed["playlists"]}
    variants = {uri: (path, rate == max(rates.values())) for uri, rate in rates.items()}
    variants |= {m["uri"]: (f"{path} {m.get('type')}", True) for m in parsed["media"] if "uri" in m}

    def pieces() -> Iterator[tuple[str, range | None, float]]:
        span = range(0)
        for segment in parsed["segments"]:
            length, _, offset = segment.get("byterange", "").partition("@")
            if length:
                span = range(start := int(offset or span.stop), start + int(length))
            yield (
                urljoin(base, segment.get("uri", "")),
                span if length else None,
                segment.get("duration", 0),
            )

    return Playlist(
        [Rendition(path, segments)] if (segments := _segments(pieces(), 0)) else [],
        {
            known: facts
            for uri, facts in variants.items()
            if (known := _path_of(urljoin(base, uri)))
        },
    )


def _from_dash(path: str, text: str, now: float) -> Playlist:
    return Playlist(
        [
            Rendition(
                f"{path} {track.start} {track.ladder} {track.name}",
                _segments(track.pieces, track.start),
                f"{path} {track.ladder}",
                track.is_best,
            )
            for track in tracks_in(text, _url_of(path), now, _MOST_SEGMENTS)
        ]
    )


def _segments(pieces: Iterable[tuple[str, range | None, float]], start: float) -> list[Segment]:
    segments = []
    for url, span, seconds in islice(pieces, _MOST_SEGMENTS):
        if not 0 < seconds <= _LONGEST_SEGMENT:
            continue
        if (path := _path_of(url)) and (span is None or 0 <= span.start < span.stop):
            segments.append(Segment(path, span, start, seconds, urlsplit(url).query))
        start += seconds
    return segments


def _url_of(path: str) -> str:
    return _TOP + quote(path)


def _path_of(url: str) -> str | None:
    plain = urlsplit(url)._replace(query="", fragment="").geturl()
    return unquote(plain.removeprefix(_TOP)) if plain.startswith(_TOP) else None
