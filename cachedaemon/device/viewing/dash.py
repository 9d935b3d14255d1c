"""The segments of each representation in a DASH manifest. No I/O.

A template or a list names them, and a timeline or one duration says how long they are. Times within
a period are in ticks of the media's own clock, which starts at `presentationTimeOffset`.
"""

import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import count, islice, pairwise
from typing import NamedTuple
from urllib.parse import urljoin
from xml.etree.ElementTree import Element, fromstring

_DURATION = re.compile(r"P(?:0+Y)?(?:0+M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?")
_FIELD = re.compile(r"\$(RepresentationID|Number|Time|Bandwidth|)(?:%(\d{0,3})([diuxXo]))?\$")
_RULES = ("SegmentTemplate", "SegmentList")

Piece = tuple[str, range | None, float]
"""A segment's URL, its bytes unless it is the whole file, and its seconds."""


class Track(NamedTuple):
    name: str
    ladder: int
    is_best: bool
    start: float
    pieces: list[Piece]


class _Period(NamedTuple):
    node: Element
    start: float
    seconds: float
    """Infinite if the manifest does not say."""
    is_live: bool
    """It is still growing, and `seconds` is how far it has come."""


class _Run(NamedTuple):
    """Segments of one length."""

    number: int
    time: int
    ticks: int
    segments: float


def tracks_in(text: str, url: str, now: float, most: int) -> Iterator[Track]:
    """Together they have at most `most` pieces. Bad text may raise any error."""
    if "<!DOCTYPE" in text:  # Its entities could expand for ever.
        return
    top = fromstring(text.lstrip())
    for node in top.iter():
        node.tag = node.tag.rpartition("}")[2]
    left = len(top.findall("Period/AdaptationSet/Representation"))
    for period in _periods(top, now):
        for ladder, group in enumerate(period.node.findall("AdaptationSet")):
            choices = group.findall("Representation")
            best = max(map(_bandwidth, choices), default=0)
            shared = _Inherited(url).below(top).below(period.node).below(group)
            for choice in choices:
                share = most // left
                pieces = list(islice(_pieces(shared.below(choice), choice, period, share), share))
                most, left = most - len(pieces), left - 1
                is_best = _bandwidth(choice) == best
                yield Track(choice.get("id", ""), ladder, is_best, period.start, pieces)


class _Inherited(NamedTuple):
    """What holds at one level of the manifest."""

    base: str
    rules: tuple[Element, ...] = ()
    """The nearest first."""

    def below(self, node: Element) -> "_Inherited":
        own = (rule for rule in node if rule.tag in _RULES)
        return _Inherited(
            urljoin(self.base, node.findtext("BaseURL", "").strip()), (*own, *self.rules)
        )

    def text(self, name: str) -> str | None:
        return next((rule.get(name) for rule in self.rules if name in rule.attrib), None)

    def number(self, name: str, default: int) -> int:
        return _whole(self.text(name), default)

    def nodes(self, path: str) -> list[Element]:
        return next((found for rule in self.rules if (found := rule.findall(path))), [])


def _periods(top: Element, now: float) -> Iterator[_Period]:
    total, start = _seconds(top.get("mediaPresentationDuration"), math.inf), 0.0
    age = math.inf
    if top.get("type") == "dynamic" and (began := top.get("availabilityStartTime")):
        moment = datetime.fromisoformat(began)
        age = now - moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    for node, following in pairwise([*top.findall("Period"), Element("Period")]):
        start = _seconds(node.get("start"), start)
        seconds = _seconds(node.get("duration"), _seconds(following.get("start"), total) - start)
        yield _Period(node, start, min(seconds, age - start), age - start < seconds)
        if seconds < math.inf:
            start += seconds


def _pieces(known: _Inherited, choice: Element, period: _Period, most: int) -> Iterator[Piece]:
    scale, first = known.number("timescale", 1) or 1, known.number("startNumber", 1)
    runs, listed = list(_runs(known, period, scale, first)), known.nodes("SegmentURL")
    if listed:
        for node, (_, _, ticks) in zip(listed, _each(runs, 0), strict=False):
            low, _, high = node.get("mediaRange", "").partition("-")
            # The reader cuts a range that has no end to the file's size.
            span = range(int(low), int(high) + 1 if high else 1 << 62) if low else None
            yield urljoin(known.base, node.get("media", "")), span, ticks / scale
    elif template := known.text("media"):
        # Viewers of a live stream are near its end.
        skipped = max(0, int(sum(run.segments for run in runs)) - most) if period.is_live else 0
        last = known.number("endNumber", 1 << 64)
        fixed = {"": "$", "RepresentationID": choice.get("id"), "Bandwidth": _bandwidth(choice)}
        for number, time, ticks in _each(runs, skipped):
            if number > last:
                return
            name = _fill(template, fixed | {"Number": number, "Time": time})
            yield urljoin(known.base, name), None, ticks / scale


def _runs(known: _Inherited, period: _Period, scale: int, number: int) -> Iterator[_Run]:
    offset = known.number("presentationTimeOffset", 0)

    def until_the_end(time: int, ticks: int) -> float:
        """A live segment counts only once it is whole: asking for it sooner would fail."""
        if period.seconds == math.inf:
            return math.inf
        left = offset - time + math.ceil(round(period.seconds * scale, 3))
        return max(0, left // ticks if period.is_live else -(-left // ticks))

    if not (timeline := known.nodes("SegmentTimeline/S")):
        if (ticks := known.number("duration", 0)) > 0:
            yield _Run(number, offset, ticks, until_the_end(offset, ticks))
        return
    time = 0
    for node, following in pairwise([*timeline, Element("S")]):
        time, number = _whole(node.get("t"), time), _whole(node.get("n"), number)
        if (ticks := _whole(node.get("d"), 0)) <= 0:
            continue
        segments: float = _whole(node.get("r"), 0) + 1
        if segments <= 0 and "t" in following.attrib:
            segments = max(0, -((time - _whole(following.get("t"), 0)) // ticks))
        elif segments <= 0:
            segments = until_the_end(time, ticks)
        yield _Run(number, time, ticks, segments)
        if segments == math.inf:
            return
        time, number = time + int(segments) * ticks, number + int(segments)


def _each(runs: list[_Run], skipped: int) -> Iterator[tuple[int, int, int]]:
    """The number, time and ticks of each segment."""
    for run in runs:
        first = int(min(skipped, run.segments))
        skipped -= first
        for place in count(first):
            if place >= run.segments:
                break
            yield run.number + place, run.time + place * run.ticks, run.ticks


def _fill(template: str, values: dict[str, str | int | None]) -> str:
    def field(match: re.Match[str]) -> str:
        value, form = values[match[1]], match[3] or "d"
        text = format(value, form) if isinstance(value, int) and form in "xXo" else str(value)
        return text.zfill(int(match[2] or 0))

    return _FIELD.sub(field, template)


def _bandwidth(choice: Element) -> int:
    return _whole(choice.get("bandwidth"), 0)


def _whole(text: str | None, default: int) -> int:
    """Some packagers write 2.0 for 2."""
    return int(text.partition(".")[0]) if text else default


def _seconds(duration: str | None, default: float) -> float:
    if not (match := _DURATION.fullmatch((duration or "").strip())):
        return default
    parts = zip(match.groups("0"), (86400, 3600, 60, 1), strict=True)
    return sum(float(number) * unit for number, unit in parts)
