"""The segments that an HLS playlist or a DASH manifest names. No I/O.

A playlist is somebody's file: whatever cannot be read, or lies outside the catalog, is left out.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urljoin, urlsplit

MOST_BYTES = 2 << 20
_MOST_SEGMENTS = 30_000
_LONGEST_SEGMENT = 600.0
_TOP = "http://catalog.invalid/files/"
_DURATION = re.compile(r"P(?:0+Y)?(?:0+M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?")
_FIELD = re.compile(r"\$(RepresentationID|Number|Time|Bandwidth|)(?:%0(\d)d)?\$")


class Segment(NamedTuple):
    path: str
    span: range | None
    """None for the whole file."""
    start: float
    seconds: float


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


def parse_playlist(path: str, data: bytes) -> Playlist:
    # The parsers are imported only by devices that have viewers.
    parse = _from_dash if path.lower().endswith(".mpd") else _from_hls
    try:
        return parse(path, data.decode("utf-8-sig", "replace"))
    except Exception:  # They let all kinds of error through.
        return Playlist()


def _from_hls(path: str, text: str) -> Playlist:
    import m3u8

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


def _from_dash(path: str, text: str) -> Playlist:
    from mpegdash.parser import MPEGDASHParser

    # Without the first, the parser would take the text for a URL. The second could expand for ever.
    if "<MPD" not in text or "<!DOCTYPE" in text:
        return Playlist()
    top, playlist, start, room = MPEGDASHParser.parse(text), Playlist(), 0.0, _MOST_SEGMENTS
    for period in top.periods:
        start = _seconds(period.start) or start
        length = _seconds(period.duration) or _seconds(top.media_presentation_duration) - start
        for number, choices in enumerate(period.adaptation_sets or ()):
            best = max(each.bandwidth or 0 for each in choices.representations)
            for choice in choices.representations:
                base = _url_of(path)
                for node in (top, period, choices, choice):
                    base = (
                        urljoin(base, node.base_urls[0].base_url_value.strip())
                        if node.base_urls
                        else base
                    )
                pieces = _dash_pieces(base, [choice, choices, period], length)
                segments = _segments(islice(pieces, room), start)
                room -= len(segments)
                name, ladder = f"{path} {start} {number} {choice.id}", f"{path} {number}"
                playlist.renditions.append(
                    Rendition(name, segments, ladder, choice.bandwidth == best)
                )
        start += length
    return playlist


def _dash_pieces(
    base: str, nodes: list[Any], length: float
) -> Iterator[tuple[str, range | None, float]]:
    """`nodes` are a representation and those above it, from which it inherits."""
    rules = [rule for node in nodes for rule in node.segment_templates or node.segment_lists or ()]

    def inherited(name: str) -> Any:
        return next((v for rule in rules if (v := getattr(rule, name, None)) is not None), None)

    scale, first = inherited("timescale") or 1, inherited("start_number")
    times = _times(inherited("segment_timelines"), inherited("duration"), length * scale)
    if listed := inherited("segment_urls"):
        for piece, (_, ticks) in zip(listed, times, strict=False):
            low, _, high = (piece.media_range or "").partition("-")
            span = range(int(low), int(high) + 1) if high else None
            yield urljoin(base, piece.media or ""), span, ticks / scale
    elif template := inherited("media"):
        for number, (time, ticks) in enumerate(times, 1 if first is None else first):
            values = {"": "$", "RepresentationID": nodes[0].id, "Bandwidth": nodes[0].bandwidth}
            name = _fill(template, values | {"Number": number, "Time": time})
            yield urljoin(base, name), None, ticks / scale


def _times(timelines: Any, ticks: int | None, length: float) -> Iterator[tuple[int, int]]:
    """When each segment starts, and how long it lasts."""
    if not timelines:
        yield from ((time, ticks) for time in range(0, int(length), ticks)) if ticks else ()
        return
    time = 0
    for run in timelines[0].Ss:
        time = time if run.t is None else run.t
        for repeat in count():
            if repeat > (run.r or 0) >= 0 or ((run.r or 0) < 0 and time >= length):
                break
            yield time, run.d
            time += run.d


def _fill(template: str, values: dict[str, object]) -> str:
    return _FIELD.sub(lambda match: str(values[match[1]]).zfill(int(match[2] or 0)), template)


def _segments(pieces: Iterable[tuple[str, range | None, float]], start: float) -> list[Segment]:
    segments = []
    for url, span, seconds in islice(pieces, _MOST_SEGMENTS):
        if not 0 < seconds <= _LONGEST_SEGMENT:
            continue
        if (path := _path_of(url)) and (span is None or 0 <= span.start < span.stop):
            segments.append(Segment(path, span, start, seconds))
        start += seconds
    return segments


def _seconds(duration: str | None) -> float:
    match = _DURATION.fullmatch(duration or "")
    parts = zip(match.groups("0"), (86400, 3600, 60, 1), strict=True) if match else ()
    return sum(float(number) * unit for number, unit in parts)


def _url_of(path: str) -> str:
    return _TOP + quote(path)


def _path_of(url: str) -> str | None:
    plain = urlsplit(url)._replace(query="", fragment="").geturl()
    return unquote(plain.removeprefix(_TOP)) if plain.startswith(_TOP) else None
